"""Small dense matrices whose entries may differ by many powers of ten."""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats

_SINGULAR = 1e-12  # a singular value this small, in a matrix whose terms are of size 1, is rounding
_TRIALS = 6


def kernels(matrix: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Returns rows that span the left and the right null space, given the gross size of each entry."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(12):  # Ruiz's equilibration, so that units do not decide what counts as zero
        scaled = rows[:, None] * sizes * columns
        for factors, largest in ((rows, scaled.max(axis=1)), (columns, scaled.max(axis=0))):
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    left, values, right = np.linalg.svd(rows[:, None] * matrix * columns)
    null = values < _SINGULAR
    return left.T[null] * rows, right[null] * columns


def shaken(matrix: Floats, gross: Floats, doubt: float) -> Floats:
    """Stacks the matrix, and copies with each entry moved at random by up to `doubt` times its gross size."""
    noise = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, *matrix.shape))
    cleaned = np.where(np.abs(matrix) <= 1e-15 * gross, 0.0, matrix)
    return cleaned + doubt * gross * np.concatenate([0 * noise[:1], noise])


def without_zeros(spectra: Any, count: int) -> Any:
    """Drops the `count` eigenvalues nearest to 0 from each row."""
    return np.take_along_axis(spectra, np.argsort(np.abs(spectra), axis=1), axis=1)[:, count:]


def steady_sign(spectra: Any) -> int:
    """Returns the sign of the first row's largest real part, or 0 if the other rows differ by as much."""
    if not spectra.size:
        return -1
    growth, *others = spectra.real.max(axis=1)
    return int(np.sign(growth)) if abs(growth) > np.abs(np.array(others) - growth).max() else 0


def growth_sign(matrix: Floats, gross: Floats | None = None) -> int:
    """Returns the sign of the rightmost eigenvalue, or 0 if rounding could change it."""
    if not len(matrix):
        return -1
    gross = np.abs(matrix) if gross is None else gross
    zeros = len(kernels(matrix, gross)[1])
    sign = steady_sign(without_zeros(np.linalg.eigvals(shaken(matrix, gross, _SINGULAR)), zeros))
    return max(sign, 0) if zeros else sign


def echelon(rows: Floats) -> Floats:
    """Returns independent rows in reduced echelon form, with whole numbers where they are that near."""
    rows = rows.copy()
    for row in range(len(rows)):
        sizes = np.abs(rows[row:])
        column = int(np.argmax(sizes.max(axis=0) > 1e-10 * sizes.max()))
        best = row + int(np.argmax(sizes[:, column]))
        rows[[row, best]] = rows[[best, row]]
        pivot = rows[row] / rows[row, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[row] = pivot
    whole = np.round(rows)
    return np.where(np.abs(rows - whole) < 1e-12, whole, rows) + 0.0


def extended(rows: Floats, candidates: Floats) -> Floats:
    """Returns `rows`, followed by those candidates that are independent of all before them."""
    for row in candidates:
        if np.linalg.matrix_rank(more := np.vstack([rows, row]), 1e-10) > len(rows):
            rows = more
    return rows
