"""What a worker computes for some constants: the means of the data's rows, or R0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.rows import Rows
from fem_epi.model.program import Program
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
    def solver(self) -> Solver:
        return Solver(self.case, self.times)

    @cached_property
    def _program(self) -> Program:
        return Program(series.observed.expression for series in self.rows.all_series)

    def __call__(self, constants: Constants) -> Floats:
        solution = self.solver.solve(constants)
        values: dict[str, Any] = {**self.case.parameters.constants, **constants}
        values |= _by_place(self.case.compartments, solution.totals, solution.region_totals)
        values |= _by_place(self.solver.count_names, solution.counts, solution.region_counts)
        return self.of_rows(values)

    def of_rows(self, values: Mapping[str, Any]) -> Floats:
        """From compartments and counts whose first two axes are `times` and places."""
        observed, rows = np.array(self._program(values)), self.rows

        def at(times: Floats) -> Floats:
            return observed[rows.series, np.searchsorted(self.times, times), rows.region]

        before = at(np.nan_to_num(rows.begin))
        before[np.isnan(rows.begin)] = 0.0
        return at(rows.end) - before


def _by_place(names: tuple[str, ...], whole: Floats, by_region: Floats) -> dict[str, Floats]:
    """(times, places) for each name. The whole domain comes last, where the index WHOLE finds it."""
    both = np.concatenate([by_region, whole[:, None]], axis=1)
    return {name: both[..., column] for column, name in enumerate(names)}


@dataclass(frozen=True, eq=False)
class BasicNumber:
    """R0 with the coefficients of t = 0."""

    case: Case
    name: str = "R0"

    def __call__(self, constants: Constants) -> Floats:
        from fem_epi.analysis.stability import reproduction_number

        # The analysis builds the case again on a finer mesh, so its document must hold the values too.
        number = reproduction_number(vary(self.case, {f"parameters.{k}": v for k, v in constants.items()}))
        return np.array([np.nan if number is None else number])
