"""CSV lines in which numbers keep full precision and users' text stays text."""

import csv
import io
from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def csv_line(cells: Iterable[object]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; None is left empty."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(map(_cell, cells))  # this ending quotes \r and \n alike
    return line.getvalue()[:-2] + "\n"


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA_STARTS) or value.lstrip().startswith("=") else value
    return repr(float(value)) if isinstance(value, float) else value


def original_text(cell: str) -> str:
    return cell.removeprefix("'")
