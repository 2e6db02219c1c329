"""An aggregation multigrid cycle for all compartments at once.

PyAMG's own cycles end with smoothing, which does not keep a conserved total; over a nearly infinite
time step the loss would be multiplied without bound. This one ends with the coarse correction,
whose space holds the constants, so that every Krylov vector keeps every total.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

Solve = Callable[[Any], Any]
_SWEEPS, _DAMPING = 3, 0.7


def cycle(matrix: sparse.csr_array, width: int, coarsest: int, factored: Callable[[Any], Solve]) -> Solve:
    """An approximate inverse of a matrix with `width` unknowns at each node."""
    if matrix.shape[0] <= coarsest:
        return factored(matrix)
    entries = matrix.tocoo()
    rows, columns, nodes = entries.row // width, entries.col // width, matrix.shape[0] // width
    own = rows == columns
    links = sparse.csr_array((np.abs(entries.data[~own]), (rows[~own], columns[~own])), (nodes, nodes))
    spread = sparse.kron(_interpolation(links), sparse.eye_array(width), format="csr")
    if spread.shape[1] > 0.7 * spread.shape[0]:  # hardly anybody moves, so the factors stay sparse
        return factored(matrix)
    gather = spread.T.tocsr()
    coarse = cycle(gather @ (matrix @ spread), width, coarsest, factored)
    blocks = np.zeros((nodes, width, width), matrix.dtype)
    blocks[rows[own], entries.row[own] % width, entries.col[own] % width] = entries.data[own]
    smooth = block_diagonal(_DAMPING * np.linalg.inv(blocks))

    def solve(load: Any) -> Any:
        solution = smooth @ load
        for _ in range(_SWEEPS - 1):
            solution += smooth @ (load - matrix @ solution)
        return solution + spread @ coarse(gather @ (load - matrix @ solution))

    return solve


def _interpolation(links: sparse.csr_array) -> sparse.csr_array:
    """From aggregates of linked nodes to the nodes, smoothed once. Each row sums to 1."""
    from pyamg.aggregation.aggregate import standard_aggregation

    links = links + links.T
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    members = sparse.csr_array(standard_aggregation(links)[0], dtype=float)
    alone = np.flatnonzero(np.diff(members.indptr) == 0)
    members = sparse.hstack([members, sparse.eye_array(links.shape[0], format="csc")[:, alone]], "csr")
    totals = links.sum(axis=1)
    shares = np.divide(2 / 3, totals, out=np.zeros_like(totals), where=totals > 0)
    averaging = sparse.diags_array(1 - shares * totals) + sparse.diags_array(shares) @ links
    return averaging @ members[:, members.sum(axis=0) > 0]


def block_diagonal(blocks: Any) -> sparse.csr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
