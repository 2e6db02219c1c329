"""The fitted R0 at t = 0, and its interval."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.varying import with_values
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.intervals import OPEN, Entry, entry
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.profiles import Profile
from fem_epi.fitting.tasks import Constants, Outcome, finite, stacked
from fem_epi.stepping.batch.solving import FAILURES
from fem_epi.stepping.batch.workers import Workers

_DIFFERENCE = 1e-3  # an eigenvalue is less exact than a solve is smooth
_ROUNDING = 1e-5  # an elasticity below this is none
_MANY = 4  # numbers that are tried one by one; more are split into so many sets


@dataclass(frozen=True, eq=False)
class _Number:
    """The task of finding a reproduction number.

    Attributes:
        leading: whether it is the one that `stability` leads with, rather than R0 at t = 0.
        nearby: whether to take R0 only to first order about the case's own values.
    """

    case: Case
    leading: bool
    nearby: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {"case": self.case, "leading": self.leading, "nearby": self.nearby}

    @cached_property
    def _function(self) -> Callable[[Constants], float | None]:
        from fem_epi.analysis.stability import LeadingNumber, reproduction_number
        from fem_epi.fitting.nearby_number import NearbyNumber

        if self.nearby or self.leading:
            return (NearbyNumber if self.nearby else LeadingNumber)(self.case)
        return lambda values: reproduction_number(with_values(self.case, values))

    @cached_property
    def name(self) -> str:
        try:
            return "R0 nearby" if self.nearby else getattr(self._function, "name", "R0")
        except FAILURES:
            return "R0"

    def outcomes(self, batch: Sequence[Constants], workers: Workers) -> Iterator[Outcome]:
        return workers.map(self, batch)

    def __call__(self, constants: Constants) -> Outcome:
        own = self.case.parameters.constants
        try:
            number = self._function({name: value for name, value in constants.items() if value != own[name]})
        except FAILURES as error:  # a trial point may well be one at which the case makes no sense
            return str(error)
        return finite(np.array([np.nan if number is None else number]))


class FittedNumber:
    """R0 at a point or, if `leading`, the number that `stability` leads with there, which `name` tells.

    `value` is None for a model without such a number, and `gradient`, of its logarithm, where that fails.
    """

    def __init__(self, problem: Problem, point: Floats, leading: bool = False) -> None:
        self._problem, self._point = problem, point
        self._task = _Number(with_values(problem.case, problem.unknowns.constants(point)), leading)
        self.name = self._task.name
        found = self._at([point])
        self.value = float(found[0]) if found is not None and found[0] > 0 else None
        self.gradient = self._best_gradient() if self.value else None

    def from_curvature(self, curvature: Curvature) -> Entry | None:
        """By the delta method, on the log scale."""
        if self.value is None:
            return None
        error = math.inf if self.gradient is None else curvature.posterior.error(self.gradient)
        reach = curvature.reach * error
        interval = self.value * np.exp([-reach, reach]) if reach < OPEN else [0, math.inf]
        return entry(self.value, self.value * error, interval)

    def interval(self, own: Profile, others: Iterable[Profile]) -> list[float]:
        """The range of R0 over the ends of profiles, all of which fit well enough.

        `own` is the profile of gradient·point, which is that of log R0 if R0 is a product of powers. Where it
        is not, the ends of the `others` widen the range.
        """
        assert self.value is not None
        found = self._at(np.vstack([own.ends, *(other.ends for other in others if other.reliable)]))
        if found is None:
            return [0, math.inf]
        unknowns = self._problem.unknowns
        # A side without an end is open, unless the user's bounds close it.
        limited = np.isclose(unknowns.values(own.ends)[..., None], unknowns.bounds, atol=0).any(axis=-1)
        is_open = np.isinf(own.interval) & ~limited[:, self.gradient != 0].all(axis=1)
        return np.where(is_open, [0, math.inf], [found.min(), found.max()]).tolist()

    def _at(self, points: Iterable[Floats], task: _Number | None = None) -> Floats | None:
        batch = list(map(self._problem.unknowns.constants, points))
        found = stacked(self._problem.solves(task or self._task, batch))
        return None if found is None else found.ravel()

    def _best_gradient(self) -> Floats | None:
        in_space = self.name == "R0" and self._problem.case.mesh is not None
        gradient = self._gradient(replace(self._task, nearby=True)) if in_space else None
        return self._gradient(self._task) if gradient is None else gradient

    def _gradient(self, task: _Number) -> Floats | None:
        """A parameter's many numbers are split again and again, and dropped where R0 ignores them all."""
        unknowns, point = self._problem.unknowns, self._point
        steps = np.where(point + _DIFFERENCE <= unknowns.upper, _DIFFERENCE, -_DIFFERENCE)
        early = unknowns.acting(before=math.inf if self.name == "periodic R0" else np.finfo(float).tiny)
        parameters = dict.fromkeys(unknowns[index].parameter for index in early)
        sets = [[index for index in early if unknowns[index].parameter == name] for name in parameters]
        gradient, value = np.zeros(len(point)), self._at([point], task)
        while sets := [part for own in sets for part in ([own] if len(own) > _MANY else np.c_[own].tolist())]:
            shifts = np.zeros((len(sets), len(point)))
            for shift, own in zip(shifts, sets, strict=True):
                shift[own] = steps[own] * np.geomspace(1, 0.5, len(own))  # unequal, so that none cancel
            if value is None or (moved := self._at(point + shifts, task)) is None:
                return None
            changes = zip(sets, np.log(moved / value), strict=True)
            felt = [(own, change) for own, change in changes if abs(change) > _ROUNDING * _DIFFERENCE]
            for own, change in felt:
                gradient[own] = change / steps[own] if len(own) == 1 else 0.0
            sets = [part.tolist() for own, _ in felt if len(own) > 1 for part in np.array_split(own, _MANY)]
        return gradient
