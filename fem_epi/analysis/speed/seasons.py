"""The growth rate of linear equations whose coefficients repeat, with or without delays.

Each interval of the period is two steps with constant coefficients, mixed from those at its Gauss points so
that the product of their exponentials has order 4 (Blanes and Moan, Appl. Numer. Math. 56, 2006). A history
is held at Chebyshev points (Breda et al., SIAM J. Appl. Dyn. Syst. 15, 2016).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

from fem_epi.arrays import Floats

_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MIXING = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
_INTERVALS = 24  # at least, in a period
_POINTS = 12  # of a history that is no longer than the period; more for a longer one
_BRIEF = 1e-6  # of the period: a delay that counts as none


@dataclass(frozen=True, eq=False)
class Moments:
    """The `times` at which coefficients are taken: one, or two in each interval of a `period`."""

    times: Floats
    lengths: Floats
    period: float = 0.0

    @classmethod
    def frozen(cls, t: float) -> "Moments":
        return cls(np.array([float(t)]), np.ones(1))

    @classmethod
    def over(cls, ends: Floats) -> "Moments":
        """The moments of a period whose coefficients are smooth between `ends`."""
        while np.diff(ends).max() > ends[-1] / _INTERVALS:
            long = np.diff(ends) > ends[-1] / _INTERVALS
            ends = np.sort(np.r_[ends, (ends[:-1] + ends[1:])[long] / 2])
        lengths = np.diff(ends)
        return cls((ends[:-1, None] + lengths[:, None] * _GAUSS).ravel(), lengths.repeat(2) / 2, ends[-1])

    def held(self, values: Floats) -> Floats:
        """Turns values at `times`, along the first axis, into those that are held during each step."""
        if not self.period:
            return values
        return (_MIXING @ values.reshape(len(values) // 2, 2, -1)).reshape(values.shape)

    def growth(self, instant: Floats, delayed: Mapping[float, Floats]) -> float:
        """Returns the largest Floquet exponent. Matrices are `held` ones, and `delayed` has one by delay."""
        instant = sum((gain for lag, gain in delayed.items() if lag < _BRIEF * self.period), instant)
        if delayed := {lag: gain for lag, gain in delayed.items() if lag >= _BRIEF * self.period}:
            points = min(_POINTS + int(4 * max(delayed) / self.period), 4 * _POINTS)
            exponents = _with_history(instant, delayed, points)
        else:
            exponents = instant
        exponents = exponents * self.lengths[:, None, None]
        logs = np.linalg.eigvals(exponents).real.max(axis=1)  # taken out, so that nothing overflows
        product, total = np.eye(exponents.shape[1]), logs.sum()
        for factor in expm(exponents - logs[:, None, None] * product):
            product = factor @ product
            total += np.log(size := np.abs(product).max())
            product /= size
        return float(total + np.log(np.abs(np.linalg.eigvals(product)).max() + 1e-300)) / self.period


def _with_history(instant: Floats, delayed: Mapping[float, Floats], points: int) -> Floats:
    """Returns the matrices of the ordinary equations for the state now and at each point of its history."""
    size, span, cardinal = instant.shape[1], max(delayed), _cardinal(points)
    shifting = np.kron(cardinal.derivative(cardinal.xi) / span, np.eye(size))
    matrices = np.tile(shifting, (len(instant), 1, 1))
    matrices[:, :size] = sum(np.kron(cardinal(-lag / span), gain) for lag, gain in delayed.items())
    matrices[:, :size, :size] += instant
    return matrices


@cache
def _cardinal(points: int) -> BarycentricInterpolator:
    return BarycentricInterpolator((np.cos(np.linspace(0, np.pi, points)) - 1) / 2, np.eye(points))
