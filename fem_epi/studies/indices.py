"""Measures of sensitivity, for many outputs at once. One that is constant has NaN.

Partial rank correlations follow Marino et al. (2008), Journal of Theoretical Biology 254, 178-196. Sobol'
indices are SciPy's, with the estimators of Saltelli et al. (2010),
Computer Physics Communications 181, 259-270.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from fem_epi.arrays import Floats, Indices

_RESAMPLES = 100
_CONSTANT = 1e-9  # a relative spread below this is rounding


def varies(outputs: Floats) -> np.ndarray:
    """Says which columns are not constant."""
    return np.ptp(outputs, axis=0) > _CONSTANT * np.abs(outputs).max(axis=0)


def partial_correlations(inputs: Floats, outputs: Floats) -> Floats:
    """Returns (outputs, inputs): the correlation of each pair of columns, with the other inputs taken out.

    One regression on all inputs gives them all: with b a coefficient, r the residual and P the inverse of the
    inputs' products, the partial correlation is b/√(b² + P·|r|²).
    """
    x, y = inputs - inputs.mean(axis=0), outputs - outputs.mean(axis=0)
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    slopes = inverse @ (x.T @ y)
    spread = np.sqrt(slopes**2 + np.outer(inverse.diagonal(), ((y - x @ slopes) ** 2).sum(axis=0)))
    # Where the other inputs explain everything, nothing is left to correlate.
    left = spread > 1e-7 * np.sqrt(np.outer(inverse.diagonal(), (y**2).sum(axis=0)))
    return np.where(varies(outputs)[:, None], np.divide(slopes, spread, out=0 * slopes, where=left).T, np.nan)


def ranks(columns: Floats) -> Floats:
    """Returns each column's ranks; those of a column that is constant but for rounding are equal."""
    return stats.rankdata(columns * varies(columns), axis=0)


def sobol(runs: Floats) -> Floats:
    """Returns (2, outputs, inputs): the first-order and the total indices.

    `runs` is (inputs + 2, draws, outputs): on the samples A and B, and on A with each column from B.
    """
    found = np.full((2, runs.shape[2], len(runs) - 2), np.nan)
    if (kept := varies(np.concatenate(runs[:2]))).any():
        first, second, *mixed = runs[..., kept].transpose(0, 2, 1).astype(float)
        # SciPy 1.14 squeezes the axes of length 1, and then fails on them.
        values = {
            "f_A": np.tile(first, (2, 1)),
            "f_B": np.tile(second, (2, 1)),
            "f_AB": np.tile(mixed, (2, 2, 1)),
        }
        result = stats.sobol_indices(func=values, n=runs.shape[1])
        found[:, kept] = np.array([result.first_order, result.total_order])[:, : kept.sum(), : len(mixed)]
    return found


def against_trend(inputs: Floats, runs: Floats) -> Floats:
    """Returns (outputs, inputs): the share of an input's effect that goes against its usual direction.

    It is 0 where an output is monotone in that input, and 1/2 where it rises as much as it falls.
    """
    moves = np.sign(inputs[1] - inputs[0]).T[..., None] * (runs[2:] - runs[0])
    up, down = ((np.maximum(sign * moves, 0) ** 2).sum(axis=1).T for sign in (1, -1))
    return np.minimum(up, down) / np.maximum(up + down, 1e-300)


def sampling_error(measure: Callable[[Indices], Floats], count: int, random: np.random.Generator) -> Floats:
    """Returns the bootstrap's standard error of a measure of `count` draws.

    It takes the draws to be independent. Quasi-random ones do better, so for them it errs on the safe side.
    """
    return np.std([measure(random.integers(count, size=count)) for _ in range(_RESAMPLES)], axis=0, ddof=1)
