"""Tables of head counts by district."""

import difflib
from collections.abc import Sequence

import numpy as np

from fem_epi.arrays import Floats, Mask
from fem_epi.errors import InputError
from fem_epi.tables.places import Join
from fem_epi.tables.spelling import is_total, shortlist, tidied
from fem_epi.tables.table import Table

_SAME_SUM = 1e-6


def district_counts(joined: Join, column: str) -> dict[str, float]:
    """The count of each district that has a row. Rows with different codes of one district add up."""
    counts, district = dict[str, float](), dict(zip(joined.matches, joined.districts, strict=True))
    for match, count in matched_counts(joined, column).items():
        name = district[match] or match
        counts[name] = counts.get(name, 0.0) + count
    return counts


def matched_counts(joined: Join, column: str) -> dict[str, float]:
    """The count of each known name or code that has a row."""
    joined = joined.keep([not total for total in _total_rows(joined, column)]).inside()
    table, places, lines = joined.table, joined.places, dict[str, int]()
    for (line, _), match in zip(table.rows, map(str, joined.matches), strict=True):
        if match in lines:
            raise InputError(
                f"{table.path}: line {line}: '{match}' is also on line {lines[match]}. Keep one row for each "
                "region: choose rows with `where` (--table-where for `fem-epi mesh`), or join by code."
            )
        lines[match] = line
    absent = [name for name in places.regions if name not in lines]
    if joined.by_code and places.codes:
        absent = [f"{name} ({code})" for code, name in places.codes.items() if code not in lines]
    if absent:
        table.warn(f"no row for {len(absent)} region(s), so their '{column}' is 0: {shortlist(absent)}.")
    return dict(zip(lines, table.counts(column).tolist(), strict=True))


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
    labelled = [district is None and any(map(is_total, cells)) for (_, cells), _, district in rows]
    found = total_rows(joined.table, column, placeless, labelled)
    return [total and (labelled[at] or at in ends) for at, total in enumerate(found)]
