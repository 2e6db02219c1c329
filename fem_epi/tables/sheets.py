"""The rows of cells in a CSV file or a workbook, before any is taken as the header."""

import csv
import datetime as dt
import io
import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from fem_epi.errors import InputError
from fem_epi.files import read_text, require_file
from fem_epi.tables import encodings
from fem_epi.tables.appearance import Appearance, appearances
from fem_epi.tables.spelling import Names

MOST_BYTES = 200_000_000
_MOST_CELLS = 50_000_000
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = '[\t;,|"\r\n]'
TIFF_MARKS = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")

Row = tuple[int, list[str]]  # the line number and the cells


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its decimal mark is in no doubt."""


class MergedNumber(StoredNumber):
    """A number that is merged with the cell above. It holds for both rows, but must not be counted twice."""


class StoredMonth(str):
    """A date that a workbook shows without its day, written like 2020-03. It cannot be a week."""


def is_workbook(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in _WORKBOOK_MARKS


def table_text(path: Path, encoding: str | None, names: Collection[str]) -> tuple[str, str]:
    """The text, and a sentence for errors to end with if its code page was only assumed."""
    with path.open("rb") as stream:
        data = stream.read(MOST_BYTES + 1)
    if data.startswith(TIFF_MARKS):
        raise InputError("is a GeoTIFF, not a table. Give it with --raster (`raster` in [domain]).")
    if re.search(rb"\0\0\0\0[^\0]", data[:400]) or data.startswith(b"\x1f\x8b"):
        raise InputError("is a binary file, not a table. Give a CSV, .xlsx or .ods file.")
    if len(data) > MOST_BYTES or not encodings.is_legacy(data):
        return read_text(path, MOST_BYTES), ""
    words = re.split(_SEPARATORS.encode(), data[:2_000_000])
    settled = encoding or encodings.settled_code_page(words, names)
    text = encodings.decoded(data, encoding) if encoding else data.decode(settled or "cp1252", "replace")
    doubt = (
        f" The file is not UTF-8, and was read as {settled or encodings.WESTERN}. If that garbled it, "
        f"save it as UTF-8 or {encodings.HOW_TO_STATE}."
    )
    return text.replace("\r\n", "\n").replace("\r", "\n"), "" if encoding else doubt


def table_words(path: Path) -> set[str]:
    """The cells of a table that is in Unicode, which can settle the code page of another file."""
    require_file(path)
    if is_workbook(path):
        return {cell for rows in workbook_rows(path, None).values() for _, cells in rows for cell in cells}
    text, doubt = table_text(path, None, ())
    return set() if doubt else {word.strip() for word in re.split(_SEPARATORS, text)}


def text_rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_unwrapped(cell.strip()) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not a CSV table ({error}). Check its quotes.") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _unwrapped(cell: str) -> str:
    """Spreadsheets keep the zeros of a code by saving it as ="007"."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def workbook_rows(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of the named sheet, or of each sheet that is not hidden."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _require_modest(path)
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            chosen = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            if sheet is not None:
                chosen = [Names(book.sheet_names).match(sheet, "sheet")]
            looks, found = appearances(path, chosen), {}
            for name in chosen:
                cells = book.get_sheet_by_name(name)
                looks[name].merged += cells.merged_cell_ranges or []
                found[name] = _filled_rows(cells.to_python(skip_empty_area=False), looks[name])
    except InputError:
        raise
    except (CalamineError, zipfile.BadZipFile, ParseError, KeyError, ValueError) as error:
        raise InputError(
            f"is not a workbook that can be read ({error}). Save the sheet as CSV, .xlsx or .ods."
        ) from error
    return found


def _require_modest(path: Path) -> None:
    """The reader sets memory aside for the whole rectangle that a sheet's cells span."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 5 * MOST_BYTES:
            raise InputError("is too large a workbook. Save the sheet as CSV.")
        for name in filter(lambda name: name.startswith("xl/worksheets/"), archive.namelist()):
            cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', archive.read(name))
            width = 26 ** max((len(column) for column, _ in cells), default=0)
            if width > 26 and width * int(cells[-1][1]) > 26 * _MOST_CELLS:
                raise InputError("has a stray cell far from its table. Delete it, or save the sheet as CSV.")


def _filled_rows(grid: list[list[Any]], look: Appearance) -> list[Row]:
    """A cell that is merged over several rows stands in each of them, and a date may show as its month."""
    rows = [list(map(_cell_text, values)) for values in grid]
    for row, column in look.months:
        if row < len(grid) and column < len(grid[row]) and isinstance(grid[row][column], dt.date):
            rows[row][column] = StoredMonth(rows[row][column][: len("2020-03")])
    for (top, column), (bottom, _) in look.merged:
        for cells in filter(any, rows[top + 1 : bottom + 1]):
            if column < len(cells) and not cells[column]:
                text = rows[top][column]
                cells[column] = MergedNumber(text) if isinstance(text, StoredNumber) else text
    return [(line, cells) for line, cells in enumerate(rows, start=1) if any(cells)]


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return str(value).strip()
