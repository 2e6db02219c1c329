"""Writes a run to its folder so that it can be opened, and resumed, whenever it stops.

Each output goes to the step file, the tables, the series' index and summary.json, in that order.
The summary is the checkpoint: resuming drops whatever was written after it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import SAME_TIME
from fem_epi.errors import InputError
from fem_epi.files import write_atomically
from fem_epi.output import folder as layout
from fem_epi.output.fingerprint import fingerprint, require_unchanged
from fem_epi.output.record import Record, Row
from fem_epi.output.report_files import remove_stale
from fem_epi.output.result import Result, read_state, stored_result
from fem_epi.output.series import Series, StepWriter
from fem_epi.output.tables import GrowingTable, read_rows
from fem_epi.strict_json import dumps

_EVERY_OUTPUT_UNTIL = 1000  # beyond it, rewriting the index each time would take quadratic time


class Store(Protocol):
    def begin(self) -> None: ...

    def add(self, row: Row, state: Floats) -> None: ...

    def commit(self, status: str) -> None: ...


@contextmanager
def reading_checkpoint(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder / layout.SUMMARY}: is damaged ({error!r}). Start again with --overwrite."
        ) from error


class FolderStore:
    """The folder must be locked. `whole` is the case, if the record holds only a part of it."""

    def __init__(
        self, record: Record, folder: Path, resume: bool, overwrite: bool, whole: Case | None = None
    ) -> None:
        self.record, self.folder = record, folder
        self.case = case = whole or record.case
        self._fingerprint = fingerprint(case)
        self._totals = GrowingTable(folder / layout.TOTALS)
        self._regions = GrowingTable(folder / layout.REGIONS) if record.integrals.regions else None
        self._tables = [table for table in (self._totals, self._regions) if table]
        self._series: Series | None = None
        self._committed = 0
        earlier = layout.earlier_summary(folder, len(case.require_time().outputs))
        if earlier is not None and not (resume or overwrite):
            raise InputError(
                f"{folder}: already holds results. Add --overwrite to replace them or --resume to go on "
                "with them, or choose another folder with -o."
            )
        if earlier is not None and resume and earlier.get("outputs") != 0:
            with reading_checkpoint(folder):
                self._restore(earlier)

    def _restore(self, summary: dict[str, Any]) -> None:
        case, checkpoint = self.case, summary["checkpoint"]
        require_unchanged(checkpoint["fingerprint"], self._fingerprint)
        if summary["t"] > case.require_time().end * (1 + SAME_TIME):
            raise InputError(f"time.end: the run has already reached t = {summary['t']:g}. Give a later end.")
        for table in self._tables:
            table.require(checkpoint["tables"][table.path.name])
        if read_rows(self._totals.path)[0][1:] != list(self.record.columns):
            raise InputError(
                "--resume: model.lyapunov has changed the columns of totals.csv. Use --overwrite."
            )
        if case.mesh is None:
            state = np.array([[summary["totals"][name] for name in case.compartments]], float)
        else:
            state = read_state(self.folder, summary["outputs"] - 1, case.compartments)
        self._go_on_from(summary, state.reshape(case.initial.shape))

    def _go_on_from(self, summary: dict[str, Any], state: Floats) -> None:
        self.record.restore(summary, summary["checkpoint"], state)

    def _new_series(self, times: list[float]) -> Series | None:
        mesh = self.case.mesh
        return None if mesh is None else Series(self.folder, StepWriter(self.case, mesh, self.folder), times)

    def begin(self) -> None:
        """The first change to the folder, made only once the case is known to be sound."""
        remove_stale(self.folder)
        times = []
        if self.record.outputs:
            for table in self._tables:
                table.cut_back()
            times = [float(row[0]) for row in read_rows(self._totals.path)[1:]]
        self._series = self._new_series(times)
        self.commit("interrupted")
        if not self.record.outputs:
            self._begin_afresh()
        layout.remove_steps(self.folder, first=self.record.outputs)

    def _begin_afresh(self) -> None:
        for name in (layout.SERIES, layout.REGIONS):
            (self.folder / name).unlink(missing_ok=True)
        self._totals.begin(["t", *self.record.columns])
        if self._regions:
            self._regions.begin(["t", "region", *self.record.case.compartments])

    def add(self, row: Row, state: Floats) -> None:
        if self._series:
            self._series.write_step(row.t, state)
        if self._regions:
            names = self.record.integrals.regions
            self._regions.append([row.t, n, *v] for n, v in zip(names, row.by_region.tolist(), strict=True))
        self._totals.append([[row.t, *row.totals]])
        outputs = self.record.outputs
        if outputs <= _EVERY_OUTPUT_UNTIL or outputs > 1.01 * self._committed:
            self.commit("interrupted")  # true if nothing more is ever written

    def commit(self, status: str) -> None:
        if self._series and self.record.outputs:
            self._series.write_index()
        marks = {table.path.name: table.mark for table in self._tables}
        checkpoint = {**self.record.saved(), "tables": marks, "fingerprint": self._fingerprint}
        summary = {**self.record.summary(status), "checkpoint": checkpoint}
        write_atomically(self.folder / layout.SUMMARY, dumps(summary).encode(), b"\n")
        self._committed = self.record.outputs

    def result(self) -> Result:
        return stored_result(self.folder, self.case.mesh)


class MemoryStore:
    """For a run without a folder."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self._rows: list[Row] = []
        self._states: list[Floats] = []

    def begin(self) -> None:
        pass

    def add(self, row: Row, state: Floats) -> None:
        self._rows.append(row)
        self._states.append(state)

    def commit(self, status: str) -> None:
        self._summary = self.record.summary(status)

    def result(self) -> Result:
        record, names = self.record, self.record.case.compartments
        times, totals, by_region = (np.array(column) for column in zip(*self._rows, strict=True))
        regions = {
            region: dict(zip(names, by_region[:, index].T, strict=True))
            for index, region in enumerate(record.integrals.regions)
        }
        columns = dict(zip(record.columns, totals.T, strict=True))
        return Result(times, columns, regions, self._summary, record.case.mesh, self._states.__getitem__)
