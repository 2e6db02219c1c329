"""The periodic R0 and the Floquet growth rate, extrapolated from ever finer grids of the period.

R0 is the number by which the new infections must be divided for the infection neither to grow nor to fall
over a period. Holding the coefficients at the middle of each interval errs by the square of its length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from fem_epi.analysis.periodic.grid import Grid
from fem_epi.arrays import Floats

_WIDEST = 1e12  # R0 is taken as infinite above it, and as 0 below its inverse
_FIRST_STRIDE = 0.2  # in log R0
_NUDGE = 1e-3  # in log R0, over which the growth rate's slope is taken
_MOST_CHORD_STEPS = 30
_STILL = 1e-11  # growth over a period that is only rounding


class Seasons(Protocol):
    """A period on one grid. `new` has the entries of F, and `error` is that of the last growth rate."""

    new: Floats
    error: float

    def growth(self, share: float, recurring: bool) -> float: ...


@dataclass(frozen=True)
class Estimate:
    """The growth rate and then R0, with their errors. R0 is NaN if it was not asked for."""

    values: Floats
    errors: Floats


class Levels:
    """Solves on one grid after another, each starting from the R0 of the last."""

    def __init__(self, period: float, tolerance: float, with_R0: bool) -> None:
        self._period, self._tolerance = period, tolerance
        self._log_R0, self._slope = 0.0 if with_R0 else np.nan, 0.0

    def refined(self, seasons: Callable[[Grid], Seasons], grid: Grid, most: int) -> tuple[Estimate, Floats]:
        """Extrapolates from two or more grids, of up to `most` intervals.

        Also returns the first one's values.
        """
        first = coarse = self.solved(seasons(grid))
        best = first.values
        while True:
            grid = grid.halved()
            fine, previous = self.solved(seasons(grid)), best
            best = fine.values + change(coarse.values, fine.values) / 3
            errors = np.abs(change(fine.values if coarse is first else previous, best))
            scales = np.array([max(abs(best[0]), self._slope, 1 / self._period), best[1]])
            if 2 * len(grid.lengths) > most or not (errors > self._tolerance * scales).any():
                return Estimate(best, errors + fine.errors), first.values
            coarse = fine

    def solved(self, seasons: Seasons) -> Estimate:
        recurring = cache(lambda log_R0: seasons.growth(np.exp(-log_R0), True))
        own = recurring(0.0)
        others, error = seasons.growth(1.0, False), seasons.error
        # A last stage with no way out neither grows nor falls, and infects no one.
        growth = own if abs(others) * self._period < _STILL and np.isfinite(own) else max(own, others)
        if np.isfinite(self._log_R0):
            self._log_R0 = self._corrected(recurring) if self._slope else self._searched(recurring)
        R0 = np.exp(self._log_R0)
        spread = R0 * seasons.error / self._slope if self._slope else 0.0
        return Estimate(np.array([growth, R0]), np.array([error, spread]))

    def _searched(self, growth: Callable[[float], float]) -> float:
        side, near, far = 1.0 if growth(0.0) >= 0 else -1.0, 0.0, _FIRST_STRIDE
        while side * (growth(side * far) + _STILL / self._period) > 0:
            near, far = far, 2 * far
            if near > np.log(_WIDEST):
                return side * np.inf
        ends = side * near, side * far
        root = (
            brentq(growth, *ends, xtol=self._tolerance / 10)
            if growth(ends[0]) * growth(ends[1]) < 0
            else ends[0]
        )
        self._slope = (growth(root) - growth(root + _NUDGE)) / _NUDGE
        return float(root)

    def _corrected(self, growth: Callable[[float], float]) -> float:
        root = self._log_R0
        for _ in range(_MOST_CHORD_STEPS):
            root += (step := growth(root) / self._slope)
            if abs(step) < 3 * self._tolerance:
                return root
        return self._searched(growth)


def change(before: Floats, after: Floats) -> Floats:
    """Returns the difference, or 0 where a value is not finite."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(after - before, posinf=0.0, neginf=0.0)
