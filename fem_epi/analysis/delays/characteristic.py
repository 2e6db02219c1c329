"""The growth of each mode about a constant state with couplings, and the bands on which it is positive."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fem_epi.analysis.delays.linearisation import Part
from fem_epi.analysis.delays.roots import Roots, characteristic_roots
from fem_epi.analysis.remarks import Remarks, Why
from fem_epi.arrays import Floats

_ROUNDING = 1e-11  # of the largest rate; a growth below it has no sign
_ZERO = 1e-6  # of the largest rate; the size that rounding can give a repeated root at 0
_BEYOND = 1e4  # how far past the scales of λ the search goes, since there the roots have settled
_PER_DECADE = 2
_NARROWEST = 1e-3  # the relative width of an interval of λ that is not split again
_MOST_SAMPLES = 1500


class Characteristic:
    """det(s - local + λ·diffusion - Σ parts·exp(-s·delay)) = 0, for each eigenvalue λ of the Laplacian.

    `neutral` roots at s = 0, λ = 0 only lead to neighbouring equilibria. They are left out, and so are
    those of them that remain in every mode.

    Attributes:
        jacobian: the matrix of λ = 0 and s = 0.
    """

    def __init__(self, local: Floats, parts: Sequence[Part], diffusion: Floats, neutral: int) -> None:
        self.local, self.parts, self.neutral = local, parts, neutral
        self.diffusion = np.diag(diffusion) if diffusion.ndim == 1 else diffusion
        self.jacobian = sum((part.matrix for part in parts), local)
        self.sizes = sum((np.abs(part.matrix) for part in parts), np.abs(local))
        self._rate = float(np.abs(np.linalg.eigvals(self.sizes)).max())  # whatever the units of density
        self._known: dict[float, Roots] = {}
        self._doubts: dict[Why, None] = {}

    @property
    def doubts(self) -> Remarks:
        """The reasons why a growing solution may have been missed, in what has been asked so far."""
        return tuple(why() for why in self._doubts)

    def rates(self, value: float) -> Roots:
        """Returns every root with a positive real part, and at least the rightmost of the others."""
        roots = self._roots(value)
        return roots[np.argsort(np.abs(roots))[self._lasting if value else self.neutral :]]

    def growth(self, value: float) -> float:
        return float(self.rates(value).real.max(initial=-np.inf))

    def sign(self, value: float) -> int:
        """Returns the sign of a mode's growth rate, or 0 if rounding could decide it."""
        growth = self.growth(value)
        return int(np.sign(growth)) if abs(growth) > self._noise(value) else 0

    def _noise(self, value: float) -> float:
        return _ROUNDING * (self._rate + 1e-4 * value * np.abs(self.diffusion).max())

    def _roots(self, value: float) -> Roots:
        if value not in self._known:
            by_delay = {0.0: self.local - value * self.diffusion}
            for part in self.parts:
                delay = part.delay if part.delay * self._rate > _ROUNDING else 0.0
                by_delay[delay] = by_delay.get(delay, 0.0) + part.on_mode(value)
            zero = _ZERO * self._rate if self.neutral else 0.0
            self._known[value], complete = characteristic_roots(by_delay.pop(0.0), by_delay, zero)
            if not complete:
                self._doubts[Why.FAST_OSCILLATIONS] = None
        return self._known[value]

    @cached_property
    def _scales(self) -> Floats:
        """The values of λ at which diffusion matches a rate, or a range matches the wavelength."""
        rates = [self._rate, *np.abs(self.rates(0.0)), *self.sizes.diagonal()]
        rates += [1 / part.delay for part in self.parts if part.delay]
        moving = np.abs(self.diffusion[self.diffusion != 0])
        scales = np.outer([rate for rate in rates if rate > self._noise(0.0)], 1 / moving).ravel()
        return np.array([*scales, *(length**-2 for part in self.parts for length in part.ranges)] or [1.0])

    @cached_property
    def _lasting(self) -> int:
        if not self.neutral:
            return 0
        typical = self._rate / (np.abs(self.diffusion).max() or self._rate / self._scales.max() or 1.0)
        probes = (self._roots(factor * typical) for factor in (0.7310585786, 2.6854520011))
        return min(self.neutral, *(int((np.abs(s) <= _ZERO * self._rate).sum()) for s in probes))

    @cached_property
    def bands(self) -> tuple[tuple[float, float], ...]:
        """The open intervals of λ > 0 that have a growing solution."""
        signed = [(value, sign) for value in self.samples if (sign := self.sign(value))]
        edges = [
            float(brentq(self.growth, low, high, xtol=1e-300, rtol=1e-12))
            for (low, before), (high, after) in pairwise(signed)
            if before != after
        ]
        if signed and signed[0][1] > 0:
            edges.insert(0, 0.0)
        return tuple(zip(edges[::2], [*edges[1::2], np.inf], strict=False))

    @cached_property
    def samples(self) -> list[float]:
        """Rising values of λ so close that no root can reach the imaginary axis unseen between them."""
        low, high = self._scales.min() / _BEYOND, self._scales.max() * _BEYOND
        samples = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low))).tolist()
        pending = list(pairwise(samples))
        for low, high in pending:  # which grows as it is read
            if len(samples) > _MOST_SAMPLES:
                self._doubts[Why.NEAR_THE_AXIS] = None
                break
            samples.append(middle := np.sqrt(low * high))
            if high > low * (1 + _NARROWEST) and not self._is_clear(low, middle, high):
                pending += [(low, middle), (middle, high)]
        return sorted(samples)

    def _is_clear(self, low: float, middle: float, high: float) -> bool:
        """Tells whether one root stays to the right, or all stay to the left, judging by how their paths
        bend.
        """
        roots, ends = self.rates(middle), (self.rates(low), self.rates(high))
        if not (len(roots) and all(map(len, ends))):
            return True
        before, after = (end[np.abs(roots[:, None] - end).argmin(axis=1)] for end in ends)
        reals, bend = np.array([before.real, roots.real, after.real]), np.abs(before + after - 2 * roots)
        growing = (reals.min(axis=0) - bend > 0).any()
        return bool(growing or (reals.max(axis=0) + bend <= 10 * self._noise(high)).all())
