"""What a kernel does to the profile exp(-μ·x) in unbounded space: it multiplies it by a number."""

import numpy as np
from scipy.special import i0e

from fem_epi.arrays import Floats
from fem_epi.case.couplings.kernels import Profile

_SPHERE = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}  # the measure of the unit sphere, by dimension
_GAUSS = np.polynomial.legendre.leggauss(10)
_REACH = 1e9  # the kernel is followed from this far below the domain's size to this far above
_PANELS = 600
_ACCURACY = 1e-11
_MOST_SPLITS, _MOST_PANELS = 40, 20_000
_UNDERFLOW = 1e-250  # of the peak
_SLOWING = 0.98  # a tail whose rate of decay falls by more than this, as r doubles, is not exponential


class Transform:
    """A kernel's factor as a function of μ. It diverges from μ = `steepest`, which is 0 for a fat tail."""

    def __init__(self, profile: Profile, dimension: int, size: float) -> None:
        edges = size * np.r_[0, np.geomspace(1 / _REACH, _REACH, _PANELS)]
        self._profile, self._dimension = profile, dimension
        radii, weights = self._rule(edges[:-1], edges[1:])
        values = self._values(radii)
        kept = values > _UNDERFLOW * values.max()
        self._radii = radii[kept]
        self._logs = np.log(values[kept]) + np.log(
            _SPHERE[dimension] * (weights * radii ** (dimension - 1))[kept]
        )
        end = self._radii.max(initial=0.0)
        ends_sharply = end < edges[-2] and self._values(np.array(end)) >= np.sqrt(_UNDERFLOW) * values.max()
        self.steepest = np.inf if ends_sharply else self._decay_rate(end)

    def __call__(self, steepness: float) -> float:
        x = steepness * self._radii + 1e-300
        # The mean of exp(x·cos θ) over the sphere, over exp(x).
        mean = {1: (1 + np.exp(-2 * x)) / 2, 2: i0e(x), 3: -np.expm1(-2 * x) / (2 * x)}[self._dimension]
        with np.errstate(over="ignore"):
            return float(np.exp(self._logs + x) @ mean)

    def _values(self, radii: Floats) -> Floats:
        """Far out, a formula may overflow on its way to 0."""
        return np.maximum(np.nan_to_num(self._profile(radii), posinf=0.0), 0)

    def _decay_rate(self, end: float) -> float:
        radii = end * np.array([0.25, 0.5, 1.0])
        nearer, farther = -np.diff(np.log(self._values(radii) + 1e-320)) / np.diff(radii)
        return float(farther) if farther > max(_SLOWING * nearer, 0) else 0.0

    def _rule(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Returns Gauss points and weights, on panels that are halved until they have found any edge."""
        done = []
        for splits in range(_MOST_SPLITS + 1):
            middle = (low + high) / 2
            halves = self._sums(low, middle) + self._sums(middle, high)
            ends = self._values(low), self._values(high)
            rough = np.abs(self._sums(low, high) - halves) > _ACCURACY * halves + 1e-290
            rough |= (ends[0] > 2 * ends[1]) | (ends[1] > 2 * ends[0])
            rough &= splits < _MOST_SPLITS and len(low) < _MOST_PANELS
            done.append(_gauss(low[~rough], high[~rough]))
            low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
        radii, weights = (np.concatenate(each).ravel() for each in zip(*done, strict=True))
        return radii, weights

    def _sums(self, low: Floats, high: Floats) -> Floats:
        radii, weights = _gauss(low, high)
        return (self._values(radii) * weights).sum(axis=1)


def _gauss(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (1 + _GAUSS[0]), half * _GAUSS[1]
