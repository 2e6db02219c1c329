"""Tables of head counts by district."""

import difflib
from collections.abc import Sequence

import numpy as np

from fem_epi.arrays import Floats, Mask
from fem_epi.errors import InputError
from fem_epi.tables.places import Join
from fem_epi.tables.spelling import Names, tidied
from fem_epi.tables.table import Table

_TOTALS = Names(
    ["total", "totals", "totale", "totaal", "grand total", "total general", "sum", "summe", "gesamt"]
)
_SAME_SUM = 1e-6


def district_counts(joined: Join, column: str) -> dict[str, float]:
    """The count of each district that has a row. Rows with different codes of one district add up."""
    joined = joined.keep([not total for total in _total_rows(joined, column)]).inside()
    table, counts, lines = joined.table, dict[str, float](), dict[str, int]()
    for (line, _), key, district, count in zip(
        table.rows, joined.keys, joined.districts, table.counts(column), strict=True
    ):
        assert district is not None
        place = tidied(key).lstrip("0") if joined.by_code else district
        if place in lines:
            raise InputError(
                f"{table.path}: line {line}: '{key}' is also on line {lines[place]}. Keep one row for each "
                "region: choose rows with `where` (--table-where for `fem-epi mesh`), or join by code."
            )
        counts[district], lines[place] = counts.get(district, 0.0) + float(count), line
    absent = [name for name in joined.places.regions if name not in counts]
    if joined.by_code and joined.places.codes:
        seen = Names(joined.keys)
        absent = [
            f"{name} ({code})" for code, name in joined.places.codes.items() if not seen.candidates(code)
        ]
    if absent:
        shown = ", ".join(absent[:10]) + (", ..." if len(absent) > 10 else "")
        table.warn(f"no row for {len(absent)} region(s), so their '{column}' is 0: {shown}.")
    return counts


def total_rows(table: Table, column: str, placeless: Sequence[bool], labelled: Sequence[bool]) -> list[bool]:
    """Which rows are totals: those `labelled` so, and a `placeless` one that is the sum of the others.

    A labelled total that is not the sum is warned of.
    """
    if not any(placeless):
        return list(labelled)
    try:
        numbers = table.numbers(column, blanks=True)
    except InputError:  # if the cell is in a row that matters, this is raised when that is read
        return list(labelled)
    totals = np.array(labelled)
    added = float(np.nansum(numbers[~totals]))
    for row in np.flatnonzero(totals & ~_same(numbers, added) & ~np.isnan(numbers)):
        table.warn(
            f"line {table.rows[row][0]} gives a total of {numbers[row]:,.10g}, but the other rows add up to "
            f"{added:,.10g}."
        )
    sums = np.array(placeless) & ~totals & _same(2 * numbers, added)
    return list(totals | sums if sums.sum() == 1 else totals)


def says_total(cells: Sequence[str]) -> bool:
    return any(_TOTALS.candidates(cell) for cell in cells if cell)


def _same(numbers: Floats, added: float) -> Mask:
    return np.abs(numbers - added) <= _SAME_SUM * abs(added)


def _total_rows(joined: Join, column: str) -> list[bool]:
    """A name that is near that of a district with no row is a misspelling, whatever its number."""
    absent = [tidied(name) for name in set(joined.places.districts) - set(joined.districts)]
    rows = list(zip(joined.table.rows, joined.keys, joined.districts, strict=True))
    ends = (0, len(rows) - 1)
    placeless = [
        district is None and not (at in ends and difflib.get_close_matches(tidied(key), absent))
        for at, (_, key, district) in enumerate(rows)
    ]
    labelled = [district is None and says_total(cells) for (_, cells), _, district in rows]
    found = total_rows(joined.table, column, placeless, labelled)
    return [total and (labelled[at] or at in ends) for at, total in enumerate(found)]
