"""Gradients by differences, for a case with a term that has no adjoint. Each takes a solve for each value."""

import math
from dataclasses import replace

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError, SolverError
from fem_epi.stepping.batch.solving import Batch
from fem_epi.stepping.batch.workers import Workers
from fem_epi.stepping.outcomes import Gauge
from fem_epi.studies.control.problem import Problem, Solved

MOST_VALUES = 200
_TOLERANCE, _STEP = 1e-7, 1e-3  # of the solves; and of a control's range


def require_few(problem: Problem, reason: str) -> None:
    """Refuses a problem that is too large for differences. `reason` names what has no adjoint."""
    count = math.prod(problem.shape)
    if count > MOST_VALUES or problem.places.kind == "node":
        raise InputError(
            f"control: {reason} has no adjoint, so each of the {count:,} values would need its own "
            f'solves. Choose at most {MOST_VALUES}, with a longer `every`, and by "domain" or "region".'
        )


class Differences:
    """Stands in for `Adjoint`. `least_gap` is as near to an optimum as its gradients can tell."""

    method, level, least_gap = "differences", 0, 5e-3

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.problem, self._workers = problem, workers
        self._names = [f"_control_{index}" for index in range(math.prod(problem.shape))]
        entries = problem.entries(np.reshape(self._names, problem.shape).tolist())
        case = problem.with_entries(entries | self._member(problem.start))
        time = case.require_time()
        case = replace(case, time=replace(time, tolerance=min(time.tolerance, _TOLERANCE)))
        self._gauge = gauge = Gauge(case, problem.outcomes(case), by_region=False)
        self._batch = Batch(gauge.counting(case), gauge.times, gauge.levels, gauge)
        self.times = gauge.curve_times[1:]

    def finer(self) -> None:
        """Does nothing, since a batch's solves control their own error."""

    def solve(self, values: Floats) -> Solved | None:
        (numbers,) = self._batch.solve([self._member(values)])
        if isinstance(numbers, str):
            return None
        return Solved(self._outputs(numbers), lambda seeds: self._gradient(values, seeds))

    def _member(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._names, values.ravel().tolist(), strict=True))

    def _outputs(self, numbers: Floats | str) -> Floats:
        if isinstance(numbers, str):
            raise SolverError(f"a solve beside the schedule fails: {numbers}")
        reading, sums = self._gauge.read(numbers), len(self.problem.rates) + 1
        running, final, *counts = reading.values[0, :sums]
        return np.concatenate([[running + final], counts, reading.curves[sums:, 1:].ravel()])

    def _gradient(self, values: Floats, seeds: Floats) -> Floats:
        size, base = _STEP * (self.problem.high - self.problem.low), self._member(values)
        steps = np.where(values + size <= self.problem.high, size, -size).ravel()
        moved = [
            base | {name: base[name] + step} for name, step in zip(self._names, steps.tolist(), strict=True)
        ]
        pairs = self._batch.differences(base, moved, self._workers)
        changes = [seeds @ (self._outputs(other) - self._outputs(own)) for own, other in pairs]
        return np.reshape(changes / steps, values.shape)
