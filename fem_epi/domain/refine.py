"""Uniform refinement: every edge is halved."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.domain.fields import BY_CELL, on_cells, with_borders
from fem_epi.domain.mesh import Mesh, cells_to_nodes
from fem_epi.errors import InputError

# By the number of corners. A cell's corners are followed by its midpoints: 01, 02, 03, 12, 13, 23.
# Children keep their parent's orientation; a tetrahedron's inner octahedron is cut from 02 to 13.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 5, 6, 8], [4, 7, 5, 8], [5, 6, 8, 9], [5, 8, 7, 9]),
    ],
}
_ROTATIONS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def refine(mesh: Mesh, times: int = 1) -> Mesh:
    """`mesh` with its edges halved `times` times. Old nodes come first; fields keep their integrals."""
    if isinstance(times, bool) or not isinstance(times, int | np.integer) or times < 0:
        raise InputError(f"the number of refinements must be a whole number, 0 or more, not {times!r}.")
    if times:
        cells = len(mesh.cells) * 2.0 ** (mesh.dimension * min(times, 100))
        limits.require_memory(cells / {1: 1, 2: 2, 3: 6}[mesh.dimension], mesh.dimension)
    for _ in range(times):
        mesh = _halve(mesh)
    return mesh


def _halve(mesh: Mesh) -> Mesh:
    nodes, children = len(mesh.points), 2**mesh.dimension
    cells = _turn_to_best_cut(mesh.points, mesh.cells) if mesh.dimension == 3 else mesh.cells
    edges, numbers = np.unique(_edge_keys(cells, nodes), return_inverse=True)
    first, second = np.divmod(edges, nodes)

    def interpolated(values: Floats) -> Floats:
        return np.concatenate([values, (values[first] + values[second]) / 2])

    finer = replace(
        mesh,
        points=interpolated(mesh.points),
        cells=_split(cells, nodes + numbers.reshape(len(cells), -1)),
        regions={
            name: (children * members[:, None].astype(np.int64) + np.arange(children)).ravel()
            for name, members in mesh.regions.items()
        },
        boundaries={
            name: _split(facets, nodes + np.searchsorted(edges, _edge_keys(facets, nodes)))
            for name, facets in mesh.boundaries.items()
        },
        point_fields={name: interpolated(values) for name, values in mesh.point_fields.items()},
        cell_fields={name: np.repeat(values, children) for name, values in mesh.cell_fields.items()},
        border_values={},
    )
    for name in mesh.point_fields:
        if on_cells(mesh, name) is not None:
            finer.point_fields[name] = cells_to_nodes(finer, finer.cell_fields[name + BY_CELL])
        if (values := with_borders(mesh, name)) is not None:
            old, new = mesh.unmixed.sites, finer.unmixed.sites
            parents = (np.concatenate([np.arange(nodes), end])[new.nodes] for end in (first, second))
            values = np.mean([values[old.find(parent, new.zones)] for parent in parents], axis=0)
            finer.point_fields[name], finer.border_values[name] = new.on_nodes(values), values[new.on_borders]
    return finer


def _edge_keys(simplices: Indices, nodes: int) -> Indices:
    pairs = np.array(list(combinations(range(simplices.shape[1]), 2)), int).reshape(-1, 2)
    first, second = simplices[:, pairs[:, 0]], simplices[:, pairs[:, 1]]
    return np.minimum(first, second).astype(np.int64) * nodes + np.maximum(first, second)


def _split(simplices: Indices, midpoints: Indices) -> Indices:
    corners = simplices.shape[1]
    return np.hstack([simplices, midpoints])[:, _CHILDREN[corners]].reshape(-1, corners)


def _turn_to_best_cut(points: Floats, cells: Indices) -> Indices:
    """Reorder each tetrahedron so that the cut is along the shortest diagonal, which keeps shapes bounded.

    A tie goes to the diagonal that avoids the longest edge: Kuhn tetrahedra then have Kuhn children.
    """
    corners = [points[corner] - points[cells[:, 0]] for corner in cells.T]
    costs = []
    for a, b, c, d in ([corners[corner] for corner in rotation] for rotation in _ROTATIONS):
        diagonal, one, other = (np.linalg.norm(line, axis=1) for line in (a + c - b - d, a - c, b - d))
        costs.append(diagonal + 1e-4 * np.maximum(one, other))
    return np.take_along_axis(cells, _ROTATIONS[np.argmin(costs, axis=0)], axis=1)
