"""A smoothed-aggregation multigrid cycle for all compartments at once.

The usual cycles end with smoothing, which does not keep a conserved total; over a nearly infinite
time step the loss would be multiplied without bound. This one ends with the coarse correction,
whose space holds the constants, so that every Krylov vector keeps every total.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.linear.operators import Layout, block_diagonal, node_blocks, renumbered
from fem_epi.arrays import Indices

Solve = Callable[[Any], Any]
Factoring = Callable[[sparse.csr_array, Layout], Solve]
_SWEEPS, _DAMPING = 3, 0.7
_POOR_COARSENING = 0.7  # the share of unknowns left, above which hardly anybody moves


def cycle(matrix: sparse.csr_array, layout: Layout, coarsest: int, factored: Factoring) -> Solve:
    """Returns an approximate inverse, which is exact for up to `coarsest` unknowns."""
    if layout.size <= coarsest:
        return factored(matrix, layout)
    spread, coarse_layout = _transfer(matrix, layout)
    if coarse_layout.size > _POOR_COARSENING * layout.size:  # then the factors stay sparse
        return factored(matrix, layout)
    gather = spread.T.tocsr()
    coarse = cycle(gather @ (matrix @ spread), coarse_layout, coarsest, factored)
    smooth = _DAMPING * _block_inverse(matrix, layout)

    def solve(load: Any) -> Any:
        solution = smooth @ load
        for _ in range(_SWEEPS - 1):
            solution += smooth @ (load - matrix @ solution)
        return solution + spread @ coarse(gather @ (load - matrix @ solution))

    return solve


def _block_inverse(matrix: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    blocks, places = node_blocks(matrix, layout)
    count, width = blocks.shape[:2]
    if len(places) == count * width and (np.diff(places) > 0).all():
        return block_diagonal(np.linalg.inv(blocks))
    nodes, columns = np.divmod(np.flatnonzero(np.bincount(places, minlength=count * width) == 0), width)
    blocks[nodes, columns, columns] = 1.0  # in place of the fixed unknowns
    return block_diagonal(np.linalg.inv(blocks))[places][:, places]


def _transfer(matrix: sparse.csr_array, layout: Layout) -> tuple[sparse.csr_array, Layout]:
    """Returns the interpolation from the coarse unknowns, and their layout.

    All compartments share the aggregates.
    """
    rows, others = np.repeat(layout.nodes, np.diff(matrix.indptr)), layout.nodes[matrix.indices]
    apart = rows != others
    strengths = np.frexp(np.abs(matrix.data[apart]))[1]
    parts = (rows[apart], others[apart], strengths, layout.nodes, layout.columns)
    spread, nodes, columns = _spread(*(each.astype(np.int32).tobytes() for each in parts))
    return spread, Layout(nodes, columns, spread.T @ layout.mass, layout.dimension)


@lru_cache(maxsize=4)
def _spread(*parts: bytes) -> tuple[sparse.csr_array, Indices, Indices]:
    """Builds the interpolation. It sees each link only as a power of two, so that one serves a whole run."""
    rows, others, strengths, nodes, columns = (np.frombuffer(each, np.int32) for each in parts)
    count, width = nodes.max() + 1, columns.max() + 1
    links = sparse.csr_array((np.ldexp(1.0, strengths), (rows, others)), (count, count))
    links = links + links.T
    by_node = interpolation(links, aggregates(links))[nodes].tocoo()
    keys, coarse = renumbered(by_node.col.astype(np.int64) * width + columns[by_node.row])
    return sparse.csr_array((by_node.data, (by_node.row, coarse))), keys // width, keys % width


def interpolation(links: sparse.csr_array, labels: Indices) -> sparse.csr_array:
    """Returns the map from aggregates to nodes, smoothed once along the `links`. Each row sums to 1."""
    members = sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    totals = links.sum(axis=1)
    shares = np.divide(2 / 3, totals, out=np.zeros_like(totals), where=totals > 0)
    return (sparse.diags_array(1 - shares * totals) + sparse.diags_array(shares) @ links).tocsr() @ members


def aggregates(links: sparse.csr_array) -> Indices:
    """Returns each node's aggregate. Their roots lie three links apart or more, drawn by Luby's method."""
    count = links.shape[0]
    graph = (links + sparse.eye_array(count)).tocsr()

    def largest_nearby(values: Any) -> Any:
        return np.maximum.reduceat(values[graph.indices], graph.indptr[:-1])

    ranks = 1 + np.random.default_rng(0).permutation(count)
    free, roots = np.ones(count, bool), np.zeros(count, bool)
    while free.any():
        bids = ranks * free
        roots |= free & (largest_nearby(largest_nearby(bids)) == bids)
        free &= ~largest_nearby(largest_nearby(roots))
    labels = np.cumsum(roots) * roots
    for _ in range(2):
        labels = np.where(labels > 0, labels, largest_nearby(labels))
    return labels - 1
