"""From the rows of one district to the periods that are fitted: differences, gaps and sums."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.tables.times import usual_spacing as usual_spacing

SLACK = 1e-9  # times that differ by less, relatively, are one


class Period(NamedTuple):
    """`value` is what was added between `begin` and `end`; without a begin, the level at the end.

    A suppressed count lies within `margin` of `value`.
    """

    begin: float
    end: float
    value: float
    margin: float = 0.0


def reported(begins: Floats, ends: Floats, lows: Floats, highs: Floats) -> list[Period]:
    """The periods that have a value, which lies between their entries of `lows` and `highs`."""
    columns = np.array([begins, ends, (lows + highs) / 2, (highs - lows) / 2])
    return [Period(*row) for row in columns.T[~np.isnan(lows)].tolist()]


def differences(totals: list[Period]) -> list[Period]:
    """The rises of running totals. The first row is a level: all that had been counted by then."""
    found = totals[:1]
    for earlier, later in pairwise(totals):
        rise, margin = later.value - earlier.value, earlier.margin + later.margin
        low, high = max(rise - margin, 0.0), rise + margin
        found.append(Period(earlier.end, later.end, (low + high) / 2, (high - low) / 2))
    return found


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
            joined[-1] = Period(
                last.begin, period.end, last.value + period.value, last.margin + period.margin
            )
        else:
            joined.append(period)
    return joined


def thinned(periods: list[Period], every: float, until: float) -> list[Period]:
    """Levels cannot be summed, so the last of each multiple of `every` stands for it."""
    return list({_bin(period, every, until): period for period in periods}.values())


def _bin(period: Period, every: float, until: float) -> tuple[int, bool]:
    return math.ceil(period.end / every - SLACK), period.end <= until * (1 + SLACK)
