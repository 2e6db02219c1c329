"""A table from a CSV file or a workbook, and its columns as texts, numbers, times or regions."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError, located, suggestion
from fem_epi.files import require_file
from fem_epi.tables.dates import ORDERS, Calendar, reads_as_date
from fem_epi.tables.selection import Where, matching, read_where
from fem_epi.tables.sheets import Row, StoredNumber, is_workbook, table_text, text_rows, workbook_rows
from fem_epi.tables.spelling import Names, evident_mark, is_number, parse_numbers
from fem_epi.toml_tables import as_text

TABLE_KEYS = ("encoding", "sheet", "decimal", "dates", "where")
_DELIMITERS = "\t;,|"
_TOP_LINES = 60  # the header is looked for among these
_BLANKS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "..", "...", ":"])

Column = str | int  # a name or a position


@dataclass(frozen=True)
class Table:
    """The header, and the rows below it, each as long as the header.

    Attributes:
        delimiter: between the cells; empty for a workbook.
        encoding_doubt: a sentence for errors about names, if the file's code page was not stated.
        warnings: grows as columns are read.
    """

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None
    dates: str | None = None
    encoding_doubt: str = ""
    warnings: list[str] = field(default_factory=list)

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
        cells = self._by_place(column)
        known = {place: float(text) for place, text in cells.items() if isinstance(text, StoredNumber)}
        if blanks:
            known |= {place: np.nan for place, text in cells.items() if text.lower() in _BLANKS}
        written = {place: text for place, text in cells.items() if place not in known}
        with located(self.path):
            for place in (place for place, text in written.items() if not text):
                raise InputError(f"{place} is empty. Write a number there, 0 if there are none.")
            numbers, doubts = parse_numbers(written, self.decimal, self._likely_mark())
        for doubt in doubts:
            self.warn(doubt)
        known |= zip(written, numbers, strict=True)
        return np.array([known[place] for place in cells], float)

    def counts(self, column: Column) -> Floats:
        numbers = self.numbers(column)
        for (place, text), number in zip(self._by_place(column).items(), numbers, strict=True):
            if number < 0:
                raise InputError(f"{self.path}: {place}: the count {text} is negative. It must be 0 or more.")
        return numbers

    def times(self, column: Column, calendar: Calendar, *, period_end: bool = False) -> Floats:
        """Numbers as they are, or dates. A week or a month stands for its start, or for its end."""
        cells = self._by_place(column)
        distinct = set(cells.values())
        if 2 * sum(map(reads_as_date, distinct)) <= sum(map(is_number, distinct)) > 0:
            numbers = self.numbers(column)
            with located(self.path), located(next(iter(cells))):
                calendar.refuse_serial_dates(numbers)
            return numbers
        if "week" in self.header[self.position(column)].lower():  # where 2020-10 is not October
            cells = {place: re.sub(r"^(\d{4})[-/](\d\d?)$", r"\1-W\2", text) for place, text in cells.items()}
        with located(self.path):
            return np.array(calendar.column_times(cells, self.dates, period_end), float)

    def regions(self, column: Column, known: Iterable[str]) -> list[str | None]:
        """The known name that each row means, or None."""
        names, found = Names(known), dict[str, str | None]()
        for (line, _), text in zip(self.rows, self.texts(column), strict=True):
            if text not in found:
                with located(self.path), located(f"line {line}"):
                    found[text] = names.match(text) if text and names.candidates(text) else None
        return [found[text] for text in self.texts(column)]

    def _by_place(self, column: Column) -> dict[str, str]:
        position = self.position(column)
        name = self.header[position]
        return {f"line {line}, column '{name}'": cells[position] for line, cells in self.rows}

    def _likely_mark(self) -> str | None:
        """Where the decimal mark is a comma, spreadsheets separate cells by something else."""
        top = (cell for _, cells in self.rows[:200] for cell in cells if not isinstance(cell, StoredNumber))
        return evident_mark(top) or ("." if self.delimiter == "," else None)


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
) -> Table:
    """The table whose header holds one of `columns`, without title rows and footnotes.

    With no `columns`, the header is the first row of the table's width. `names` are those of the regions,
    and settle a legacy code page.
    """
    require_file(path)
    wanted = read_where(where or {}, "where")
    with located(path):
        if dates not in (None, *ORDERS):
            raise InputError(f'`dates` is "{dates}". It must be "day-first" or "month-first".')
        if is_workbook(path):
            (header, rows), delimiter, doubt = _from_workbook(path, columns, sheet), "", ""
        else:
            expected = [*names, *columns, *(value for values in wanted.values() for value in values)]
            text, doubt = table_text(path, encoding, expected)
            with _ending_with(doubt):
                delimiter, header, rows = _from_text(text.lstrip("\ufeff").rstrip("\x1a\x00"), columns)
        table = Table(path, *_below(header, rows, delimiter, Names(names)), delimiter, decimal, dates, doubt)
        return _selected(table, wanted)


@contextmanager
def _ending_with(sentence: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{error}{sentence}",)
        raise


def _selected(table: Table, where: Where) -> Table:
    kept = np.ones(len(table.rows), bool)
    for column, wanted in where.items():
        texts = table.texts(column)
        with located("`where`"), _ending_with(table.encoding_doubt):
            kept &= matching(texts, wanted, column)
    if not kept.any():
        raise InputError("no row meets all the conditions of `where` at once. Leave one out.")
    return table.keep(kept)


def _from_text(text: str, columns: Sequence[str]) -> tuple[str, Row, list[Row]]:
    blank_lines = len(text) - len(text.lstrip("\n"))
    top = "\n".join(text.split("\n", blank_lines + _TOP_LINES)[: blank_lines + _TOP_LINES])
    delimiter, header = _find_header({mark: text_rows(top, mark) for mark in _DELIMITERS}, columns)
    return delimiter, header, text_rows(text, delimiter)


def _from_workbook(path: Path, columns: Sequence[str], sheet: str | None) -> tuple[Row, list[Row]]:
    sheets = workbook_rows(path, sheet)
    tops = {name: rows[:_TOP_LINES] for name, rows in sheets.items()}
    holding = [
        name for name, rows in tops.items() if any(_filled(row) > 1 for row in _headers(rows, columns))
    ]
    if len(holding) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, holding))} could each be the table. "
            "Choose with `sheet` (--sheet for `fem-epi mesh`)."
        )
    name, header = _find_header(tops, columns)
    return header, sheets[name]


def _filled(row: Row) -> int:
    return sum(map(bool, row[1]))


def _headers(rows: list[Row], columns: Sequence[str]) -> list[Row]:
    wanted = Names(columns)
    return [row for row in rows if not columns or any(wanted.candidates(cell) for cell in row[1] if cell)]


def _find_header(readings: Mapping[str, list[Row]], columns: Sequence[str]) -> tuple[str, Row]:
    """A row that names a wanted column. A title may name one too, but is not shaped like the rows below."""
    if not any(readings.values()):
        raise InputError("is empty. It needs a header row, then a row for each place.")

    def merit(header: tuple[str, Row]) -> tuple[bool, bool, int]:
        reading, row = header
        below = [len(cells) for line, cells in readings[reading] if line > row[0]]
        shaped = 2 * below.count(len(row[1])) >= len(below)
        return _filled(row) > 1, shaped, _filled(row) if columns else len(row[1])

    if headers := [(reading, row) for reading, rows in readings.items() for row in _headers(rows, columns)]:
        return max(headers, key=merit)
    wordy = [row for rows in readings.values() for row in rows if not any(map(is_number, row[1]))]
    likely = max(wordy, key=_filled, default=(0, []))[1]
    raise InputError(
        f"no header row has a column '{columns[0]}'. {suggestion(columns[0], filter(None, likely))} "
        "Cells are separated by commas, semicolons or tabs."
    )


def _below(top: Row, rows: list[Row], delimiter: str, names: Names) -> tuple[list[str], list[Row]]:
    """The header's cells, and the rows of data cut or padded to its length."""
    header_line, header = top[0], list(top[1])
    while not header[-1]:
        header.pop()
    width = len(header)
    rows = [
        row
        for row in rows
        if row[0] > header_line and row[1][:width] != header and not (width > 1 and _is_note(row, names))
    ]
    for line, cells in rows:
        if delimiter and any(cells[width:]):
            raise InputError(
                f"line {line} has more cells than the {width} of the header. "
                f"Put double quotes around any name or number that holds {delimiter!r}."
            )
    if not rows:
        raise InputError(f"has no rows below the header on line {header_line}. Is it the right file?")
    return header, [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _is_note(row: Row, names: Names) -> bool:
    """A source line or a footnote: one cell of text, which is no region, number or date."""
    if _filled(row) != 1:
        return False
    text = max(row[1])
    return not (names.candidates(text) or is_number(text) or reads_as_date(text))
