"""The four tables of a run: totals and incidence, in all and by region."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.output.csv_text import original_text
from fem_epi.output.folder import INCIDENCE, REGION_INCIDENCE, REGIONS, TOTALS
from fem_epi.output.record import Record, Row
from fem_epi.output.sums import with_sums
from fem_epi.output.tables import GrowingTable, read_rows, require_writable

Columns = dict[str, Floats]


class RunTables:
    """`earlier` is the summary of the run that the folder holds, if any."""

    def __init__(self, record: Record, folder: Path, earlier: dict[str, Any] | None) -> None:
        self.record, self.folder, self._regions = record, folder, record.integrals.regions
        on_record = (earlier or {}).get("checkpoint", {}).get("tables", {})
        present = [n for n in (INCIDENCE, REGION_INCIDENCE) if (folder / n).is_file()]
        self._earlier = [name for name in present if name in on_record and not (folder / name).is_symlink()]
        self._tables: dict[str, GrowingTable] = {}
        for name, header in self._headers():
            path = folder / name
            if name in (TOTALS, REGIONS, *self._earlier) or not (path.exists() or path.is_symlink()):
                self._tables[name] = GrowingTable(path, header + self._date_header(header))
            else:
                record.warnings.append(f"{path} is not a run's, so it is left alone. Move it to get ours.")
        for name in (TOTALS, REGIONS, *self._earlier):
            require_writable(folder / name)
        self._missing: list[str] = []

    def _headers(self) -> Iterator[tuple[str, list[str]]]:
        record = self.record
        yield TOTALS, ["t", *self._named(TOTALS)]
        if self._regions:
            yield REGIONS, ["t", "region", *self._named(REGIONS)]
        if record.counted:
            yield INCIDENCE, ["t", *self._named(INCIDENCE)]
        if record.counted and self._regions:
            yield REGION_INCIDENCE, ["t", "region", *self._named(REGION_INCIDENCE)]

    def _named(self, table: str, values: Sequence[object] = ()) -> dict[str, object]:
        """Returns a row of the record by its headings, led by the sums over any groups."""
        record = self.record
        names = {TOTALS: record.columns, REGIONS: record.case.compartments}.get(table, record.counted)
        return with_sums(dict(zip_longest(names, values)), record.case.groups, table not in (TOTALS, REGIONS))

    def _date_header(self, header: list[str]) -> list[str]:
        name = "date"
        while name in header:
            name += "_"
        return [name] if self.record.dated else []

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self._missing = [name for name in self._tables if name not in (TOTALS, REGIONS, *self._earlier)]
        for name, table in self._tables.items():
            if name not in self._missing:
                table.restore(checkpoint)
        if read_rows(self.folder / TOTALS, checkpoint)[0] != self._tables[TOTALS].header:
            raise InputError(
                "--resume: model.lyapunov has changed the columns of totals.csv. Use --overwrite."
            )
        if self._missing:
            self.record.warnings.append(
                f"Incidence was not counted before this run was resumed, so those rows of {self._missing[0]} "
                "are empty. Run it again with --overwrite to fill them."
            )

    def begin_afresh(self) -> None:
        for name in (REGIONS, *self._earlier):
            (self.folder / name).unlink(missing_ok=True)
        for table in self._tables.values():
            table.begin()

    def go_on(self) -> list[float]:
        """Drop what was written after the checkpoint. Returns the times that stay."""
        for name, table in self._tables.items():
            if name not in self._missing:
                table.cut_back()
                table.append([])
        times = [float(row[0]) for row in read_rows(self.folder / TOTALS, self.saved())[1:]]
        unknown = [[None] * len(self.record.counted)] * len(self._regions or [None])
        for name in self._missing:
            self._tables[name].begin()
            self._tables[name].append(row for t in times for row in self._rows(name, t, unknown))
        return times

    def add(self, row: Row) -> None:
        values = {
            TOTALS: [row.totals],
            REGIONS: row.by_region.tolist(),
            INCIDENCE: row.incidence[:1].tolist(),
            REGION_INCIDENCE: row.incidence[1:].tolist(),
        }
        for name, table in self._tables.items():
            table.append(self._rows(name, row.t, values[name]))

    def _rows(self, name: str, t: float, values: Sequence[Sequence[object]]) -> list[list[object]]:
        date = [self.record.date(t)] if self.record.dated else []
        if self.record.case.groups:
            values = [list(self._named(name, row).values()) for row in values]
        if name in (TOTALS, INCIDENCE):
            return [[t, *values[0], *date]]
        return [[t, region, *each, *date] for region, each in zip(self._regions, values, strict=True)]

    def saved(self) -> dict[str, Any]:
        """Their part of the checkpoint."""
        marks = {name: table.mark for name, table in self._tables.items()}
        waiting = {name: table.waiting for name, table in self._tables.items() if table.waiting}
        return {"tables": marks, "waiting": waiting}

    def warnings(self) -> list[str]:
        return [
            f"{table.path} was held open by another program, such as a spreadsheet, and lacks its last rows. "
            "Close it there, and run again with --resume, which adds them."
            for table in self._tables.values()
            if table.waiting
        ]


def read_whole(folder: Path, name: str, summary: dict[str, Any]) -> tuple[Floats, Columns]:
    """The times and the columns of totals.csv or incidence.csv."""
    header, *rows = _rows_without_dates(folder / name, summary) or [["t"]]
    count = summary["outputs"] if rows or name == TOTALS else 0
    times, *columns = _numbers(rows, count, len(header))
    return times, dict(zip(header[1:], columns, strict=True))


def read_by_region(folder: Path, name: str, summary: dict[str, Any]) -> dict[str, Columns]:
    header, *rows = _rows_without_dates(folder / name, summary) or [[]]
    grouped: dict[str, list[list[str]]] = {}
    for row in rows:
        if len(row) == len(header):
            grouped.setdefault(original_text(row[1]), []).append(row[2:])
    return {
        region: dict(zip(header[2:], _numbers(values, summary["outputs"], len(header) - 2), strict=True))
        for region, values in grouped.items()
    }


def _rows_without_dates(path: Path, summary: dict[str, Any]) -> list[list[str]]:
    """Empty if the run did not write the table. All but totals.csv may also have been removed."""
    checkpoint = summary["checkpoint"]
    written = summary["outputs"] and path.name in checkpoint["tables"]
    if not written or (path.name != TOTALS and not path.exists()):
        return []
    rows = read_rows(path, checkpoint)
    return [row[:-1] for row in rows] if "date" in summary else rows


def _numbers(rows: list[list[str]], count: int, width: int) -> Floats:
    cells = [[cell or "nan" for cell in row] for row in rows[:count]]
    return np.array(cells, float).reshape(count, width).T
