"""The far edge of a front, where the infection is small and falls off as exp(-μ·(n·x - c·t)).

That profile grows at a rate σ(μ), and so moves at σ(μ)/μ. An outbreak that starts in a bounded place takes
the least of these speeds. Under seasons σ is a Floquet exponent (Liang, Yi and Zhao, J. Differential
Equations 231, 2006).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from fem_epi.analysis.delays.linearisation import Part
from fem_epi.analysis.delays.roots import characteristic_roots
from fem_epi.analysis.speed.results import NoSpeed, Reason
from fem_epi.analysis.speed.seasons import Moments
from fem_epi.analysis.speed.tails import Transform
from fem_epi.arrays import Floats

_MOST_DOUBLINGS = 45
_LARGEST_EXPONENT = 300.0


class Front(NamedTuple):
    speed: float
    width: float  # 1/μ


@dataclass(frozen=True, eq=False)
class LeadingEdge:
    """The linear equations of compartments that all feed each other, at one place.

    Attributes:
        diffusion: (moments, compartments, compartments, axes, axes).
        velocity: (moments, compartments, axes).
        kernels: the transform of each coupling that has one, by name.
    """

    local: Floats
    parts: tuple[Part, ...]
    diffusion: Floats
    velocity: Floats
    kernels: Mapping[str, Transform]
    moments: Moments

    @property
    def moves(self) -> bool:
        reaches = any(part.ranges or any(c.kind == "kernel" for c in part.couplings) for part in self.parts)
        return bool(reaches or self.diffusion.any() or self.velocity.any())

    @property
    def is_isotropic(self) -> bool:
        plain = self.diffusion[..., :1, :1] * np.eye(self.velocity.shape[-1])
        return not self.velocity.any() and np.allclose(self.diffusion, plain, rtol=1e-9, atol=0)

    @cached_property
    def even_growth(self) -> float:
        """The growth rate σ(0) of an even infection; 0 if it is within rounding of that."""
        growth = self.growth(0.0, np.zeros(self.velocity.shape[-1])).real
        return growth * (abs(growth) > 1e-9 * np.abs(np.einsum("mii->mi", self.local)).max())

    def growth(self, steepness: float, direction: Floats) -> complex:
        """Returns σ(μ) for a front that faces `direction`."""
        spreading = steepness**2 * self.diffusion @ direction @ direction
        carrying = steepness * (self.velocity @ direction)[..., None] * np.eye(self.local.shape[1])
        by_delay = {0.0: self.local + spreading + carrying}
        for part in self.parts:
            if not np.isfinite(gain := self._gain(part, steepness)):
                return complex(np.inf)
            by_delay[part.delay] = by_delay.get(part.delay, 0.0) + gain * part.matrix
        instant = by_delay.pop(0.0)
        if self.moments.period:
            return self.moments.growth(instant, by_delay)
        return _rightmost(instant[0], {lag: gain[0] for lag, gain in by_delay.items()})

    def _gain(self, part: Part, steepness: float) -> float:
        gains = [self.kernels[each.name](steepness) for each in part.couplings if each.kind == "kernel"]
        return float(np.prod([*gains, *(1 / (1 - (length * steepness) ** 2) for length in part.ranges)]))

    def _steepest(self) -> float:
        """Returns the μ from which a coupling gathers infinitely much."""
        names = [each.name for part in self.parts for each in part.couplings if each.kind == "kernel"]
        for name in (name for name in names if not self.kernels[name].steepest):
            raise NoSpeed(Reason.FAT_TAIL, name)
        ranges = (1 / length for part in self.parts for length in part.ranges)
        return min([np.inf, *ranges, *(self.kernels[name].steepest for name in names)])

    def front(self, direction: Floats, guess: float) -> Front:
        """Returns the plane front that faces `direction`. `guess` is any width to start from."""
        if not self.moves:
            return Front(0.0, 0.0)

        def speed(steepness: float) -> float:
            return self.growth(steepness, direction).real / steepness

        steepness, least = _minimum(speed, 1 / guess, self._steepest())
        growth = self.growth(steepness, direction)
        if abs(growth.imag) > 1e-6 * abs(growth):
            raise NoSpeed(Reason.OSCILLATING_EDGE)
        return Front(least, 1 / steepness)


def _rightmost(instant: Floats, delayed: Mapping[float, Floats]) -> complex:
    gains = [instant - np.diag(instant.diagonal()), *delayed.values()]
    if not delayed or min(gain.min() for gain in gains) < 0:
        roots = characteristic_roots(instant, delayed).roots if delayed else np.linalg.eigvals(instant)
        return complex(roots[np.argmax(roots.real)]) if len(roots) else complex(-np.inf)

    # Where everything adds to everything, that root is real, and the only zero of this falling function.
    def excess(s: float) -> float:
        faded = (gain * np.exp(min(-s * lag, _LARGEST_EXPONENT)) for lag, gain in delayed.items())
        return float(np.linalg.eigvals(sum(faded, instant)).real.max()) - s

    undelayed = excess(0.0)
    if undelayed * excess(undelayed) >= 0:
        return undelayed
    return complex(brentq(excess, 0.0, undelayed, xtol=1e-300, rtol=1e-13, maxiter=2000))


def _minimum(function: Callable[[float], float], start: float, limit: float) -> tuple[float, float]:
    """Returns the place and value of the minimum on (0, limit) of a function that falls from infinity."""
    low = middle = min(start, limit / 2)
    value = function(middle)
    while (below := function(low := middle / 2)) <= value and low > 1e-30 * start:
        middle, value = low, below
    for _ in range(_MOST_DOUBLINGS):
        if (above := function(high := min(2 * middle, (middle + limit) / 2))) >= value:
            options = {"xatol": 1e-7 * middle}
            best = minimize_scalar(function, bounds=(low, high), method="bounded", options=options)
            return (float(best.x), float(best.fun)) if best.fun < value else (middle, value)
        low, middle, value = middle, high, above
    return middle, value
