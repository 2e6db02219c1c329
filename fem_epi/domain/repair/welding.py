"""Welding the coincident nodes of parts that touch, so that people can move between them."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.raw import Block, RawMesh, counted, place
from fem_epi.domain.sites import linked

KEEP_CUT = "set weld = false in [domain] (--no-weld on the command line, weld=False in Python)"
COINCIDENT = 1e-3  # of the cells' own size there, so that neither units nor grading matter
_REACH = 1e-4  # of the whole mesh's size
_ROUNDING = 1e-14


def weld(raw: RawMesh, cells: Block, facets: Block) -> None:
    """Point the cells, the facets and the node sets at one node of each coincident group."""
    used = np.zeros(len(raw.points), bool)
    used[cells.nodes] = True
    in_cells = used.copy()
    used[facets.nodes] = True
    numbers, nodes = np.arange(len(raw.points)), np.flatnonzero(used)
    # Exact copies go first: many of them at one place would crowd near misses out of the search.
    for find_groups in (_identical, _close):
        groups = find_groups(raw.points, nodes, cells.nodes)
        if groups.max() + 1 < len(nodes):
            leaders = nodes[np.unique(groups, return_index=True)[1]]
            step = np.arange(len(raw.points))
            step[nodes] = leaders[groups]
            numbers, nodes = step[numbers], np.sort(leaders)
            cells.nodes, facets.nodes = step[cells.nodes], step[facets.nodes]
    moved = numbers != np.arange(len(numbers))
    if not moved.any():
        return
    raw.node_sets = {name: numbers[members] for name, members in raw.node_sets.items()}
    raw.point_data = {name: _averaged(values, numbers) for name, values in raw.point_data.items()}
    if welded := int(in_cells.sum()) - len(np.unique(numbers[in_cells])):
        raw.warnings.append(
            f"Welded {counted(welded, 'coincident node')}, the first at {place(raw.points[moved.argmax()])}, "
            f"so that touching parts are joined. To keep the cut as a barrier, {KEEP_CUT}."
        )


def _identical(points: Floats, nodes: Indices, cells: Indices) -> Indices:
    order = np.lexsort(points[nodes].T)
    ordered, groups = points[nodes[order]], np.empty(len(nodes), np.int64)
    groups[order] = np.concatenate([[0], np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))])
    return groups


def _close(points: Floats, nodes: Indices, cells: Indices) -> Indices:
    where = points[nodes]
    rounding = _ROUNDING * np.abs(where).max()
    tree = KDTree(where, balanced_tree=False, compact_nodes=False)
    reach = _REACH * np.linalg.norm(np.ptp(where, axis=0))
    near = np.flatnonzero(np.isfinite(tree.query(where, [2], distance_upper_bound=reach)[0]))
    if not len(near):
        return np.arange(len(nodes))
    allowed = np.maximum(COINCIDENT * _shortest_edges(points, cells, nodes[near], rounding)[nodes], rounding)
    distances, others = tree.query(where[near], range(2, 10), distance_upper_bound=reach)
    close = distances <= np.minimum(allowed[near, None], allowed.take(others, mode="clip"))
    close &= np.isfinite(distances)
    return linked(near[close.nonzero()[0]], others[close], len(nodes))


def _shortest_edges(points: Floats, cells: Indices, nodes: Indices, rounding: float) -> Floats:
    """At each of `nodes`, leaving out edges that are only rounding errors."""
    shortest, wanted = np.full(len(points), np.inf), np.zeros(len(points), bool)
    wanted[nodes] = True
    for first, second in combinations(cells[wanted[cells].any(axis=1)].T, 2):
        lengths = np.linalg.norm(points[first] - points[second], axis=1)
        lengths[lengths <= rounding] = np.inf
        np.minimum.at(shortest, first, lengths)
        np.minimum.at(shortest, second, lengths)
    return shortest


def _averaged(values: Floats, numbers: Indices) -> Floats:
    copies = np.maximum(np.bincount(numbers, minlength=len(values)), 1)
    differences = np.subtract(
        values, values[numbers], out=np.zeros(len(values)), where=values != values[numbers]
    )
    return values + np.bincount(numbers, differences, len(values)) / copies
