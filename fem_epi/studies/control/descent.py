"""Minimises a function of a problem's outputs within the controls' ranges, by SciPy's L-BFGS-B.

Each variable is scaled by the root of its share of the time, and of the people or the land. Distances are
then those of L², so a finer mesh or a shorter interval takes no more iterations.
"""

from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import optimize

from fem_epi.arrays import Floats
from fem_epi.studies.control.adjoint import Adjoint
from fem_epi.studies.control.differences import Differences
from fem_epi.studies.runs import Runs

Solver = Adjoint | Differences
# The journal keeps the end of each round of iterations, and a round begins without the last one's curvature.
_ROUND, _COSTLY_ROUND, _COSTLY_UNKNOWNS = 150, 15, 2000
_PAIRS, _FEW_PAIRS, _MANY_VALUES = 30, 6, 50_000  # that L-BFGS-B remembers
_STALL = 1e-12
_SPAN = 5.0  # of each range. The first step is the gradient itself, and should not leap to another valley


class Merit(Protocol):
    """A dataclass of numbers and arrays. Its value is of the order of 1."""

    def __call__(self, outputs: Floats) -> tuple[float, Floats]:
        """Returns the value, and its gradient by the outputs."""


class Descent(NamedTuple):
    """`gap` is what the merit could still gain if it were linear, which bounds the gain if it is convex."""

    values: Floats
    outputs: Floats
    gap: float
    iterations: int
    blew_up: bool


def outputs_at(solver: Solver, values: Floats) -> Floats | None:
    """Returns the outputs of a schedule; None if its solve blows up."""
    solved = solver.solve(values)
    return None if solved is None else solved.outputs


def descend(
    solver: Solver, merit: Any, values: Floats, gap: float, most: int, runs: Runs, stage: str
) -> Descent | None:
    """Iterates until the `gap`, a stall or `most` iterations. Returns None if `values` blow up."""
    costly = solver.problem.case.start.size > _COSTLY_UNKNOWNS or solver.method == "differences"
    length, iterations, blew_up = _COSTLY_ROUND if costly else _ROUND, 0, False
    while True:
        one = _Round(solver, merit, gap, lambda done: runs.progress(stage, done, length))
        settings = [solver.level, gap, length, *astuple(merit), values]
        numbers = runs.remembered(
            type(merit).__name__, np.concatenate(settings, axis=None), partial(one.run, values, length)
        )
        if not len(numbers):
            return None
        (left, count, failed), values = numbers[:3], numbers[3 : 3 + values.size].reshape(values.shape)
        iterations, blew_up = iterations + int(count), blew_up or bool(failed)
        if left <= gap or count < length or iterations >= most:
            return Descent(values, numbers[3 + values.size :], float(left), iterations, blew_up)


class _Round:
    def __init__(self, solver: Solver, merit: Merit, gap: float, progress: Callable[[int], None]) -> None:
        self._solver, self._merit, self._gap, self._progress = solver, merit, gap, progress
        self._problem = problem = solver.problem
        shares = np.diff(problem.edges)[:, None] * problem.sizes[:, None]
        self._roots = _SPAN * np.sqrt(shares / shares.sum() * len(shares))
        self._units = (problem.high - problem.low) / self._roots
        self._best: tuple[float, float, Floats, Floats] | None = None  # the merit, gap, values and outputs
        self._iterations, self._blew_up = 0, False

    def run(self, values: Floats, most: int) -> Floats:
        """Returns the gap, iterations, whether a solve blew up, values and outputs; or nothing."""
        start = ((values - self._problem.low) / self._units).ravel()
        first = self._evaluate(start)
        if self._best is None:
            return np.zeros(0)
        if self._best[1] > self._gap:
            pairs = _PAIRS if values.size < _MANY_VALUES else _FEW_PAIRS
            optimize.minimize(
                lambda point: first if np.array_equal(point, start) else self._evaluate(point),
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(np.zeros(values.size), self._roots.ravel()),
                callback=self._iterated,
                options={"maxiter": most, "maxcor": pairs, "ftol": _STALL, "gtol": 0.0, "maxls": self._tries},
            )
        _, gap, values, outputs = self._best
        return np.concatenate([[gap, self._iterations, self._blew_up], values.ravel(), outputs])

    @property
    def _tries(self) -> int:
        """In a line search. Where gradients are rough, many would only follow their noise."""
        return 6 if self._solver.least_gap else 30

    def _evaluate(self, point: Floats) -> tuple[float, Floats]:
        problem = self._problem
        values = np.clip(problem.low + point.reshape(problem.shape) * self._units, problem.low, problem.high)
        values = np.where(point.reshape(problem.shape) >= self._roots, problem.high, values)
        if (solved := self._solver.solve(values)) is not None:
            merit, seeds = self._merit(solved.outputs)
            if np.isfinite(gradient := solved.gradient(seeds)).all():
                if self._best is None or merit < self._best[0]:
                    self._best = merit, self._left(values, gradient), values, solved.outputs
                return merit, (gradient * self._units).ravel()
        self._blew_up = True  # a high plateau sends the line search back
        return (self._best[0] if self._best else 0.0) + 1.0, np.zeros(point.size)

    def _left(self, values: Floats, gradient: Floats) -> float:
        """The gap of Frank and Wolfe. A limit far beyond the values in use counts as a nearer one."""
        low, high = self._problem.low, self._problem.high
        reach = np.maximum(2 * np.abs(values).max(axis=(1, 2), keepdims=True), (high - low) / 50)
        room = np.minimum(np.where(gradient > 0, values - low, high - values), reach)
        return float(np.sum(np.abs(gradient) * room))

    def _iterated(self, intermediate_result: optimize.OptimizeResult) -> None:
        self._iterations += 1
        self._progress(self._iterations)
        if self._best is not None and self._best[1] <= self._gap:
            raise StopIteration
