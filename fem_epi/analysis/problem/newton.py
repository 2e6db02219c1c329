"""Newton's method and the central difference, for any function of an array."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from fem_epi.analysis.linear.solving import Singular
from fem_epi.arrays import Floats

Map = Callable[[Floats], Floats]

_DAMPINGS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64)
_ROUNDING = 1e-3  # a full step below this that is no shorter than the last one only stirs rounding


class Outcome(Enum):
    """How Newton's method ended."""

    CONVERGED = auto()
    STALLED = auto()  # the steps no longer shrink
    SINGULAR = auto()  # a system could not be solved, or a value was not finite
    OUT_OF_STEPS = auto()


class Solution(NamedTuple):
    """The last iterate `x`, which is a root only if `converged`, and the number of Jacobians taken."""

    x: Floats
    outcome: Outcome
    steps: int

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


def newton(
    residual: Map,
    solver: Callable[[Floats], Map],
    start: Floats,
    *,
    scale: Map = np.ones_like,
    admissible: Map = np.asarray,
    tolerance: float = 1e-9,
    most_steps: int = 25,
    damped: bool = True,
) -> Solution:
    """Solves residual(x) = 0 from `start`.

    Args:
        solver: takes x to a function that solves J(x)·d = r for d. It may raise `Singular`, and may return
            the same function each time, for chord steps.
        scale: takes x to the size of each unknown, in which steps are measured.
        admissible: takes a trial to the nearest point that is allowed, such as one without negative
            densities.
        tolerance: the scaled size of a last step.
        damped: whether to shorten a step until the next would be shorter (Deuflhard, Newton Methods for
            Nonlinear Problems, 2004). That test does not depend on the units of the equations.
    """
    x, last = start, np.inf
    for steps in range(1, most_steps + 1):
        try:
            solve, units = solver(x), scale(x)
            change = -solve(residual(x))
            size = float(np.abs(change / units).max(initial=0))
            if not np.isfinite(size):
                return Solution(x, Outcome.SINGULAR, steps)
            if size < tolerance:
                return Solution(admissible(x + change), Outcome.CONVERGED, steps)
            if not damped and last <= size < _ROUNDING:
                return Solution(x, Outcome.STALLED, steps)
            for damping in _DAMPINGS:
                trial = admissible(x + damping * change)
                if not damped or np.abs(solve(residual(trial)) / units).max() < size * (1 - damping / 4):
                    break
            else:
                return Solution(x, Outcome.STALLED, steps)
        except Singular:
            return Solution(x, Outcome.SINGULAR, steps)
        x, last = trial, size
    return Solution(x, Outcome.OUT_OF_STEPS, most_steps)


def derivative(function: Callable[[float], Any], x: float, step: float) -> Any:
    """Returns the central difference of `function` at x."""
    return (function(x + step) - function(x - step)) / (2 * step)
