"""A table from a CSV file or a workbook, and its columns as texts, numbers, times or regions."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError, located
from fem_epi.files import require_file
from fem_epi.tables.dates import ORDERS, Calendar
from fem_epi.tables.headers import IsHeader, Sought, from_text, from_workbook, rows_below
from fem_epi.tables.selection import Where, matching, read_where
from fem_epi.tables.sheets import (
    MergedNumber,
    Row,
    StoredNumber,
    is_workbook,
    table_text,
)
from fem_epi.tables.spelling import Names, evident_mark, parse_numbers, parse_range
from fem_epi.tables.times import Times, Timing, read_times
from fem_epi.tables.weeks import year_and_week
from fem_epi.toml_tables import as_text
from fem_epi.words import listed

TABLE_KEYS = ("encoding", "sheet", "decimal", "dates", "where")
_BLANKS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "..", "...", ":"])
_YEAR_HEADING = re.compile(r"(?:mmwr|epi|iso)?[ _]?(?:year|a[nñ]o|anno|ann[eé]e|jahr|jaar)", re.IGNORECASE)

Column = str | int  # a name or a position


@dataclass(frozen=True)
class Table:
    """The header, and the rows below it, each as long as the header.

    Attributes:
        delimiter: between the cells; empty for a workbook.
        encoding_doubt: a sentence for errors about names, if the file's code page was not stated.
        warnings: grows as columns are read.
        unselected: the rows that `where` did not keep.
    """

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None
    dates: str | None = None
    encoding_doubt: str = ""
    warnings: list[str] = field(default_factory=list)
    unselected: Sequence[Row] = ()

    def warn(self, warning: str) -> None:
        if f"{self.path}: {warning}" not in self.warnings:
            self.warnings.append(f"{self.path}: {warning}")

    def position(self, column: Column) -> int:
        if isinstance(column, int):
            return column
        with located(self.path), _ending_with(self.encoding_doubt):
            name = Names(filter(None, self.header)).match(column, "column")
            if self.header.count(name) > 1:
                raise InputError(f"several columns are called '{name}'. Rename all but one.")
        return self.header.index(name)

    def keep(self, mask: Iterable[Any]) -> "Table":
        return replace(self, rows=[row for row, kept in zip(self.rows, mask, strict=True) if kept])

    def texts(self, column: Column) -> list[str]:
        position = self.position(column)
        return [cells[position] for _, cells in self.rows]

    def numbers(self, column: Column, *, blanks: bool = False) -> Floats:
        """With `blanks`, an empty cell or a mark such as NA is NaN."""
        cells, which = self._distinct([column])
        with located(self.path):
            return self._parsed(cells, blanks)[which[:, 0]]

    def counts(self, column: Column) -> Floats:
        self._refuse_merged([column])
        numbers, position = self.numbers(column), self.position(column)
        for line, cells in (self.rows[row] for row in np.flatnonzero(numbers < 0)):
            raise InputError(
                f"{self.path}: {self._place(line, position)}: the count {cells[position]} is negative. "
                "It must be 0 or more."
            )
        return numbers

    def ranges(self, columns: Sequence[Column], whole: bool) -> tuple[Floats, Floats]:
        """The least and the most that each report can be, (rows, columns); NaN where it is blank.

        They differ for a suppressed count. Among `whole` numbers, <5 is 0 to 4.
        """
        self._refuse_merged(columns)
        cells, which = self._distinct(columns)
        ends = np.array([parse_range(text, whole) or (np.nan, np.nan) for text in cells.values()])
        plain = np.isnan(ends[:, 0])
        hint = (
            " A suppressed count is written as its range, like <5 or 1-4, and an unknown one is left empty."
        )
        with located(self.path), _ending_with(hint, "is not a number"):
            ends[plain] = self._parsed(dict(compress(cells.items(), plain)), blanks=True)[:, None]
        return ends[which, 0], ends[which, 1]

    def times(self, column: Column, calendar: Calendar, *, period_end: bool = False) -> Floats:
        """Numbers as they are, or dates. A week or a month stands for its start, or for its end."""
        times = self.spans([column], calendar, Timing())
        return times.last if period_end else times.first

    def spans(self, columns: Sequence[Column], calendar: Calendar, timing: Timing) -> Times:
        """The time of each row, from one column or from several, such as those of the year and the week."""
        positions = [self.position(column) for column in columns]
        heading = " ".join(self.header[at] for at in positions)
        rows = self.rows
        if len(positions) > 1:
            rows = [(line, ["-".join(cells[at] for at in positions)]) for line, cells in rows]
        else:
            rows = [(line, [cells[positions[0]]]) for line, cells in rows]
        cells, which = replace(self, header=[heading], rows=rows)._distinct([0])
        if timing.weeks and calendar.start:
            self._refuse_other_years(cells.values(), heading, calendar.start.year)
        return self.times_in(cells, heading, calendar, timing)[which[:, 0]]

    def times_in(self, cells: Mapping[str, str], heading: str, calendar: Calendar, timing: Timing) -> Times:
        """Reads distinct texts, which are keyed by their place, and warns of what is in doubt."""
        with located(self.path):
            times = read_times(cells, heading, calendar, timing, self.dates, self._parsed)
        for doubt in times.doubts:
            self.warn(doubt)
        return times

    def regions(self, column: Column, known: Iterable[str]) -> list[str | None]:
        """The known name that each row means, or None."""
        names, found = Names(known), dict[str, str | None]()
        for (line, _), text in zip(self.rows, self.texts(column), strict=True):
            if text not in found:
                with located(self.path), located(f"line {line}"):
                    found[text] = names.match(text) if text and names.candidates(text) else None
        return [found[text] for text in self.texts(column)]

    def _place(self, line: int, position: int) -> str:
        return f"line {line}, column '{self.header[position]}'"

    def _distinct(self, columns: Sequence[Column]) -> tuple[dict[str, str], Indices]:
        """Each distinct text by the place of its first cell, and (rows, columns) which one a cell holds."""
        positions = [self.position(column) for column in columns]
        cells, numbers, which = dict[str, str](), dict[tuple[str, bool], int](), []
        for line, row in self.rows:
            for at in positions:
                if (key := (row[at], isinstance(row[at], StoredNumber))) not in numbers:
                    numbers[key], cells[self._place(line, at)] = len(numbers), row[at]
                which.append(numbers[key])
        return cells, np.array(which, int).reshape(len(self.rows), len(positions))

    def _parsed(self, cells: Mapping[str, str], blanks: bool = False) -> Floats:
        known = {place: float(text) for place, text in cells.items() if isinstance(text, StoredNumber)}
        if blanks:
            known |= {place: np.nan for place, text in cells.items() if is_blank(text)}
        written = {place: text for place, text in cells.items() if place not in known}
        for place in (place for place, text in written.items() if not text):
            raise InputError(f"{place} is empty. Write a number there, 0 if there are none.")
        numbers, doubts = parse_numbers(written, self.decimal, self._likely_mark())
        for doubt in doubts:
            self.warn(doubt)
        known |= zip(written, numbers, strict=True)
        return np.array([known[place] for place in cells], float)

    def _refuse_merged(self, columns: Sequence[Column]) -> None:
        for at in map(self.position, () if self.delimiter else columns):
            for line in (line for line, cells in self.rows if isinstance(cells[at], MergedNumber)):
                raise InputError(
                    f"{self.path}: {self._place(line, at)} is merged with the cell above, so it is not known "
                    "whose count it is. Give each row its own."
                )

    def _refuse_other_years(self, weeks: Iterable[str], heading: str, year: int) -> None:
        """Bare numbers of weeks are counted in the year of the start, whatever another column says."""
        if any((year_and_week(text) or (None,))[0] for text in weeks):
            return
        for at in (at for at, name in enumerate(self.header) if _YEAR_HEADING.fullmatch(name)):
            if others := sorted(set(self.texts(at)) - {str(year)}):
                raise InputError(
                    f"{self.path}: the weeks would be counted from {year}, but '{self.header[at]}' holds "
                    f'{others[0]}. Give both columns: time_column = ["{self.header[at]}", "{heading}"].'
                )

    def _likely_mark(self) -> str | None:
        """Where the decimal mark is a comma, spreadsheets separate cells by something else."""
        top = (cell for _, cells in self.rows[:200] for cell in cells if not isinstance(cell, StoredNumber))
        return evident_mark(top) or ("." if self.delimiter == "," else None)


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or holds a mark such as NA."""
    return text.lower() in _BLANKS


