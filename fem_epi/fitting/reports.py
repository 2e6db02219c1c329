"""A table of any layout as a list of reports, each with its place, its time and its value."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from itertools import compress
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.errors import InputError
from fem_epi.fitting.grouping import means_unknown
from fem_epi.fitting.noise import NORMAL
from fem_epi.fitting.notes import MOST_LISTED, Notes
from fem_epi.fitting.rows import WHOLE
from fem_epi.fitting.source import Source
from fem_epi.tables.dates import Calendar, reads_as_date
from fem_epi.tables.places import Places, join
from fem_epi.tables.spelling import is_number, is_total, tidied, unmatched
from fem_epi.tables.table import Table, read_table
from fem_epi.tables.times import Times
from fem_epi.tables.weeks import year_and_week
from fem_epi.words import listed

_ENOUGH_FOR_IDS = 20  # rows, among which a column that never repeats is one of identifiers


@dataclass(frozen=True, eq=False)
class Reports:
    """Each array has an entry for each cell that reports a value.

    Attributes:
        row: its row of the table.
        region: the index of its region, or WHOLE.
        district: numbers the names or codes. A region has several if it took in districts too small to mesh.
        time: that of its date, or of the start of its week or month.
        low, high: its value, or the range of a suppressed one. NaN if the cell is blank.
    """

    row: Indices
    region: Indices
    district: Indices
    time: Floats
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: Any) -> "Reports":
        return Reports(*(getattr(self, each.name)[chosen] for each in fields(self)))


def numbered(labels: Iterable[Hashable]) -> Indices:
    """Gives equal labels one number, from 0 in the order in which they come."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels], int)


