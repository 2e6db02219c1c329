"""What a worker computes for some constants: above all, the means of the data's rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fitting.integrands import Integrands
from fem_epi.fitting.rows import Rows
from fem_epi.stepping.batch.solving import Batch
from fem_epi.stepping.batch.workers import Workers
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.solver import Solution

Constants = Mapping[str, float]
Outcome = Floats | str  # the numbers, or why there are none


class Task(Protocol):
    @property
    def name(self) -> str:
        """Tells it from the other tasks of a fit."""

    def outcomes(self, batch: Sequence[Constants], workers: Workers) -> Iterator[Outcome]: ...


def stacked(outcomes: Sequence[Outcome]) -> Floats | None:
    """With a row for each outcome; None if any failed."""
    numbers = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    return np.array(numbers) if len(numbers) == len(outcomes) else None


@dataclass(frozen=True, eq=False)
class Means:
    """The means of some rows. With `implicit`, they come from the stepper of `run` alone."""

    name: str
    case: Case
    rows: Rows
    implicit: bool = False

    @cached_property
    def batch(self) -> Batch:
        integrands = Integrands(self.case, [series.observed for series in self.rows.all_series])
        case = replace(self.case, counts=integrands.counts)
        reduce = _RowMeans(self.rows, integrands, list(counted_rates(case)))
        return Batch(case, reduce.times, integrands.levels, reduce, implicit=self.implicit)

    def outcomes(self, batch: Sequence[Constants], workers: Workers) -> Iterator[Outcome]:
        return self.batch.solve(batch, workers)


class _RowMeans:
    """Reads the rows' means off a solution at `times`."""

    def __init__(self, rows: Rows, integrands: Integrands, count_names: list[str]) -> None:
        self._integrands, self._count_names, self._is_sum = integrands, count_names, ~np.isnan(rows.begin)
        self.times = np.unique(np.concatenate([rows.end, rows.begin[self._is_sum]]))
        self._begins, self._ends = (
            (rows.series, np.searchsorted(self.times, np.nan_to_num(times)), rows.region)
            for times in (rows.begin, rows.end)
        )

    def __call__(self, solution: Solution) -> Outcome:
        levels = _by_place(solution.totals, solution.region_totals)
        counts = dict(zip(self._count_names, _by_place(solution.counts, solution.region_counts), strict=True))
        observed = self._integrands.observed(levels, counts)
        return finite(observed[self._ends] - np.where(self._is_sum, observed[self._begins], 0.0))


def finite(numbers: Floats) -> Outcome:
    return numbers if np.isfinite(numbers).all() else "what is observed is NaN or infinite."


def _by_place(whole: Floats, by_region: Floats) -> Floats:
    """(columns, times, places). The whole domain comes last, where the index WHOLE finds it."""
    return np.concatenate([by_region, whole[:, None]], axis=1).transpose(2, 0, 1)
