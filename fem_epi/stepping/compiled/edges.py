"""Weighted edges as kernels take them: the three arrays of a CSR matrix, with a row of weights to an edge."""

from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.jit import inlined
from fem_epi.stepping.compiled.lanes import Row, at, far, rolled, zero

Edges = tuple[Indices, Indices, Floats]  # where each node's edges start, the nodes they lead to, weights


def edges_of(starts: Indices, others: Indices, weights: Floats) -> Edges:
    """With unsigned indices, for which Numba spares the test for negative ones."""
    starts, others = (indices.astype(np.int32, copy=False).view(np.uint32) for indices in (starts, others))
    return starts, others, np.ascontiguousarray(weights)


def matrix_of(edges: Edges, values: Any, columns: int) -> sparse.csr_array:
    """With one of `values` on each edge. A copy, since SciPy may sort it in place."""
    starts, others, _ = edges
    arrays = values, others[: len(values)].view(np.int32), starts.view(np.int32)
    return sparse.csr_array(arrays, (len(starts) - 1, columns), copy=True)


@inlined
def weighted_sum(edges: Edges, columns: Row, row: int, values: Floats, like: Row) -> Any:
    """In a kernel: of the values at the far ends of a row's edges."""
    starts, others, weights = edges
    result = zero(like)
    for edge in range(starts[np.uint32(row)], starts[np.uint32(row + 1)]):
        rolled()
        result += at(weights, edge, columns) * far(values, others[edge], like)
    return result
