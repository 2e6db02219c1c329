"""Diffusion between well-mixed districts, by two-point fluxes across the borders that they share.

Across a piece of border of length L, the conductance is  L / (d₁/D₁ + d₂/D₂),  where d is the mean distance
of a district's land from that border. For rectangles that is the usual finite-volume scheme (Eymard, Gallouët
and Herbin, Handbook of Numerical Analysis VII, 2000). The distance between centroids would not do: a city may
have the same centroid as the county around it.
"""

from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.sides import Sides

_CANDIDATES = 4  # the facets with the nearest middles, among which the nearest facet is looked for


class _Crossings(NamedTuple):
    """The facets on borders: each one's size and normal, and on each side the district and its distance."""

    measures: Floats
    normals: Floats
    districts: Indices  # (2, facets)
    distances: Floats  # (2, facets)


_KNOWN: WeakKeyDictionary[Mesh, _Crossings] = WeakKeyDictionary()


def across_borders(mesh: Mesh, coefficient: Floats | None) -> sparse.csr_array:
    """The districts' stiffness matrix, for an (axes, axes, cells) tensor, or a scalar with one axis."""
    sites = mesh.sites
    if mesh not in _KNOWN:
        _KNOWN[mesh] = _crossings(mesh)
    measures, normals, districts, distances = _KNOWN[mesh]
    rates = np.ones(districts.shape)
    if coefficient is not None:
        means = np.apply_along_axis(sites.from_cells, 2, coefficient)[..., districts]
        across = normals[:, : len(means)] if len(means) > 1 else np.ones((len(normals), 1))
        rates = np.einsum("fa,absf,fb->sf", across, means, across)
    resistance = (distances * rates[::-1]).sum(axis=0)
    flows = np.divide(measures * rates.prod(axis=0), resistance, out=0 * measures, where=resistance != 0)
    one_way = sparse.csr_array((flows, tuple(districts.astype(np.int32))), (len(sites),) * 2)
    weights = one_way + one_way.T
    return (sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()


def _crossings(mesh: Mesh) -> _Crossings:
    sides, zones = Sides.of(mesh, _facets_between_border_nodes(mesh)), mesh.sites.cells[:, 0]
    entries, shape = np.arange(len(sides.cells)), (len(sides.cells), sides.numbers.max(initial=0) + 1)
    of_facet = sparse.csr_array((np.ones(len(entries)), (entries, sides.numbers)), shape)
    pairs = np.array((of_facet @ of_facet.T).nonzero())
    pairs = pairs[:, np.less(*zones[sides.cells[pairs]])]
    districts, distances = zones[sides.cells[pairs]], np.empty(pairs.shape)
    members = _groups(zones)
    for border in _groups(districts[0] * len(mesh.sites) + districts[1]):
        for side in (0, 1):
            distances[side, border] = _mean_distance(
                sides, pairs[0, border], members[districts[side, border[0]]]
            )
    return _Crossings(sides.measures[pairs[0]], sides.normals[pairs[0]], districts, distances)


def _facets_between_border_nodes(mesh: Mesh) -> Indices:
    shares = mesh.unmixed.sites
    on_border = np.bincount(shares.nodes) > 1
    near = mesh.cells[on_border[mesh.cells].sum(axis=1) >= mesh.dimension]
    facets = near[:, list(combinations(range(mesh.dimension + 1), mesh.dimension))].reshape(
        -1, mesh.dimension
    )
    return np.unique(np.sort(facets[on_border[facets].all(axis=1)], axis=1), axis=0)


def _groups(labels: Indices) -> list[Indices]:
    """The places of each distinct label, in the labels' rising order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def _mean_distance(sides: Sides, entries: Indices, cells: Indices) -> float:
    """The mean distance of `cells` from the nearest facet of `entries`. A triangle counts as a disk."""
    mesh = sides.mesh
    centres, corners = mesh.points[mesh.cells[cells]].mean(axis=1), mesh.points[sides.facets[entries]]
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    direct, nearest = KDTree(middles).query(centres, range(1, 1 + min(_CANDIDATES, len(entries))))
    heights = sides.heights(entries[nearest.ravel()], centres.repeat(nearest.shape[1], axis=0))
    squares = (heights**2).sum(axis=1).reshape(nearest.shape)
    beyond = (np.sqrt((direct**2 - squares).clip(0)) - radii[nearest]).clip(0)
    return float(np.average(np.sqrt(squares + beyond**2).min(axis=1), weights=mesh.cell_measures[cells]))
