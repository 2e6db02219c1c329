"""Tables of head counts, as spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fem_epi.errors import InputError, located, suggestion
from fem_epi.files import read_text, require_file
from fem_epi.tables.spelling import Names, evident_mark, parse_number, parse_numbers

_MOST_BYTES = 200_000_000
_DELIMITERS = "\t;,|"
_TOP_LINES = 60  # the header is looked for among these
_TOTALS = Names(
    ["total", "totals", "totale", "totaal", "grand total", "total general", "sum", "summe", "gesamt"]
)
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # the line number and the cells


@dataclass(frozen=True)
class Table:
    """The header, and the rows below it that are not empty, each as long as the header."""

    header: list[str]
    rows: list[Row]
    delimiter: str

    def position(self, column: str) -> int:
        name = Names(filter(None, self.header)).match(column, "column")
        if self.header.count(name) > 1:
            raise InputError(f"several columns are called '{name}'. Rename all but one.")
        return self.header.index(name)

    def counts(self, position: int, decimal: str | None) -> tuple[list[float], list[str]]:
        """The numbers in a column, and a warning if they leave the decimal mark in some doubt."""
        column = self.header[position]
        texts = {f"line {line}, column '{column}'": cells[position] for line, cells in self.rows}
        for place, text in texts.items():
            if not text:
                raise InputError(f"{place} is empty. Write a number there, 0 if there are none.")
        # Where the decimal mark is a comma, spreadsheets separate cells by something else.
        likely = evident_mark(cell for _, cells in self.rows[:200] for cell in cells)
        numbers, warnings = parse_numbers(texts, decimal, likely or ("." if self.delimiter == "," else None))
        for (place, text), number in zip(texts.items(), numbers, strict=True):
            if number < 0:
                raise InputError(f"{place}: the count {text} is negative. It must be 0 or more.")
        return numbers, warnings


def match_name(name: str, known: Iterable[str]) -> str:
    """The known region that `name` means, whatever its case, spaces and accents."""
    return Names(known).match(name)


def read_counts(
    path: Path,
    column: str,
    regions: Sequence[str],
    *,
    name_column: str | None = None,
    decimal: str | None = None,
) -> tuple[dict[str, float], list[str]]:
    """The count of each region that the table lists, under the region's own name, and any warnings."""
    table = read_table(path, [column])
    with located(path):
        if not regions:
            raise InputError("gives counts by region, but the mesh has no named regions. Use one that has.")
        known, counted = Names(regions), table.position(column)
        named = _name_position(table, known, counted) if name_column is None else table.position(name_column)
        table = replace(
            table, rows=[row for row in table.rows if not _is_note(row[1], named, counted, known)]
        )
        numbers, doubts = table.counts(counted, decimal)
        counts, mismatches = _by_region(table, named, numbers, known)
    warnings = doubts + mismatches
    if absent := [name for name in regions if name not in counts]:
        listed = ", ".join(absent[:10]) + (", ..." if len(absent) > 10 else "")
        warnings.append(f"no row for {len(absent)} region(s), so their '{column}' is 0: {listed}.")
    return counts, [f"{path}: {warning}" for warning in warnings]


def read_table(path: Path, columns: Sequence[str]) -> Table:
    """The table whose header holds one of `columns`, under any title rows."""
    require_file(path)
    with path.open("rb") as stream:
        if stream.read(4) in _WORKBOOK_MARKS:
            raise InputError(f"{path}: is a workbook or an archive, not a text table. Save the sheet as CSV.")
    text = read_text(path, _MOST_BYTES).lstrip("\ufeff").rstrip("\x1a\x00")
    with located(path):
        delimiter, (header_line, header) = _find_header(text, columns)
        while not header[-1]:
            header.pop()
        rows = [
            row for row in _rows(text, delimiter) if row[0] > header_line and row[1][: len(header)] != header
        ]
        for line, cells in rows:
            if any(cells[len(header) :]):
                raise InputError(
                    f"line {line} has more cells than the {len(header)} of the header. "
                    f"Put double quotes around any name or number that holds {delimiter!r}."
                )
        if not rows:
            raise InputError(f"has no rows below the header on line {header_line}. Is it the right file?")
    padded = [(line, (cells + [""] * len(header))[: len(header)]) for line, cells in rows]
    return Table(header, padded, delimiter)


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not a CSV table ({error}). Check its quotes.") from error
    return [
        (line, [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]) for line, cells in rows if any(cells)
    ]


