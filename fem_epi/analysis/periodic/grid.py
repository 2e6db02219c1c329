"""A period cut into intervals, on each of which the coefficients are held at their middle values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import Timeline, distinct

Orbit = Callable[[Floats], Floats]  # from rising times within the period to (times, sites, compartments)

_LEAST_INTERVALS = 8
_GRADING = 4.0  # the most that an interval exceeds its neighbour by
_MOST_LOCAL_SWITCHES = 64


@dataclass(frozen=True, eq=False)
class Grid:
    """The ends of a period's intervals. `follows` is False if a switch or pulse may lie inside one."""

    ends: Floats
    follows: bool

    @property
    def period(self) -> float:
        return float(self.ends[-1])

    @property
    def lengths(self) -> Floats:
        return np.diff(self.ends)

    @property
    def middles(self) -> Floats:
        return (self.ends[:-1] + self.ends[1:]) / 2

    def halved(self) -> "Grid":
        return Grid(np.sort(np.concatenate([self.ends, self.middles])), self.follows)


def first_grid(case: Case, period: float) -> Grid:
    """Returns a grid with an end at each jump and wherever a coefficient moves fast, widening from there."""
    timeline = Timeline(case.parameters, case.expressions, period)
    local = distinct(timeline.local_switches[0], period)
    few = len(local) <= _MOST_LOCAL_SWITCHES
    inner = distinct(np.concatenate([timeline.jumps, timeline.landmarks, local if few else []]), period)
    grid = Grid(np.concatenate([[0.0], inner, [period]]), few and not timeline.unsearched)
    while True:
        lengths = grid.lengths
        neighbours = np.minimum(np.roll(lengths, 1), np.roll(lengths, -1))
        long = lengths > np.minimum(_GRADING * neighbours, 1.5 * period / _LEAST_INTERVALS)
        if not long.any():
            return grid
        grid = Grid(np.sort(np.concatenate([grid.ends, grid.middles[long]])), grid.follows)
