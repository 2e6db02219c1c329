"""The store of a run without a folder."""

from collections.abc import Callable, Sequence
from itertools import repeat

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.output.record import Monitor, Record, Row
from fem_epi.output.result import Result
from fem_epi.stepping.lsoda import Course
from fem_epi.stepping.stepper import EXCHANGES


class MemoryStore:
    """It keeps every state, so the result calls `monitor` only once it is asked for the findings."""

    def __init__(self, record: Record, monitor: Callable[[], Monitor]) -> None:
        self.record, self._monitor = record, monitor
        self._rows: list[Row] = []
        self._states: list[Floats] = []

    def begin(self) -> None:
        pass

    def add(self, row: Row, state: Floats) -> None:
        self._rows.append(row)
        self._states.append(state)

    def add_course(self, course: Course) -> None:
        """All the outputs of a well-mixed run, whose totals are its states."""
        self.add(first := self.record.observe(self.record.latest), self.record.latest.state)
        self.record.observe_course(course)
        counted = course.integrals[:, None, EXCHANGES:]
        incidence = np.diff(counted, axis=0, prepend=0.0)
        self._rows += map(Row, course.times, course.states.tolist(), repeat(first.by_region), incidence)
        self._states += list(course.states[:, None])

    def commit(self, status: str) -> None:
        self._summary = self.record.summary(status)

    def result(self) -> Result:
        record, regions = self.record, self.record.integrals.regions
        times, totals, by_region, incidence = (np.array(column) for column in zip(*self._rows, strict=True))
        return Result(
            times,
            _by_region(regions, record.case.compartments, by_region),
            _columns(record.counted, incidence[:, 0]),
            _by_region(regions if record.counted else [], record.counted, incidence[:, 1:]),
            record.case.mesh,
            _columns(record.columns, totals),
            self._summary,
            self._states.__getitem__,
            self._monitor,
        )


def _columns(names: Sequence[str], rows: Floats) -> dict[str, Floats]:
    return dict(zip(names, rows.T, strict=True))


def _by_region(regions: Sequence[str], names: Sequence[str], rows: Floats) -> dict[str, dict[str, Floats]]:
    return {region: _columns(names, rows[:, index]) for index, region in enumerate(regions)}
