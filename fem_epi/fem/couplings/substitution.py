"""Solves many times with one symmetric positive definite matrix."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.arrays import Floats

Solve = Callable[[Floats], Floats]


def factored(matrix: sparse.csc_array) -> Solve:
    """Without pivoting a tiny value keeps its digits, so rounding seeds nothing far away."""
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    load = np.random.default_rng(0).random(matrix.shape[0])
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        solve = _by_rows(factors)
        if np.allclose(solve(load), factors.solve(load), rtol=1e-8, atol=0):
            return solve
    return factors.solve


def _by_rows(factors: Any) -> Solve:
    """L·D·Lᵀ, twice as fast as SuperLU solves it.

    SciPy's y += A·x goes row by row, so with y = x it is a forward substitution. That routine is private,
    which is why the caller checks the result.
    """
    from scipy.sparse._sparsetools import csr_matvec

    place, pivots, size = factors.perm_c.copy(), factors.U.diagonal(), factors.shape[0]
    lower = -sparse.tril(factors.L, -1, "coo")
    forward = lower.tocsr()
    backward = sparse.csr_array((lower.data, (size - 1 - lower.col, size - 1 - lower.row)), lower.shape)
    source, target = np.argsort(place), size - 1 - place.astype(np.intp)

    def substitute(rows: sparse.csr_array, x: Floats) -> Floats:
        csr_matvec(size, size, rows.indptr, rows.indices, rows.data, x, x)
        return x

    return lambda load: substitute(backward, substitute(forward, load[source])[::-1] / pivots[::-1])[target]
