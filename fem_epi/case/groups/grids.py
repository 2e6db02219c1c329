"""Contact matrices and tables of people by age, read as they are published: with or without headings."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.files import require_file
from fem_epi.tables.sheets import Row, StoredNumber, is_workbook, table_text, text_rows, workbook_rows
from fem_epi.tables.spelling import Names, evident_mark, is_number, is_total, parse_numbers

_AGE = r"(\d{1,3})(?:\.0)?"
_BAND = re.compile(
    rf"(?:aged?s?|y)?[\s_]*(?:(?:<|under|lt)[\s_]*\d+|(?:[\[(]|>=|≥|over|ge)?[\s_]*{_AGE}[\s_]*"
    r"(?:(?:[-–—_,]|to)[\s_]*(?:\d{1,3}|inf)[\])]?|\+|plus|(?:and|or)[\s_](?:over|older|more))?)"
    r"[\s_]*(?:y|yrs?|years?)?(?:[\s_](?:and|or)[\s_](?:over|older|more))?",
    re.IGNORECASE,
)
_PEOPLE = ("total", "population", "people", "value", "persons", "count", "pop")
_FEWEST_YEARS = 50  # with fewer rows, 0, 1, 2... are their numbers and not their ages


class Grid(NamedTuple):
    """A matrix with the headings of its rows and its columns, each empty if there are none."""

    values: Floats
    rows: list[str]
    columns: list[str]
    warnings: list[str]


def read_matrix(path: Path, options: Mapping[str, Any]) -> Grid:
    """Returns the square matrix in a CSV file or a workbook. `options` may hold sheet, encoding, decimal."""
    rows, delimiter = _cells(path, options)
    if len(rows) > 2 and is_total(rows[-1][1][0]):
        rows.pop()
    if len(rows[0][1]) > 2 and is_total(rows[0][1][-1]):
        rows = [(line, cells[:-1]) for line, cells in rows]
    top, width = rows[0][1], len(rows[-1][1])
    if len(top) == width - 1 and len(rows) == width:  # as R writes it, with no corner
        rows[0] = rows[0][0], (top := ["", *top])
    for line, cells in (row for row in rows if len(row[1]) != width):
        raise InputError(f"line {line} has {len(cells)} cells, but the last has {width}. Fill in the row.")
    side = [cells[0] for _, cells in rows]
    has_top, has_side = _are_headings(top, len(rows) > width), _are_headings(side, len(rows) < width)
    if len(rows) == width > 1 and (_is_corner(top[0]) or (top[1:] == side[1:] and band_starts(top[1:]))):
        has_top = has_side = True
    body = [(line, cells[has_side:]) for line, cells in rows[has_top:]]
    if len(body) != width - has_side or not body:
        raise InputError(
            f"has {len(body)} rows of {width - has_side} numbers, but a contact matrix is square. Keep one "
            "matrix, with a row for those who have the contacts, and no totals."
        )
    values, warnings = _numbers(body, delimiter, options, has_side)
    return Grid(values, side[has_top:] * has_side, top[has_side:] * has_top, warnings)


def read_people(path: Path, options: Mapping[str, Any]) -> Grid:
    """Returns a column of head counts, with the ages beside them as the headings of its rows."""
    rows, delimiter = _cells(path, options)
    header = [] if is_number(rows[0][1][-1]) and "column" not in options else rows.pop(0)[1]
    rows = [row for row in rows if not any(map(is_total, row[1]))]
    width = max((len(cells) for _, cells in rows), default=0)
    if "column" in options:
        column = header.index(Names(header).match(options["column"], "column"))
    elif 0 < width <= 2:
        column = 0 if header and header[-1].lower().startswith("age") else width - 1
    elif named := [at for word in _PEOPLE for at, head in enumerate(header) if head.lower() == word]:
        column = named[0]
    else:
        raise InputError(
            "needs a column of ages and one of people. To choose among more, write "
            'people = { table = "ages.csv", column = "2020" }.'
        )
    ages = next((at for at, head in enumerate(header) if at != column and head.lower().startswith("age")), 0)
    body = [(line, [(cells + [""] * width)[column]]) for line, cells in rows]
    if not body:
        raise InputError("has no rows of people. It needs a column of ages and one of people.")
    values, warnings = _numbers(body, delimiter, options, column)
    return Grid(values[:, 0], [cells[ages] for _, cells in rows if column != ages], [], warnings)


def band_starts(headings: Sequence[str]) -> list[float] | None:
    """Returns the age at which each band begins, from headings such as 0-4 or 75+; None for any others."""
    found = [_BAND.fullmatch(heading.strip()) for heading in headings]
    starts = [float(each[1] or 0) for each in found if each]
    if len(starts) != len(headings) or len(set(starts)) != len(starts) or len(starts) < 2:
        return None
    if not all(map(is_number, headings)):
        return starts
    steps = set(np.diff(starts))
    if min(steps) < 0 or (steps == {1} and len(starts) < _FEWEST_YEARS):
        return None
    return [start - starts[0] for start in starts] if steps == {starts[0]} else starts  # 5, 10... end bands


def _are_headings(cells: list[str], one_too_many: bool) -> bool:
    """Whether a first row or column holds words, or rising numbers that the square can spare."""
    if not any(map(is_number, cells[1:] or cells)):
        return True
    if not one_too_many or not all(cell.isdecimal() for cell in cells) or len(cells) < 4:
        return False
    steps = np.diff(list(map(int, cells)))
    return bool((steps > 0).all() and (cells[0] == "0" or (steps == int(cells[0])).all()))


def _is_corner(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in ("na", "nan")


def _cells(path: Path, options: Mapping[str, Any]) -> tuple[list[Row], str]:
    """Returns the rows without titles, notes and empty margins, and the mark between their cells."""
    require_file(path)
    if is_workbook(path):
        sheets = {name: rows for name, rows in workbook_rows(path, options.get("sheet")).items() if rows}
        if len(sheets) > 1:
            raise InputError(
                f"has several sheets. Choose one with `sheet`, as in sheet = {next(iter(sheets))!r}."
            )
        readings = {"": next(iter(sheets.values()), [])}
    else:
        text = table_text(path, options.get("encoding"), ())[0].lstrip("\ufeff").rstrip("\x1a\x00")
        text = re.sub(r"(?m)^(#|sep=).*", "", text)
        readings = {mark: text_rows(text, mark) for mark in "\t;,| "}
    # A comma may be the decimal mark and a space may part thousands, so the other marks are tried first.
    delimiter = next(
        (mark for mark, rows in readings.items() if _usual_width(rows) > 1), next(iter(readings))
    )
    rows, width = readings[delimiter], _usual_width(readings[delimiter])
    rows = [row for row in rows if not _is_note(row[1], width)]
    if not any(is_number(cell) for _, cells in rows for cell in cells):
        raise InputError("holds no table of numbers. Is it the right file?")
    used = sorted({at for _, cells in rows for at, cell in enumerate(cells) if cell})
    return [(line, [cells[at] for at in used if at < len(cells)]) for line, cells in rows], delimiter


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(sum(map(bool, cells)) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _is_note(cells: list[str], width: int) -> bool:
    filled = list(filter(None, cells))
    return (
        len(filled) < max(width - 1, min(width, 2))
        and not is_number(filled[0])
        and not _BAND.fullmatch(filled[0])
    )


def _numbers(
    rows: list[Row], delimiter: str, options: Mapping[str, Any], skipped: int
) -> tuple[Floats, list[str]]:
    cells = {
        f"line {line}, column {at}": cell for line, row in rows for at, cell in enumerate(row, skipped + 1)
    }
    for place in (place for place, cell in cells.items() if not cell):
        raise InputError(f"{place} is empty. Write a number there, 0 if there are none.")
    written = {place: cell for place, cell in cells.items() if not isinstance(cell, StoredNumber)}
    likely = evident_mark(written.values()) or ("." if delimiter == "," else None)
    numbers, warnings = parse_numbers(written, options.get("decimal"), likely)
    known = dict(zip(written, numbers, strict=True))
    values = np.array([known[place] if place in known else float(cell) for place, cell in cells.items()])
    for at in np.flatnonzero(~((values >= 0) & np.isfinite(values)))[:1]:
        raise InputError(f"{list(cells)[at]}: {values[at]:g} is negative or infinite. It must be 0 or more.")
    return values.reshape(len(rows), -1), warnings
