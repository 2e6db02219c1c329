"""Finds a table's header among titles and sheets, and its rows among notes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fem_epi.errors import InputError, suggestion
from fem_epi.tables.dates import reads_as_date
from fem_epi.tables.sheets import Row, text_rows, workbook_rows
from fem_epi.tables.spelling import Names, is_number

_DELIMITERS = "\t;,|"
_TOP_LINES = 60  # the header is looked for among these

IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Sought:
    """What tells the header from the other rows."""

    columns: Sequence[str]
    is_header: IsHeader | None

    def among(self, readings: Mapping[str, list[Row]]) -> list[tuple[str, Row]]:
        """The rows that could be the header, each with its sheet or delimiter."""
        rows, wanted = [(name, row) for name, own in readings.items() for row in own], Names(self.columns)
        known = [(name, row) for name, row in rows if self.is_header and self.is_header(row[1])]
        return known or [
            (name, row)
            for name, row in rows
            if not self.columns or any(wanted.candidates(cell) for cell in row[1] if cell)
        ]


def from_text(text: str, sought: Sought) -> tuple[str, Row, list[Row]]:
    blank_lines = len(text) - len(text.lstrip("\n"))
    top = "\n".join(text.split("\n", blank_lines + _TOP_LINES)[: blank_lines + _TOP_LINES])
    delimiter, header = _find_header({mark: text_rows(top, mark) for mark in _DELIMITERS}, sought)
    return delimiter, header, text_rows(text, delimiter)


def from_workbook(path: Path, sought: Sought, sheet: str | None) -> tuple[Row, list[Row]]:
    sheets = workbook_rows(path, sheet)
    tops = {name: rows[:_TOP_LINES] for name, rows in sheets.items()}
    holding = list(dict.fromkeys(name for name, row in sought.among(tops) if _filled(row) > 1))
    if len(holding) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, holding))} could each be the table. "
            "Choose with `sheet` (--sheet for `fem-epi mesh`)."
        )
    name, header = _find_header(tops, sought)
    return header, sheets[name]


def _filled(row: Row) -> int:
    return sum(map(bool, row[1]))


def _find_header(readings: Mapping[str, list[Row]], sought: Sought) -> tuple[str, Row]:
    """A row that names a wanted column. A title may name one too, but is not shaped like the rows below."""
    columns = sought.columns
    if not any(readings.values()):
        raise InputError("is empty. It needs a header row, then a row for each place.")

    def merit(header: tuple[str, Row]) -> tuple[bool, bool, int]:
        reading, row = header
        below = [len(cells) for line, cells in readings[reading] if line > row[0]]
        shaped = 2 * below.count(len(row[1])) >= len(below)
        return _filled(row) > 1, shaped, _filled(row) if columns else len(row[1])

    if headers := sought.among(readings):
        return max(headers, key=merit)
    wordy = [row for rows in readings.values() for row in rows if not any(map(is_number, row[1]))]
    likely = max(wordy, key=_filled, default=(0, []))[1]
    raise InputError(
        f"no header row has a column '{columns[0]}'. {suggestion(columns[0], filter(None, likely))} "
        "Cells are separated by commas, semicolons or tabs."
    )


def rows_below(
    top: Row, rows: list[Row], delimiter: str, names: Names
) -> tuple[list[str], list[Row], list[Row]]:
    """The header's cells, the rows of data cut or padded to its length, and the notes between those."""
    header_line, header = top[0], list(top[1])
    while not header[-1]:
        header.pop()
    width = len(header)
    rows = [row for row in rows if row[0] > header_line and row[1][:width] != header]
    notes = {row[0]: row for row in rows if width > 1 and _is_note(row, names)}
    rows = [row for row in rows if row[0] not in notes]
    for line, cells in rows:
        if delimiter and any(cells[width:]):
            raise InputError(
                f"line {line} has more cells than the {width} of the header. "
                f"Put double quotes around any name or number that holds {delimiter!r}."
            )
    if not rows:
        raise InputError(f"has no rows below the header on line {header_line}. Is it the right file?")
    amid = [row for line, row in notes.items() if rows[0][0] < line < rows[-1][0]]
    return header, [(line, (cells + [""] * width)[:width]) for line, cells in rows], amid


def _is_note(row: Row, names: Names) -> bool:
    """A source line or a footnote: one cell of text, which is no region, number or date."""
    if _filled(row) != 1:
        return False
    text = max(row[1])
    return not (names.candidates(text) or is_number(text) or reads_as_date(text))
