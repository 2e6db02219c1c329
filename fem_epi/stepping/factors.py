"""Solves with one of Newton's matrices many times over: by sparse LU, or by Jacobi sweeps if few will do."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.arrays import Floats

Solve = Callable[[Floats], Floats]

_LEFT = 1e-4  # the most that the sweeps leave of the error, in the maximum norm
_MOST_SWEEPS = 20


def by_lu(matrix: sparse.csc_array) -> Solve | None:
    """None if the matrix is singular."""
    # Pivoting would mix rows, and the rounding of S would seed an infection where there is none.
    unpivoted = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix, "MMD_AT_PLUS_A", relax=2, panel_size=2, **unpivoted).solve
    except RuntimeError:
        return None


def by_sweeps(matrix: sparse.csc_array) -> Solve | None:
    """None unless the diagonal dominates: each sweep shrinks the error by  max_i Σ_(j≠i) |a_ij / a_ii|."""
    diagonal, rest = matrix.diagonal(), matrix.tocsr()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(rest.indptr))
    rest.data = np.where(rest.indices == rows, 0.0, rest.data) / diagonal[rows]
    contraction = np.bincount(rows, np.abs(rest.data)).max()
    if not contraction**_MOST_SWEEPS < _LEFT:
        return None
    rest.eliminate_zeros()
    sweeps = math.ceil(math.log(_LEFT) / math.log(max(contraction, _LEFT)))

    def solve(right: Floats) -> Floats:
        found = first = right / diagonal
        for _ in range(sweeps - 1):
            found = first - rest @ found
        return found

    return solve
