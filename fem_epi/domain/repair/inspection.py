"""Faults that cannot be mended without guessing: hanging nodes, overlaps, separate pieces, degrees."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh, simplex_measures
from fem_epi.domain.raw import counted, place
from fem_epi.domain.repair.welding import COINCIDENT, KEEP_CUT
from fem_epi.errors import InputError

_JOIN = "Remesh so that neighbours share their nodes (in Gmsh: BooleanFragments or Coherence)"
_NARROW = 0.03  # of the cells' height: about the gap between two meshes of one curved interface
_STEEP = 2  # height over width, beyond that of any square or cube however it is turned
_PLANE = 1e-6  # thickness over width, from rounding
_BATCH = 2**12


def contact_warnings(mesh: Mesh, outer: Indices, owners: Indices, welded: bool) -> Iterator[str]:
    """Find outer nodes that lie on other outer facets. Hanging nodes are refused unless cuts are wanted."""
    if not len(outer):
        return
    heights = mesh.dimension * mesh.cell_measures[owners] / simplex_measures(mesh.points, outer)
    nodes, numbers = np.unique(outer, return_inverse=True)
    sizes = np.full(len(nodes), np.inf)
    np.minimum.at(sizes, numbers.ravel(), np.repeat(heights, mesh.dimension))
    targets = (mesh.cells, mesh.cell_measures) if mesh.dimension == 1 else (outer, heights)
    gaps = _gaps(mesh.points, nodes[:, None], sizes, *targets)
    touching, first = int(np.sum(gaps <= COINCIDENT)), place(mesh.points[nodes[gaps.argmin()]])
    if touching and welded:
        raise InputError(
            f"the mesh has {counted(touching, 'hanging node')}, one at {first}: it lies on the side of a "
            f"cell without being its corner, so nothing would diffuse across. {_JOIN}. If a barrier is "
            f"meant, {KEEP_CUT}."
        )
    if touching:
        yield (
            f"Kept a cut: {counted(touching, 'coincident or hanging node')}, one at {first}, touch cells "
            "that they are not joined to, and nothing diffuses across."
        )
    elif narrow := int(np.sum(gaps <= _NARROW)):
        yield (
            f"Cells almost touch without being joined at {counted(narrow, 'node')}, one at {first}, and "
            f"nothing diffuses across. If these are hanging nodes on a curved interface: {_JOIN}."
        )
    elif mesh.dimension == 3 and (
        crossed := np.count_nonzero(_gaps(mesh.points, outer, heights, *targets) <= COINCIDENT)
    ):
        yield (
            f"{counted(crossed, 'inner face')} share their nodes with the cells opposite but are cut along "
            "other diagonals. This costs accuracy there, and a flux on all boundaries enters there too. "
            "Remesh, with pyramids between hexahedra and tetrahedra."
        )


def _gaps(points: Floats, probes: Indices, sizes: Floats, facets: Indices, heights: Floats) -> Floats:
    """How far the centre of each probe is from the nearest facet that it faces, in cell heights."""
    centres, gaps = points[probes].mean(axis=1), np.full(len(probes), np.inf)
    tree = KDTree(centres, balanced_tree=False)
    for start in range(0, len(facets), _BATCH):
        batch, height = facets[start : start + _BATCH], heights[start : start + _BATCH]
        corners = points[batch]
        middles, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
        radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
        found = tree.query_ball_point(middles, radii * (1 + 2 * COINCIDENT), return_sorted=False)
        facet = np.repeat(np.arange(len(batch)), [len(hits) for hits in found])
        probe = np.fromiter(chain.from_iterable(found), np.int64, len(facet))
        foreign = ~(probes[probe][:, :, None] == batch[facet][:, None]).any(axis=2).all(axis=1)
        facet, probe = facet[foreign], probe[foreign]
        offsets = centres[probe] - corners[facet, 0]
        along = np.einsum("ij,ijk->ik", offsets, np.linalg.pinv(edges)[facet])
        distances = np.linalg.norm(offsets - np.einsum("ik,ikj->ij", along, edges[facet]), axis=1)
        scales = np.minimum(np.minimum(sizes[probe], height[facet]), 2 * radii[facet])
        slack = COINCIDENT * scales / (2 * radii[facet])
        faces = (along.min(axis=1) >= -slack) & (along.sum(axis=1) <= 1 + slack)
        np.minimum.at(gaps, probe[faces], (distances / scales)[faces])
    return gaps


def shape_warnings(mesh: Mesh, folds: int) -> Iterator[str]:
    if folds:
        yield (
            f"Cells overlap at {counted(folds, 'side')}: the mesh is folded over itself there, and that part "
            "of the domain counts twice. Untangle it or remesh."
        )
    if mesh.components > 1 and not mesh.crs:  # on a real region they are islands
        smallest = np.bincount(mesh.pieces[mesh.cells[:, 0]], mesh.cell_measures).min() / mesh.measure
        yield (
            f"The mesh has {mesh.components:,} separate pieces, the smallest {100 * smallest:.2g}% of it, "
            f"and nothing diffuses between them. If they should touch, or if they overlap: {_JOIN}."
        )
    if _looks_like_degrees(mesh):
        depth = " z is taken as a length in the same unit, so depths in metres inflate the domain."
        yield (
            "The coordinates look like longitude and latitude, but are used as plain lengths."
            f"{depth if np.ptp(mesh.points[:, 2]) else ''} If they are degrees, project the mesh, or mesh "
            "the region's outline in km with `fem-epi mesh`."
        )


def _looks_like_degrees(mesh: Mesh) -> bool:
    """Drawn shapes start near the origin or end on round numbers; real places do neither."""
    if mesh.crs or _is_turned_shape(mesh):
        return False
    low, high = bounds = np.array([mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)])
    on_earth = (low >= (-180, -90)).all() and (high <= (360, 90)).all()
    away = np.maximum(low, -high).max() > 3
    return bool(on_earth and away and np.sum(np.abs(bounds - bounds.round(1)) > 1e-5) >= 3)


def _is_turned_shape(mesh: Mesh) -> bool:
    """Heights are a terrain's if they dwarf the plan, as metres do degrees, or if a surface is uneven."""
    extent = np.ptp(mesh.points, axis=0)
    if not 0 < extent[2] < _STEEP * np.linalg.norm(extent[:2]):
        return False
    spread = np.linalg.svd(mesh.points - mesh.points[0], compute_uv=False)
    return bool(mesh.dimension != 2 or spread[-1] < _PLANE * spread[0])
