"""Fills the borders with triangles, and makes them Delaunay so that diffusion keeps densities positive."""

from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.gmsh_session import gmsh_session
from fem_epi.domain.regions.borders import GROWTH, Borders, cross
from fem_epi.errors import SolverError

_OPTIONS: dict[str, float] = {
    "General.NumThreads": 1,  # for the same mesh every time
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.Smoothing": 3,
    "Geometry.AutoCoherence": 0,
}
_SHORTEST_SPLIT = 0.5  # of the size at that place
_MOST_ROUNDS = 30
_GRAIN = 2.0**-16  # of the size. Rounded points compress to half, and every stored step repeats them.


def triangulate(borders: Borders, size: float) -> tuple[Floats, Indices, Indices]:
    """The points, the anticlockwise triangles and the label of each."""
    faces, labels = borders.faces()
    with gmsh_session() as gmsh:
        before = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
        try:
            _set_options(gmsh, _OPTIONS)
            _add_geometry(gmsh, borders, faces, size)
            _grade_near_short_edges(gmsh, borders, size)
            gmsh.model.mesh.generate(2)
            tags, coordinates, _ = gmsh.model.mesh.getNodes()
            blocks = [gmsh.model.mesh.getElementsByType(2, tag + 1)[1] for tag in range(len(faces))]
        except Exception as error:  # Gmsh raises nothing more specific
            raise SolverError(f"Gmsh could not mesh the outline ({error}). Try another size.") from error
        finally:
            _set_options(gmsh, before)
    used, cells = np.unique(np.concatenate(blocks), return_inverse=True)
    order = np.argsort(tags)
    points = size * coordinates.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)], :2]
    cells = cells.reshape(-1, 3)
    areas = cross(points[cells[:, 1]] - points[cells[:, 0]], points[cells[:, 2]] - points[cells[:, 0]]) / 2
    if not (areas.all() and np.isclose(np.abs(areas).sum(), shapely.area(faces).sum(), rtol=1e-8, atol=0)):
        raise SolverError("Gmsh's triangles do not fill the outline. Try another size.")
    cells[areas < 0] = cells[areas < 0, ::-1]
    labels = labels.repeat([len(block) // 3 for block in blocks])
    grain = 2.0 ** np.floor(np.log2(min(_GRAIN * size, _GRAIN**0.5 * borders.lengths.min())))
    points = np.round(points / grain) * grain
    return _in_z_order(*_make_delaunay(points, cells, labels, borders))


def smallest_angles(points: Floats, cells: Indices) -> Floats:
    """Of each triangle, in degrees."""
    return np.degrees(np.arctan2(1, np.abs(_cotangents(points[:, :2], cells)).max(axis=1)))


def _set_options(gmsh: Any, options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def _add_geometry(gmsh: Any, borders: Borders, faces: Any, size: float) -> None:
    """In units of the size, with each edge of the borders as one edge of the mesh."""
    geometry = gmsh.model.geo
    point_tags = {(x, y): geometry.addPoint(x / size, y / size, 0) for x, y in borders.points.tolist()}
    line_tags = {}
    for start, end in borders.points[borders.edges].tolist():
        first, last = point_tags[tuple(start)], point_tags[tuple(end)]
        line = geometry.addLine(first, last)
        geometry.mesh.setTransfiniteCurve(line, 2)
        line_tags[first, last], line_tags[last, first] = line, -line
    for number, face in enumerate(faces, 1):
        rings = [[point_tags[corner] for corner in ring.coords] for ring in shapely.get_rings(face)]
        loops = [geometry.addCurveLoop([line_tags[pair] for pair in pairwise(ring)]) for ring in rings]
        geometry.addPlaneSurface(loops, number)
    geometry.synchronize()


def _grade_near_short_edges(gmsh: Any, borders: Borders, size: float) -> None:
    field, limits = gmsh.model.mesh.field, []
    wanted = [(length, borders.lengths < length * size) for length in (1 / 3, 1 / 6, 1 / 12)]
    rungs = np.round(2 * np.log2(size / borders.sizes))  # a ladder of sizes, for borders that are finer
    wanted += [(2 ** (-rung / 2), rungs == rung) for rung in np.unique(rungs[rungs > 1])]
    for length, edges in wanted:
        if len(nodes := np.unique(borders.edges[edges])):
            distance, limit = field.add("Distance"), field.add("Threshold")
            field.setNumbers(distance, "PointsList", (nodes + 1).tolist())
            ramp = {
                "InField": distance,
                "SizeMin": length,
                "SizeMax": 1,
                "DistMin": 0,
                "DistMax": (1 - length) / GROWTH,
            }
            for name, value in ramp.items():
                field.setNumber(limit, name, value)
            limits.append(limit)
    if limits:
        smallest = field.add("Min")
        field.setNumbers(smallest, "FieldsList", limits)
        field.setAsBackgroundMesh(smallest)


def _in_z_order(points: Floats, cells: Indices, labels: Indices) -> tuple[Floats, Indices, Indices]:
    """Neighbours get near numbers, which compress well and suit the processor's cache."""
    grid = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max() * (2**16 - 1)).astype(np.int64)
    keys = sum((grid[:, axis] >> bit & 1) << (2 * bit + axis) for bit in range(16) for axis in (0, 1))
    order = np.argsort(keys, kind="stable")
    cells = np.argsort(order)[cells]
    lowest_first = (cells.argmin(axis=1)[:, None] + np.arange(3)) % 3
    cells = np.take_along_axis(cells, lowest_first, axis=1)
    rows = np.lexsort(cells.T[::-1])
    return points[order], cells[rows], labels[rows]


def _cotangents(points: Floats, cells: Indices) -> Floats:
    """Of the angle at each corner."""
    ahead, behind = (points[np.roll(cells, shift, axis=1)] - points[cells] for shift in (-1, 1))
    return (ahead * behind).sum(axis=2) / np.abs(cross(ahead, behind))


def _make_delaunay(
    points: Floats, cells: Indices, labels: Indices, borders: Borders
) -> tuple[Floats, Indices, Indices]:
    """An edge whose opposite angles sum to over 180° is flipped or, on a coast or border, split."""
    middles = KDTree(borders.points[borders.edges].mean(axis=1))
    for _ in range(_MOST_ROUNDS):
        new_points: list[Floats] = []
        new_cells: list[tuple[int, int, int, int]] = []
        replaced: set[int] = set()
        for corners in _offending_corners(points, cells):
            beside = [corner // 3 for corner in corners]
            if replaced.intersection(beside):
                continue
            turned = [np.roll(cells[corner // 3], -(corner % 3)) for corner in corners]
            apex, start, end = turned[0]
            if len(beside) == 2 and labels[beside[0]] == labels[beside[1]]:
                across, label = turned[1][0], labels[beside[0]]
                new_cells += [(apex, start, across, label), (apex, across, end, label)]
            else:
                size = borders.sizes[middles.query((points[start] + points[end]) / 2)[1]]
                foot = _split_point(points[apex], points[start], points[end], size)
                if foot is None:
                    continue
                middle = len(points) + len(new_points)
                new_points.append(foot)
                for (apex, start, end), label in zip(turned, labels[beside], strict=True):
                    new_cells += [(apex, start, middle, label), (apex, middle, end, label)]
            replaced.update(beside)
        if not replaced:
            break
        table = np.vstack([np.delete(np.column_stack([cells, labels]), list(replaced), axis=0), new_cells])
        points, cells, labels = np.vstack([points, *new_points]), table[:, :3], table[:, 3]
    return points, cells, labels


def _offending_corners(points: Floats, cells: Indices) -> list[list[int]]:
    """For each edge that is not Delaunay, the one or two corners that face it, the widest first."""
    cotangents = _cotangents(points, cells).ravel()
    ahead, behind = np.roll(cells, -1, axis=1).ravel(), np.roll(cells, 1, axis=1).ravel()
    edge = np.unique(
        np.minimum(ahead, behind) * len(points) + np.maximum(ahead, behind), return_inverse=True
    )[1]
    corners = np.flatnonzero(np.bincount(edge, cotangents)[edge] < -1e-9)
    facing: dict[int, list[int]] = {}
    for corner in corners[np.argsort(cotangents[corners], kind="stable")]:
        facing.setdefault(edge[corner], []).append(corner)
    return list(facing.values())


def _split_point(apex: Floats, start: Floats, end: Floats, size: float) -> Floats | None:
    """Near the foot of the apex. None where splitting would only make tiny cells."""
    length = np.hypot(*(end - start))
    if length < _SHORTEST_SPLIT * size:
        return None
    return start + np.clip((apex - start) @ (end - start) / length**2, 0.3, 0.7) * (end - start)
