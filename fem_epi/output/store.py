"""Writes a run to its folder so that it can be opened, and resumed, whenever it stops.

Each output goes to the step file, the tables, the series' index, the history and summary.json, in that order.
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
from fem_epi.domain.sites import Sites
from fem_epi.errors import InputError
from fem_epi.fem.couplings.history import STATES
from fem_epi.files import write_atomically
from fem_epi.model.expressions import names_in
from fem_epi.output import folder as layout
from fem_epi.output.begun_with import outline_digest
from fem_epi.output.fingerprint import fingerprint, model_items, require_unchanged
from fem_epi.output.history import read_history, remove_other_histories, write_history
from fem_epi.output.record import Record, Row
from fem_epi.output.report_files import remove_stale
from fem_epi.output.result import Result
from fem_epi.output.run_tables import RunTables
from fem_epi.output.series import Series, StepWriter
from fem_epi.output.stored import read_state, start_digest, starts, stored_result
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
        # The checkpoint's account of how the run began, and of the format that it was first stored in.
        self._origin: dict[str, Any] = {
            "first_format": layout.FORMAT,
            "outline": outline_digest(case),
            "starts": [],
        }
        self._series: Series | None = None
        self._committed = 0
        earlier = layout.earlier_summary(folder, len(case.require_time().outputs))
        if earlier is not None and not (resume or overwrite):
            raise InputError(
                f"{folder}: already holds results. Add --overwrite to replace them or --resume to go on "
                "with them, or choose another folder with -o."
            )
        with reading_checkpoint(folder):
            self._tables = RunTables(record, folder, earlier)
            if earlier is not None and resume and earlier.get("outputs") != 0:
                self._restore(earlier)
        self._origin["starts"].append(start_digest(self._fingerprint, record.fixed["case"], self._committed))

    def _restore(self, summary: dict[str, Any]) -> None:
        case, checkpoint = self.case, summary["checkpoint"]
        # An earlier version's fingerprint lacks some keys of the model, but its summary has them all.
        require_unchanged(
            model_items(summary["case"]["model"]) | checkpoint["fingerprint"], self._fingerprint
        )
        if summary["t"] > case.require_time().end * (1 + SAME_TIME):
            raise InputError(f"time.end: the run has already reached t = {summary['t']:g}. Give a later end.")
        self._tables.restore(checkpoint)
        self._origin |= {"first_format": checkpoint.get("first_format", 1), "starts": starts(summary)}
        self._committed = summary["outputs"]
        if case.mesh is None:
            state = np.array([[summary["totals"][name] for name in case.compartments]], float)
        else:
            state = read_state(self.folder, summary["outputs"] - 1, case.compartments, case.mesh.sites)
        memory = read_history(self.folder, summary["outputs"], checkpoint.get("history", []))
        if case.sites is not None and not case.sites.are_nodes and summary["format"] < 3:
            memory = _from_border_means(memory, case.sites)
            if _differs_across_borders(case, case.sites):
                checkpoint["warnings"].append(
                    f"Up to t = {summary['t']:g} this run gave each border the mean of its districts, so "
                    "small districts were mixed with their neighbours. Start again with --overwrite."
                )
        self._go_on_from(summary, state.reshape(case.start.shape), memory)

    def _go_on_from(self, summary: dict[str, Any], state: Floats, memory: dict[str, Floats]) -> None:
        self.record.restore(summary, summary["checkpoint"], state)
        self.record.latest.memory = memory

    def _new_series(self, times: list[float]) -> Series | None:
        mesh = self.case.mesh
        return None if mesh is None else Series(self.folder, StepWriter(self.case, mesh, self.folder), times)

    def begin(self) -> None:
        """The first change to the folder, made only once the case is known to be sound."""
        remove_stale(self.folder)
        self._series = self._new_series(self._tables.go_on() if self.record.outputs else [])
        self.commit("interrupted")
        if not self.record.outputs:
            (self.folder / layout.SERIES).unlink(missing_ok=True)
            self._tables.begin_afresh()
        layout.remove_steps(self.folder, first=self.record.outputs)

    def add(self, row: Row, state: Floats) -> None:
        if self._series:
            self._series.write_step(row.t, state)
        self._tables.add(row)
        outputs = self.record.outputs
        if outputs <= _EVERY_OUTPUT_UNTIL or outputs > 1.01 * self._committed:
            self.commit("interrupted")  # true if nothing more is ever written

    def commit(self, status: str) -> None:
        if self._series and self.record.outputs:
            self._series.write_index()
        summary = self.record.summary(status)
        summary["warnings"] += self._tables.warnings()
        saved = self.record.saved() | self._tables.saved() | self._origin
        summary["checkpoint"] = {**saved, "fingerprint": self._fingerprint}
        if self.record.outputs != self._committed:
            write_history(self.folder, self.record.outputs, self.record.latest.memory)
        write_atomically(self.folder / layout.SUMMARY, dumps(summary).encode(), b"\n")
        remove_other_histories(self.folder, self.record.outputs)
        self._committed = self.record.outputs

    def result(self) -> Result:
        return stored_result(self.folder, self.case.mesh)


def _from_border_means(memory: dict[str, Floats], sites: Sites) -> dict[str, Floats]:
    """The past that delays reach, from before format 3, when it was by node."""
    return {name: values[..., sites.nodes] if name == STATES else values for name, values in memory.items()}


def _differs_across_borders(case: Case, sites: Sites) -> bool:
    """Whether anything in the case may tell the sides of a border apart."""
    by_region = any(coupling.regions for coupling in case.couplings)
    uneven = not np.allclose(sites.from_nodes(case.initial), case.start, rtol=1e-9, atol=0)
    return by_region or uneven or not names_in(*case.expressions).isdisjoint(case.parameters.regional)
