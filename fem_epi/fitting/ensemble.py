"""A well-mixed case for many sets of constants at once, by LSODA to ten digits.

The sets share the solver's steps. So together they cost little more than one, and their differences are
smooth. A fit that used this ends by checking it against the stepper of `run`.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.quantities import formulas
from fem_epi.case.timeline import SAME_TIME, Timeline, distinct
from fem_epi.case.varying import with_values
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.tasks import Constants, Means, Outcome, attempt
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.program import Program
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.lsoda import _ONE_AT_A_TIME

_TOLERANCE = 1e-10
_MOST_STEPS = 20_000  # between two outputs
_NEGATIVE = 1e-8  # of the largest compartment; more is no rounding


@dataclass(frozen=True, eq=False)
class Ensemble(Means):
    def together(self, batch: Sequence[Constants]) -> list[Outcome]:
        """A set that LSODA cannot solve is left to the stepper, which can also say why."""
        try:
            return list(self._means([with_values(self.solver.case, constants) for constants in batch]))
        except (InputError, SolverError, ODEintWarning):
            if len(batch) == 1:
                return [attempt(self, batch[0])]
        return self.together(batch[: len(batch) // 2]) + self.together(batch[len(batch) // 2 :])

    @cached_property
    def _rates(self) -> Program:
        return Program([*self.case.sources, *counted_rates(self.solver.case).values()])

    @cached_property
    def _temporal(self) -> list[str]:
        parameters = self.case.parameters
        return [name for name in parameters.needed_by(self._rates.inputs) if name in parameters.temporal]

    @cached_property
    def _reads_time(self) -> bool:
        """Otherwise coefficients only step, at times that no constant moves."""
        used = [
            formula for name in self._temporal for formula in formulas(self.case.parameters.quantities[name])
        ]
        return TIME in {*self._rates.inputs, *names_in(*used)}

    def _timeline(self, case: Case) -> Timeline:
        return Timeline(
            case.parameters,
            [*case.sources, *counted_rates(case).values(), *self.solver.levels],
            self.times[-1],
        )

    @cached_property
    def _fixed_timeline(self) -> Timeline:
        return self._timeline(self.solver.case)

    def _means(self, cases: list[Case]) -> Floats:
        constants = [case.parameters.constants for case in cases]
        values: dict[str, Any] = {name: np.array([own[name] for own in constants]) for name in constants[0]}
        names = (*self.case.compartments, *self.solver.count_names)
        state = np.zeros((len(cases), len(names)))
        state[:, : len(self.case.compartments)] = [case.start[0] for case in cases]
        timelines = list(map(self._timeline, cases)) if self._reads_time else [self._fixed_timeline]
        jumps = distinct(np.concatenate([each.jumps for each in timelines]), self.times[-1])
        landmarks = np.unique(np.concatenate([each.landmarks for each in timelines]))
        least = _TOLERANCE / 100 * (state[state > 0].min() if state.any() else 1.0)
        states: dict[float, Floats] = {0.0: state}
        for begin, end in pairwise([0.0, *jumps, self.times[-1]]):
            states |= self._stretch(dict(values), states[begin], (begin, end), landmarks, least)
        found = np.array([states[t] for t in self.times])
        totals = found[..., : len(self.case.compartments)]
        if not np.isfinite(found).all() or totals.min() < -_NEGATIVE * totals.max():
            raise SolverError("the solution is negative or not finite.")
        levels = np.array(
            [
                self.solver.levels_along(case, own)
                for case, own in zip(cases, totals.swapaxes(0, 1), strict=True)
            ]
        )
        counts = found[..., len(self.case.compartments) :]
        means = self.of_rows(levels.swapaxes(0, 1)[:, None], counts[:, None]).T
        if not np.isfinite(means).all():
            raise SolverError("what is observed is not finite.")
        return means

    def _stretch(
        self,
        values: dict[str, Any],
        state: Floats,
        span: tuple[float, float],
        landmarks: Floats,
        least: float,
    ) -> dict[float, Floats]:
        """The states from one jump to the next, at the rows' times and at its end."""
        (begin, end), quantities = span, self.case.parameters.quantities
        first, last = begin * (1 + 2 * SAME_TIME) + 1e-300, end * (1 - 2 * SAME_TIME)

        def set_time(t: float) -> None:
            values[TIME] = min(max(t, first), last)
            for name in self._temporal:
                values[name] = quantities[name].evaluate(values, False)

        def rate(flat: Floats, t: float) -> Floats:
            if self._reads_time:
                set_time(t)
            values.update(zip(self.case.compartments, flat.reshape(state.shape).T, strict=False))
            return self._rates.stacked(values, (len(state),)).ravel()

        set_time(begin)
        stops = np.append(landmarks[(landmarks > first) & (landmarks < last)], end)  # so no pulse is skipped
        times = np.unique([begin, *self.times[(self.times > begin) & (self.times < end)], *stops])
        band = state.shape[1] - 1
        options = {"rtol": _TOLERANCE, "atol": least, "mxstep": _MOST_STEPS, "ml": band, "mu": band}
        longest = self.times[-1] / 50 if self._reads_time else 0.0
        with _ONE_AT_A_TIME, warnings.catch_warnings(action="error", category=ODEintWarning):
            found = odeint(rate, state.ravel(), times, tcrit=stops, hmax=longest, **options)
        return dict(zip(times, found.reshape(-1, *state.shape), strict=True))