class Sheet:
    """A source's table, without the rows that cannot be used.

    Attributes:
        times: of each report, with what is known of how they are written.
        regions: the indices of those that the table speaks for, or WHOLE.
        values: the positions of the columns that hold the values.
    """

    def __init__(self, source: Source, calendar: Calendar, places: Places, notes: Notes) -> None:
        self._source, self._calendar, self._places, self._notes = source, calendar, places, notes
        self._is_wide = not source.time_columns
        self.table = self._read()
        self.values = (
            self._headings() if self._is_wide else [*map(self.table.position, filter(None, [source.column]))]
        )
        self._drop_timeless()
        self._drop_repeats()
        self.regions = [WHOLE]
        region, district = self._locate() if source.by_place else np.full((2, len(self.table.rows)), WHOLE)
        row, self.times, low, high = self._cells(self.table)
        self.reports = Reports(row, region[row], district[row], self.times.first, low, high)

    def labels(self, columns: Iterable[str | int]) -> list[tuple[str, ...]]:
        """The cells that each row has in some columns."""
        positions = [self.table.position(column) for column in columns]
        return [tuple(cells[at] for at in positions) for _, cells in self.table.rows]

    def _read(self) -> Table:
        source = self._source
        columns = [source.column] if source.column else [*source.time_columns[-1:], *source.labels]
        if self._is_wide:
            columns += self._place_columns()
        is_header = (lambda cells: sum(map(self._is_time, cells)) > 1) if self._is_wide else None
        return read_table(
            source.path, columns, names=self._places.names, is_header=is_header, **source.options
        )

    def _place_columns(self) -> list[str]:
        by_place = self._source.by_place
        return [by_place["name_column"]] if "name_column" in by_place else list(by_place.get("id_column", ()))

    def _is_time(self, heading: str) -> bool:
        """Whether it is a date, or a week with its year. A bare number could as well be a count."""
        text = _bare(heading)
        week = year_and_week(text)
        return reads_as_date(text) or bool(week and week[0])

    def _headings(self) -> list[int]:
        """The columns of a wide table whose headings are times."""
        header, texts = self.table.header, list(map(_bare, self.table.header))
        found = [at for at, text in enumerate(texts) if self._is_time(text)] or [
            at
            for at, text in enumerate(texts)
            if is_number(text) or (self._source.timing.weeks and year_and_week(text))
        ]
        if len(found) < 2:
            raise InputError(
                f"{self.table.path}: time_column and column are missing, and the headings are no dates, as "
                'those of a wide table are. Add them, as in time_column = "date" and column = "cases".'
            )
        for text in (text for text, count in Counter(texts[at] for at in found).items() if count > 1):
            raise InputError(f"{self.table.path}: several columns are headed '{text}'. Keep one.")
        named = {*map(self.table.position, [*self._place_columns(), *self._source.labels]), *found}
        strays = [at for at, text in enumerate(texts) if at > found[0] or re.search(r"\d\D+\d", text)]
        if others := [f"'{header[at]}'" for at in strays if at not in named]:
            self._notes.add(
                f"{len(others):,} column(s) are headed by no time, and are left out: {listed(others)}."
            )
        return found

    def _drop_timeless(self) -> None:
        """A table may end in its total, and a line list has cases whose date is not known."""
        for column in self._source.time_columns:
            texts = self.table.texts(column)
            unusable = {
                text
                for text in set(texts)
                if is_total(text) or (self._source.line_list and means_unknown(text))
            }
            if unusable and unusable != set(texts):
                what = "have no time" if self._source.line_list else "are totals over time"
                self._drop(np.array([text in unusable for text in texts]), f"row(s) {what}, and are left out")

    def _drop_repeats(self) -> None:
        """Two equal rows may be two unnamed places, but not if their times have no other rows."""
        source, rows = self._source, self.table.rows
        first = {tuple(cells): line for line, cells in reversed(rows)}
        repeats = np.array([first[tuple(cells)] != line for line, cells in rows])
        if not repeats.any():
            return
        if source.line_list:
            times = set(map(self.table.position, source.time_columns))
            others = (self.table.texts(at) for at in range(len(self.table.header)) if at not in times)
            if len(first) >= _ENOUGH_FOR_IDS and any(len(set(texts)) == len(first) for texts in others):
                self._notes.add(
                    f"{repeats.sum():,} row(s) repeat an earlier one, identifier and all, from line "
                    f"{rows[repeats.argmax()][0]} on. Each is counted as a case; delete those that are none."
                )
            return
        keys = list(compress(self.labels([*source.time_columns, *source.labels]), ~repeats))
        if source.by_place or len(set(keys)) == len(keys):
            mend = "" if self._is_wide else " If each row is one case, add line_list = true."
            self._drop(repeats, "row(s) repeat an earlier one, and are counted once", mend)

    def _drop(self, rows: Mask, what: str, mend: str = "") -> None:
        lines = listed((f"line {line}" for line, _ in self.table.keep(rows).rows), MOST_LISTED)
        self._notes.add(f"{rows.sum():,} {what}: {lines}.{mend}")
        self.table = self.table.keep(~rows)

    def _locate(self) -> tuple[Indices, Indices]:
        """The region and the district of each row, once the rows for none are left out."""
        places, joined = self._places, join(self.table, self._places, **self._source.by_place)
        numbers = {name: index for index, name in enumerate(places.regions)}
        numbers |= {name: numbers[host] for name, host in places.dropped.items()}
        known = np.array([district in numbers for district in joined.districts])
        strangers = [] if joined.by_code else [tidied(key) for key in set(compress(joined.keys, ~known))]
        if not known.all():
            listing = unmatched(compress(joined.keys, ~known), places.districts)
            if not known.any():
                raise InputError(f"{self.table.path}: no row names a region of the mesh: {listing}.")
            self._notes.add(
                f"{(~known).sum():,} rows are for no region of the mesh, and are left out"
                f"{self._share(~known)}: {listing}."
            )
            joined = joined.keep(known.tolist())
        districts, self.table = list(map(str, joined.districts)), joined.table
        region = np.array([numbers[name] for name in districts])
        self.regions = sorted(set(region.tolist()))
        if self._source.zeros and len(self.regions) < len(places.regions) and not self._chooses_places():
            silent = [name for name in places.regions if numbers[name] not in self.regions]
            # The rows of a district that is misspelt were left out, so it did not have none.
            if silent := [
                name for name in silent if not get_close_matches(tidied(name), strangers, cutoff=0.7)
            ]:
                self._notes.add(f"{len(silent):,} region(s) have no row, so they had none: {listed(silent)}.")
            self.regions = sorted([*self.regions, *(numbers[name] for name in silent)])
        self._note_absent(set(districts), numbers)
        return region, numbered(joined.matches)

    def _note_absent(self, present: set[str], numbers: dict[str, int]) -> None:
        places = self._places
        if absent := sorted(name for name in places.regions if numbers[name] not in self.regions):
            self._notes.add(f"no rows for {listed(absent, MOST_LISTED)} ({len(absent):,} in all).")
        if moved := [f"{name} in {host}" for name, host in places.dropped.items() if name in present]:
            self._notes.add(
                f"{len(moved):,} district(s) are too small for the mesh, so their reports count where their "
                f"people do: {listed(moved, MOST_LISTED)}."
            )
        reporting = {numbers[name] for name in present}
        partial = [name for name in places.districts if name not in present and numbers[name] in reporting]
        if partial and not self._source.zeros:
            self._notes.add(
                f"{len(partial):,} district(s) have no rows, but share a region of the mesh with one that "
                f"has, whose reports then stand for the people of both: {listed(partial, MOST_LISTED)}."
            )

    def _chooses_places(self) -> bool:
        """Whether `where` leaves out districts as such, which then are not ones that had no cases."""
        if not self.table.unselected:
            return False
        whole = replace(self.table, rows=[*self.table.rows, *self.table.unselected])
        districts, kept = join(whole, self._places, **self._source.by_place).districts, len(self.table.rows)
        for column in self._source.options["where"]:
            texts = whole.texts(column)
            pairs = {(district, text) for district, text in zip(districts, texts, strict=True) if district}
            if len(pairs) == len(dict(pairs)) and {text for _, text in pairs} - set(texts[:kept]):
                return True
        return False

    def _share(self, rows: Mask) -> str:
        """Words for how much some rows hold, if they can be read."""
        with suppress(InputError):
            row, times, low, _ = self._cells(replace(self.table, warnings=[]))
            values = np.abs(np.nan_to_num(low))
            if self._source.cumulative:
                values = values * (times.first == times.first.max())
            held = values[rows[row]].sum()
            share = held / (values.sum() or 1.0)
            return f" with {share:.1%} of the table's '{self._source.name}' ({held:,.10g})"
        return ""

    def _cells(self, table: Table) -> tuple[Indices, Times, Floats, Floats]:
        """The row, the time and the range of each report."""
        source, rows = self._source, np.arange(len(table.rows))
        ones = np.ones((len(rows), 1))
        low, high = table.ranges(self.values, whole=source.noise != NORMAL) if self.values else (ones, ones)
        if not self._is_wide:
            return (
                rows,
                table.spans(source.time_columns, self._calendar, source.timing),
                low[:, 0],
                high[:, 0],
            )
        headings = {f"the heading of column {at + 1}": _bare(table.header[at]) for at in self.values}
        times = table.times_in(headings, "", self._calendar, source.timing)
        # An empty cell of a wide table is what a missing row is in a long one.
        given = np.array([[bool(cells[at]) for at in self.values] for _, cells in table.rows])
        if source.zeros and not source.cumulative:
            low[~given] = high[~given] = 0.0
        given |= not (source.zeros and source.cumulative)
        row, column = np.nonzero(given)
        return row, times[column], low[given], high[given]


def _bare(heading: str) -> str:
    """Without the X that R puts before a heading which begins with a digit."""
    return re.sub(r"^X(?=\d)", "", heading)
