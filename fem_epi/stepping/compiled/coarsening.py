"""From one grid of the multigrid hierarchy to the next, by classical algebraic multigrid.

The coarse nodes are a maximal set without strong edges among them, interpolation is direct, and the coarse
diffusion is Galerkin's. PyAMG's set-up takes several times as long, which would be a third of a stiff run.
"""

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.edges import Edges, edges_of, matrix_of
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import HANDFUL, Row, at, put, rolled, zero
from fem_epi.stepping.compiled.team import Team

_STRONG = 0.25  # of a node's strongest edge


def find_interpolation(edges: Edges, team: Team) -> sparse.csr_array:
    """From the coarse nodes to all. Ghosts do not count, and a node without neighbours gets nothing."""
    starts, others, weights = edges
    nodes, pull = len(starts) - 1, weights[:, 0]
    if weights.shape[1] > 1:
        pull = np.maximum(weights / (np.abs(weights).max(axis=0, initial=0) + 1e-300), 0).sum(axis=1)
    coarse, bar = np.full(nodes, -1, np.int32), np.empty(nodes)
    found = np.zeros_like(starts), np.empty(len(others) + nodes, np.uint32), np.empty(len(others) + nodes)
    team.run(
        _interpolate, team.alone(nodes), (starts, others, np.ascontiguousarray(pull)), coarse, bar, found
    )
    return matrix_of(found, found[2][: found[0][-1]], int(coarse.max()) + 1)


def galerkin(edges: Edges, down: Edges, up: Edges, team: Team) -> Edges:
    """The edges of the coarse grid."""
    nodes, width, room = len(down[0]) - 1, edges[2].shape[1], 32
    if width > HANDFUL:  # every column comes out on the same edges
        parts = [galerkin(edges_of(*edges[:2], column[:, None]), down, up, team) for column in edges[2].T]
        return *parts[0][:2], np.hstack([weights for _, _, weights in parts])
    spans, counts = team.spans(nodes), np.zeros(nodes, np.uint32)
    while True:
        capacity = room * int(np.diff(spans).max()) + nodes
        others, weights = np.empty((len(spans), capacity), np.uint32), np.empty((len(spans), capacity, width))
        places = np.full((len(spans), nodes), -1, np.int32)
        team.run(_multiply, spans, (0.0,) * width, edges, down, up, places, counts, others, weights)
        used = [int(counts[low:high].sum()) for low, high in spans]
        if max(used) + nodes <= capacity:
            break
        room *= 4
    filled = [(others[share, :count], weights[share, :count]) for share, count in enumerate(used)]
    starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    return edges_of(starts, *map(np.concatenate, zip(*filled, strict=True)))


@Kernel
def _interpolate(low: int, high: int, edges: Edges, coarse: Indices, bar: Floats, found: Edges) -> None:
    """Numbers the coarse nodes in `coarse`, and then finds each node's weights."""
    (starts, others, pull), count = edges, 0
    for node in range(low, high):
        strongest = nearest_coarse = 0.0
        for edge in range(starts[node], starts[node + 1]):
            if others[edge] < high:
                strongest = max(strongest, pull[edge])
                nearest_coarse = max(nearest_coarse, pull[edge] * (coarse[others[edge]] >= 0))
        bar[node] = max(_STRONG * strongest, 1e-300)
        if nearest_coarse < bar[node] <= strongest:
            coarse[node], count = count, count + 1
    count = 0
    for node in range(low, high):
        first, total = count, 0.0
        if coarse[node] >= 0:
            found[1][count], found[2][count], count, total = coarse[node], 1.0, count + 1, 1.0
        else:
            for edge in range(starts[node], starts[node + 1]):
                if others[edge] < high and coarse[others[edge]] >= 0 and pull[edge] >= bar[node]:
                    found[1][count], found[2][count] = coarse[others[edge]], pull[edge]
                    count, total = count + 1, total + pull[edge]
        for entry in range(first, count):
            found[2][entry] /= total
        found[0][node + 1] = count


@Kernel
def _multiply(
    low: int, high: int, share: int, columns: Row, edges: Edges, down: Edges, up: Edges,
    places: Indices, counts: Indices, all_others: Indices, all_weights: Floats,
) -> None:  # fmt: skip
    """Each share fills arrays of its own, and stops if the next row might not fit.

    A row's first entry is its diagonal, until the last one takes its place.
    """
    (starts, neighbours, fine_weights), used = edges, 0
    place, others, weights = places[share], all_others[share], all_weights[share]
    for node in range(low, high):
        if used + len(place) > len(others):
            return
        first = place[node] = used
        others[used], used = node, used + 1
        for entry in range(down[0][node], down[0][node + 1]):
            fine, degree = down[1][entry], zero(columns)
            for edge in range(starts[fine], starts[fine + 1] + 1):  # and one more, for the diagonal
                rolled()
                if edge < starts[fine + 1]:
                    far, weight = (
                        neighbours[edge],
                        at(fine_weights, edge, columns) * down[2][entry],
                    )
                    degree += weight
                else:
                    far, weight = fine, zero(columns) - degree
                for link in range(up[0][far], up[0][far + 1]):
                    rolled()
                    other = up[1][link]
                    if place[other] < first:
                        place[other], others[used] = used, other
                        put(weights, used, zero(columns))
                        used += 1
                    added = at(weights, place[other], columns) + weight * up[2][link]
                    put(weights, place[other], added)
        used -= 1
        place[others[used]] = -1
        others[first], counts[node] = others[used], used - first
        put(weights, first, at(weights, used, columns))