def _find_header(text: str, columns: Sequence[str]) -> tuple[str, Row]:
    """A row that names a wanted column. A title may name one too, but is not shaped like the rows below."""
    top = "\n".join(text.lstrip("\n").split("\n", _TOP_LINES)[:_TOP_LINES])
    top = "\n" * (len(text) - len(text.lstrip("\n"))) + top
    wanted = Names(columns)
    rows = [(delimiter, row) for delimiter in _DELIMITERS for row in _rows(top, delimiter)]
    if not rows:
        raise InputError("is empty. It needs a header row, then a row for each place.")
    headers = [(mark, row) for mark, row in rows if any(wanted.candidates(cell) for cell in row[1] if cell)]

    def merit(header: tuple[str, Row]) -> tuple[bool, bool, int]:
        delimiter, (line, names) = header
        below = [len(cells) for mark, (later, cells) in rows if mark == delimiter and later > line]
        filled = sum(map(bool, names))
        return filled > 1, 2 * below.count(len(names)) >= len(below), filled

    if headers:
        return max(headers, key=merit)
    wordy = [cells for _, (_, cells) in rows if all(parse_number(cell, ".") is None for cell in cells)]
    likely = max(wordy, key=lambda cells: sum(map(bool, cells)), default=[])
    raise InputError(
        f"no header row has a column '{columns[0]}'. {suggestion(columns[0], filter(None, likely))} "
        "Cells are separated by commas, semicolons or tabs."
    )


def _name_position(table: Table, known: Names, counted: int) -> int:
    """The column that names the most regions."""
    found = {
        at: [tuple(known.candidates(cells[at])) if cells[at] else () for _, cells in table.rows]
        for at in range(len(table.header))
        if at != counted
    }
    if not found:
        raise InputError("has only one column. It needs the names of the regions beside their counts.")
    scores = {at: len(set(names) - {()}) for at, names in found.items()}
    best = [at for at in found if scores[at] == max(scores.values())]
    if not scores[best[0]]:  # let the error be about a column of words
        return next((at for at in best if parse_number(table.rows[0][1][at], ".") is None), best[0])
    if rivals := [at for at in best if found[at] != found[best[0]]]:
        raise InputError(
            f"the columns '{table.header[best[0]]}' and '{table.header[rivals[0]]}' could both name the "
            "regions. Choose with `name_column` (--name-column for `fem-epi mesh`), or delete one."
        )
    return best[0]


def _is_note(cells: list[str], named: int, counted: int, known: Names) -> bool:
    """A source line or a footnote: one cell of text, which is not the name of a region."""
    return not cells[counted] and sum(map(bool, cells)) == 1 and not known.candidates(cells[named])


def _by_region(
    table: Table, named: int, numbers: list[float], known: Names
) -> tuple[dict[str, float], list[str]]:
    counts: dict[str, float] = {}
    lines: dict[str, int] = {}
    totals = []
    for (line, cells), number in zip(table.rows, numbers, strict=True):
        if not known.candidates(cells[named]) and any(_TOTALS.candidates(cell) for cell in cells if cell):
            totals.append((line, number))
            continue
        with located(f"line {line}"):
            name = known.match(cells[named])
            if name in counts:
                raise InputError(f"'{name}' is also on line {lines[name]}. Keep one row for each region.")
        counts[name], lines[name] = number, line
    if not counts:
        raise InputError("has no row for any region. Is it the right file?")
    added = math.fsum(counts.values())
    return counts, [
        f"line {line} gives a total of {total:,.10g}, but the regions add up to {added:,.10g}."
        for line, total in totals
        if not math.isclose(total, added, rel_tol=1e-6)
    ]
