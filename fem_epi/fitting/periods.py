"""From the rows of one district to the periods that are fitted: differences, gaps and sums."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats

SLACK = 1e-9  # times that differ by less, relatively, are one


class Period(NamedTuple):
    """`value` is what was added between `begin` and `end`; without a begin, the level at the end."""

    begin: float
    end: float
    value: float


def levels(times: Floats, values: Floats) -> list[Period]:
    return [Period(math.nan, t, v) for t, v in zip(times, values, strict=True) if not math.isnan(v)]


def increments(times: Floats, values: Floats, first: float) -> list[Period]:
    """Each row counts from the one before it, even if that one is empty, and the first from `first`."""
    rows = zip([first, *times[:-1]], times, values, strict=True)
    return [Period(*row) for row in rows if not math.isnan(row[2])]


def differences(times: Floats, totals: Floats) -> list[Period]:
    """Of running totals. The first row is a level: all that had been counted by then."""
    rows = levels(times, totals)
    return [*rows[:1], *(Period(a.end, b.end, b.value - a.value) for a, b in pairwise(rows))]


def without_falls(totals: Floats) -> Floats:
    """The totals with the fewest rows emptied that leave them rising: the longest rising subsequence."""
    ends: list[int] = []  # the last row of the best sequence of each length
    before: dict[int, int | None] = {}
    for row in map(int, np.flatnonzero(~np.isnan(totals))):
        length = bisect_right(ends, totals[row], key=totals.__getitem__)
        before[row] = ends[length - 1] if length else None
        ends[length : length + 1] = [row]
    kept = np.full(len(totals), math.nan)
    last = ends[-1] if ends else None
    while last is not None:
        kept[last], last = totals[last], before[last]
    return kept


def summed(periods: list[Period], every: float, until: float) -> list[Period]:
    """Joins adjoining periods that end in the same multiple of `every`, and on the same side of `until`."""
    joined: list[Period] = []
    for period in periods:
        last = joined[-1] if joined else None
        if last and last.end == period.begin and _bin(last, every, until) == _bin(period, every, until):
            joined[-1] = Period(last.begin, period.end, last.value + period.value)
        else:
            joined.append(period)
    return joined


def thinned(periods: list[Period], every: float, until: float) -> list[Period]:
    """Levels cannot be summed, so the last of each multiple of `every` stands for it."""
    return list({_bin(period, every, until): period for period in periods}.values())


def _bin(period: Period, every: float, until: float) -> tuple[int, bool]:
    return math.ceil(period.end / every - SLACK), period.end <= until * (1 + SLACK)


def usual_spacing(times: Floats) -> float:
    """The median gap between distinct times; NaN for fewer than two."""
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else math.nan
