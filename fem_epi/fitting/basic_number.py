"""The fitted R0 at t = 0, and its interval."""

import math
from collections.abc import Iterable

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.intervals import OPEN, Entry, entry
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.profiles import Profile
from fem_epi.fitting.tasks import BasicNumber, stacked

_DIFFERENCE = 1e-3  # an eigenvalue is less exact than a solve is smooth
_ROUNDING = 1e-5  # an elasticity below this is none
_MANY = 3


class FittedNumber:
    """`value` is None for a model without an R0, and `gradient`, of its logarithm, where that fails."""

    def __init__(self, problem: Problem, point: Floats) -> None:
        self._problem, self._point, self._task = problem, point, BasicNumber(problem.case)
        found = self._at([point])
        self.value = float(found[0]) if found is not None and found[0] > 0 else None
        self.gradient = self._gradient(self.value) if self.value else None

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

        Its `own` is that of gradient·point. This is the profile of log R0 if R0 is a product of powers, and
        the others' ends widen it where it is not.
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

    def _at(self, points: Iterable[Floats]) -> Floats | None:
        found = stacked(self._problem.solves(self._task, list(map(self._problem.unknowns.constants, points))))
        return None if found is None else found.ravel()

    def _acting(self, value: float, steps: Floats) -> list[int]:
        """Leaves out a parameter with many numbers, such as seeds, if R0 ignores a move of them all."""
        unknowns, acting = self._problem.unknowns, list[int]()
        early = unknowns.acting(before=np.finfo(float).tiny)
        for parameter in dict.fromkeys(unknowns[index].parameter for index in early):
            own, shift = [at for at in early if unknowns[at].parameter == parameter], np.zeros(len(steps))
            shift[own] = steps[own] * np.geomspace(0.5, 1, len(own))  # unequal, so that effects do not cancel
            moved = self._at([self._point + shift]) if len(own) > _MANY else None
            if moved is None or abs(math.log(moved[0] / value)) > _ROUNDING * _DIFFERENCE:
                acting += own
        return acting

    def _gradient(self, value: float) -> Floats | None:
        unknowns, point = self._problem.unknowns, self._point
        steps = np.where(point + _DIFFERENCE <= unknowns.upper, _DIFFERENCE, -_DIFFERENCE)
        acting = self._acting(value, steps)
        if (moved := self._at(point + np.diag(steps)[acting])) is None:
            return None
        gradient = np.zeros(len(point))
        gradient[acting] = np.log(moved / value) / steps[acting]
        return np.where(np.abs(gradient) > _ROUNDING, gradient, 0.0)
