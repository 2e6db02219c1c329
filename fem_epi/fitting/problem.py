"""What is optimised: the means of some rows as a function of a point, with their noise and the priors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.errors import SolverError
from fem_epi.fitting.noise import Link, Noise
from fem_epi.fitting.priors import Priors
from fem_epi.fitting.rows import WHOLE, Rows
from fem_epi.fitting.solves import Solves
from fem_epi.fitting.tasks import Means, Outcome, stacked
from fem_epi.fitting.unknowns import Unknowns
from fem_epi.stepping.batch.solving import BESIDE_BASE

# So small that the solver takes the same steps at both points, whose errors then cancel.
DIFFERENCE = 1e-5
WELL_MIXED_ACCURACY = 1e-8
_LOOSEST = 1e-2  # tolerance, for slopes


@dataclass(frozen=True, eq=False)
class Problem:
    """`case` is the rewritten one. `name` tells its solves from those of other meshes and rows.

    Attributes:
        implicit: whether every solve is left to the stepper of `run`.
        in_lanes: whether the case is solved eight members at a time, where the fit starts.
    """

    name: str
    case: Case
    rows: Rows
    unknowns: Unknowns
    priors: Priors
    solves: Solves
    implicit: bool = False
    in_lanes: bool = False

    @property
    def cheap(self) -> bool:
        """Whether a solve takes no time to speak of."""
        return self.in_lanes and self.case.mesh is None

    @property
    def slopes_cost(self) -> int:
        """How many steps of a search could be tried in the time of one round of slopes."""
        return 0 if self.cheap else len(self.acting) // (BESIDE_BASE if self.in_lanes else 1)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.rows)

    @cached_property
    def link(self) -> Link:
        return Link(self.rows, share=1e-4)

    @cached_property
    def acting(self) -> list[int]:
        return self.unknowns.acting(before=max(self.rows.end.max(), np.finfo(float).tiny))

    @property
    def accuracy(self) -> float:
        """The relative error of the means."""
        return self.case.require_time().tolerance if self.case.mesh else WELL_MIXED_ACCURACY

    @cached_property
    def task(self) -> Means:
        return Means(self.name, self.case, self.rows, self.implicit)

    def up_to(self, time: float) -> Self:
        return replace(self, name=f"{self.name} to {time!r}", rows=self.rows[self.rows.seen_by(time)])

    def carried_on(self, point: Floats) -> Floats:
        """With each step that begins after the last row at the value of the step before it."""
        point, last = point.copy(), self.rows.end.max()
        for index, each in enumerate(self.unknowns):
            if each.begin >= last and each.previous is not None:
                point[index] = point[each.previous]
            elif each.begin >= last and each.common is not None:
                before = self.unknowns[each.common].previous
                point[index] = point[index if before is None else before + index - each.common]
        return np.clip(point, self.unknowns.lower, self.unknowns.upper)

    def means(self, points: Iterable[Floats], detail: str = "") -> list[Outcome]:
        return self.solves(self.task, list(map(self.unknowns.constants, points)), detail)

    def slopes(self, point: Floats, wanted: Sequence[int], detail: str = "") -> Floats:
        """(rows, unknowns): those of the link of the means, by differences."""
        if self.cheap and (central := self._central(point, wanted, detail)) is not None:
            return central
        steps, slopes = self._steps(point), np.zeros((len(point), len(self.rows)))
        for index, change in zip(wanted, self._looser._changes(point, steps[wanted], detail), strict=True):
            if isinstance(change, str):  # the edge of where the case makes sense
                steps[index] *= -1
                (change,) = self._looser._changes(point, steps[[index]], detail)
            if isinstance(change, str):
                raise SolverError(f"the case fails when {self.unknowns.names[index]} changes: {change}")
            slopes[index] = change / steps[index, index]
        return slopes.T

    def _changes(self, point: Floats, steps: Floats, detail: str) -> list[Outcome]:
        """The change in the link of the means, for each row of `steps`."""
        constants, names = self.unknowns.constants(point), [each.constant for each in self.unknowns]
        moved = [
            {name: float(values[index]) for index in np.flatnonzero(step) if (name := names[index])}
            for step, values in zip(steps, self.unknowns.values(point + steps), strict=True)
        ]
        return [
            first
            if isinstance(first, str)
            else each
            if isinstance(each, str)
            else self.link(each) - self.link(first)
            for first, each in self.solves.differences(self.task, constants, moved, detail)
        ]

    @cached_property
    def sketch(self) -> list[list[int]]:
        """Unknowns that are moved as one for `sketched_slopes`; empty where that cannot serve."""
        groups: dict[int, list[int]] = {}
        for index in self.acting:
            common = self.unknowns[index].common
            groups.setdefault(-1 - index if common is None else common, []).append(index)
        local = not self.case.couplings and (self.rows.region != WHOLE).all()
        return list(groups.values()) if local and 2 * len(groups) <= len(self.acting) else []

    def sketched_slopes(self, point: Floats, detail: str = "") -> Floats:
        """As if a region's own value acted only on its own rows, so that one solve serves all regions."""
        steps, slopes = self._steps(point), np.zeros((len(self.rows), len(point)))
        joint = np.array([steps[group].sum(axis=0) for group in self.sketch])
        if (changes := stacked(self._looser._changes(point, joint, detail))) is None:
            return self.slopes(point, self.acting, detail)
        for group, change in zip(self.sketch, changes, strict=True):
            for index in group:
                region = self.unknowns[index].region
                slopes[:, index] = (
                    change * (region is None or self.rows.region == region) / steps[index, index]
                )
        return slopes

    def _steps(self, point: Floats) -> Floats:
        return np.diag(np.where(point + DIFFERENCE <= self.unknowns.upper, DIFFERENCE, -DIFFERENCE))

    @cached_property
    def _looser(self) -> Self:
        """Slopes need fewer digits than means, and take most of the solves."""
        time = self.case.require_time()
        tolerance = max(time.tolerance, min(10 * time.tolerance, _LOOSEST))
        case = replace(self.case, time=replace(time, tolerance=tolerance))
        return replace(self, name=f"slopes of {self.name}", case=case)

    def _central(self, point: Floats, wanted: Sequence[int], detail: str) -> Floats | None:
        """Both sides, where they cost no more than one; None if the case fails at either."""
        steps, limits = DIFFERENCE * np.eye(len(point))[wanted], (self.unknowns.lower, self.unknowns.upper)
        above, below = np.clip(point + steps, *limits), np.clip(point - steps, *limits)
        if (changes := stacked(self._changes(point, np.vstack([above, below]) - point, detail))) is None:
            return None
        high, low = changes.reshape(2, len(wanted), len(self.rows))
        slopes = np.zeros((len(self.rows), len(point)))
        slopes[:, wanted] = (high - low).T / (above - below).sum(axis=1)
        return slopes
