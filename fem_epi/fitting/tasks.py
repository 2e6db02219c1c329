"""What a worker computes for some constants: the means of the data's rows, or R0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.varying import with_values
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.integrands import Integrands
from fem_epi.fitting.rows import Rows
from fem_epi.stepping.solver import Solver

Constants = Mapping[str, float]
Outcome = Floats | str  # the numbers, or why there are none


class Task(Protocol):
    @property
    def name(self) -> str:
        """Tells it from the other tasks of a fit."""

    def __call__(self, constants: Constants) -> Floats: ...


def attempt(task: Task, constants: Constants) -> Outcome:
    """A trial point may well be one at which the case makes no sense."""
    try:
        numbers = task(constants)
    except (SolverError, InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return str(error)
    return numbers if np.isfinite(numbers).all() else "what is observed is NaN or infinite."


def stacked(outcomes: Sequence[Outcome]) -> Floats | None:
    """With a row for each outcome; None if any failed."""
    numbers = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    return np.array(numbers) if len(numbers) == len(outcomes) else None


@dataclass(frozen=True, eq=False)
class Means:
    name: str
    case: Case
    rows: Rows

    @cached_property
    def times(self) -> Floats:
        return np.unique(np.concatenate([self.rows.end, self.rows.begin[~np.isnan(self.rows.begin)]]))

    @cached_property
    def integrands(self) -> Integrands:
        return Integrands(self.case, [series.observed for series in self.rows.all_series])

    @cached_property
    def solver(self) -> Solver:
        return Solver(replace(self.case, counts=self.integrands.counts), self.times, self.integrands.levels)

    def __call__(self, constants: Constants) -> Floats:
        solution = self.solver.solve(constants)
        return self.of_rows(
            _by_place(solution.totals, solution.region_totals),
            _by_place(solution.counts, solution.region_counts),
        )

    def of_rows(self, levels: Floats, counts: Floats) -> Floats:
        """The rows' means, from the solver's integrals. Their axes are `times`, places, ..., and columns."""
        by_name = dict(zip(self.solver.count_names, np.moveaxis(counts, -1, 0), strict=True))
        observed, rows = self.integrands.observed(np.moveaxis(levels, -1, 0), by_name), self.rows

        def at(times: Floats) -> Floats:
            return observed[rows.series, np.searchsorted(self.times, times), rows.region]

        before = at(np.nan_to_num(rows.begin))
        before[np.isnan(rows.begin)] = 0.0
        return at(rows.end) - before


def _by_place(whole: Floats, by_region: Floats) -> Floats:
    """(times, places, columns). The whole domain comes last, where the index WHOLE finds it."""
    return np.concatenate([by_region, whole[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class BasicNumber:
    """R0 with the coefficients of t = 0."""

    case: Case
    name: str = "R0"

    def __call__(self, constants: Constants) -> Floats:
        from fem_epi.analysis.stability import reproduction_number

        number = reproduction_number(with_values(self.case, constants))
        return np.array([np.nan if number is None else number])