def table_options(entry: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Those of TABLE_KEYS that an entry of a case has, as arguments of `read_table`."""
    return {
        name: (read_where if name == "where" else as_text)(entry[name], f"{key}.{name}")
        for name in TABLE_KEYS
        if name in entry
    }


def read_table(
    path: Path,
    columns: Sequence[str],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    where: Mapping[str, Any] | None = None,
    names: Collection[str] = (),
    is_header: IsHeader | None = None,
) -> Table:
    """The table whose header holds one of `columns`, without title rows and footnotes.

    With no `columns`, the header is the first row of the table's width. `names` are those of the regions,
    and settle a legacy code page. `is_header` knows the header by its cells, and is asked before `columns`.
    """
    require_file(path)
    wanted, sought = read_where(where or {}, "where"), Sought(columns, is_header)
    with located(path):
        if dates not in (None, *ORDERS):
            raise InputError(f'`dates` is "{dates}". It must be "day-first" or "month-first".')
        if is_workbook(path):
            (header, rows), delimiter, doubt = from_workbook(path, sought, sheet), "", ""
        else:
            expected = [*names, *columns, *(value for values in wanted.values() for value in values)]
            text, doubt = table_text(path, encoding, expected)
            with _ending_with(doubt):
                delimiter, header, rows = from_text(text.lstrip("\ufeff").rstrip("\x1a\x00"), sought)
        headings, rows, notes = rows_below(header, rows, delimiter, Names(names))
        table = Table(path, headings, rows, delimiter, decimal, dates, doubt)
        if notes:
            lines = listed((f"line {line} ('{max(cells)[:30]}')" for line, cells in notes), 5)
            table.warn(f"passed over {len(notes):,} row(s) among the data that hold only one text: {lines}.")
        return _selected(table, wanted)


@contextmanager
def _ending_with(sentence: str, about: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{error}{sentence * (about in str(error))}",)
        raise


def _selected(table: Table, where: Where) -> Table:
    kept, possible = np.ones((2, len(table.rows)), bool)
    for column, wanted in where.items():
        texts = table.texts(column)
        with located("`where`"), _ending_with(table.encoding_doubt):
            matches = matching(texts, wanted, column)
        kept &= matches
        possible &= matches | np.array([not text for text in texts])
    if not kept.any():
        raise InputError("no row meets all the conditions of `where` at once. Leave one out.")
    if unsure := table.keep(possible & ~kept).rows:
        table.warn(
            f"`where` leaves out {len(unsure):,} row(s), from line {unsure[0][0]} on, only because a cell "
            "that it asks about is empty. If that stands for the cell above, fill it in."
        )
    return replace(table.keep(kept), unselected=table.keep(~kept).rows)
