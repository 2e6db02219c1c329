"""Locates the values at which R0 is 1, and at which the list of constant equilibria changes in kind."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fem_epi.analysis.branches.records import R0_ONE, Threshold
from fem_epi.analysis.sweeps.path import Path
from fem_epi.analysis.sweeps.thresholds import changes, distance, signature

_SCAN = 41  # values looked at however few are asked for, so that two changes do not hide each other
_MOST_BISECTIONS = 1_500
_WIDTH = 1e-9  # the relative width to which a change is narrowed
_BESIDE = 1e-7  # a relative distance from a located change that is surely on one side of it
_JUMP = 1e-3
# Changes this close are one: for algebra, and for a search, which loses two roots as they meet.
_TOGETHER = {True: 1e-8, False: 1e-5}
# This near to R0 = 1, algebra and a search cannot tell an endemic state from the disease-free one.
_AT_R0 = {True: 1e-7, False: 1e-4}


def further_values(low: float, high: float, count: int) -> list[float]:
    """Returns the values to look at beside `count` evenly spaced ones."""
    parts = math.ceil((_SCAN - 1) / max(count - 1, 1))
    even = np.linspace(low, high, parts * (count - 1) + 1)
    extra = even[np.arange(len(even)) % parts != 0].tolist()
    return extra + (np.geomspace(low, high, _SCAN // 2)[1:-1].tolist() if 0 < 50 * low < high else [])


def fill_in(path: Path) -> None:
    """Analyses more values wherever a branch bends, so that the diagram has no corners."""
    for _ in range(3):
        values = sorted(path.known)
        totals = [[each.densities for each in path.known[value].equilibria] for value in values]
        tallest = np.max([state for states in totals for state in states] or [np.zeros(1)], axis=0)
        steep = [
            (a + b) / 2
            for (a, here), (b, there) in pairwise(zip(values, totals, strict=True))
            if 0 < len(here) == len(there) and (np.abs(np.subtract(here, there)) > 0.04 * tallest).any()
        ]
        for value in steep[:25]:
            path.at(value)


def crossings_of_one(path: Path, scan: list[float], alone: bool) -> Iterator[Threshold]:
    """Yields the values at which R0 passes 1. If `alone`, nothing but R0 is worked out on the way."""
    excess, width = [path.excess(value, alone) for value in scan], _WIDTH if alone else 1e-14
    for index, (value, here) in enumerate(zip(scan, excess, strict=True)):
        around = excess[max(index - 1, 0) : index + 2]
        if here == 0 and any(around):
            yield _at_one(path, value, rising=around[-1] > around[0])
        elif here * around[-1] < 0:
            root = float(brentq(path.excess, value, scan[index + 1], (alone,), 1e-300, width, disp=False))
            if math.isnan(path.excess(root, alone)):  # R0 is lost there, which is no finding
                continue
            yield _jump(path, root, alone) or _at_one(path, root, rising=here < 0)


def _jump(path: Path, value: float, alone: bool) -> Threshold | None:
    """Where R0 leaps over 1 because it passes to another disease-free state, nothing bifurcates."""
    if not abs(path.excess(value, alone)) > _JUMP:
        return None
    below, above = (path.at(value + side * _BESIDE * abs(value)).disease_free for side in (-1, 1))
    if below is None or above is None or distance(below, above) < _JUMP:
        return None
    return Threshold(value, "other", "R0 jumps past 1, as it belongs to another disease-free state above it")


def _at_one(path: Path, value: float, rising: bool) -> Threshold:
    free = path.known[value].disease_free if value in path.known else None
    below, above = ("die out", "start an outbreak")[:: 1 if rising else -1]
    if path.periodic:
        below, above = ("die out", "grow")[:: 1 if rising else -1]
        return Threshold(
            value, R0_ONE, f"over the seasons a few cases {below} below it, and {above} above it"
        )
    return Threshold(
        value, R0_ONE, f"a few cases {below} below it, and {above} above it", free.state if free else None
    )


class Finder:
    """Narrows every change of signature by bisection, which needs no smoothness and misses no kind."""

    def __init__(self, path: Path, scan: list[float], ones: list[float]) -> None:
        self._path, self._scan, self._ones = path, scan, ones
        self._floor = 1e-4 * min(b - a for a, b in pairwise(scan))
        self._exact = all(path.at(value).complete for value in scan)
        self._left, self._gave_up = _MOST_BISECTIONS, False

    def thresholds(self) -> Iterator[Threshold]:
        brackets: list[tuple[float, float]] = []
        for low, high in (found for a, b in self._intervals() for found in self._narrowed(a, b)):
            if brackets and low - brackets[-1][1] <= _TOGETHER[self._exact] * self._size(low):
                low = brackets.pop()[0]
            brackets.append((low, high))
        for low, high in brackets:
            if not self._at_an_end(low, high):
                yield from changes((low + high) / 2, self._path.at(low), self._path.at(high))

    def notes(self) -> Iterator[str]:
        if not self._exact:
            yield "The equilibria come from a numerical search; there may be more."
        if self._gave_up:
            yield "The verdicts change too often to locate every change. Sweep a narrower range."

    def _intervals(self) -> Iterator[tuple[float, float]]:
        """Yields the intervals of the scan, less what is already explained by R0 = 1."""
        near = _AT_R0[self._exact]
        gaps = [(one - near * self._size(one), one + near * self._size(one)) for one in self._ones]
        edges = [edge for gap in gaps for edge in gap if self._scan[0] < edge < self._scan[-1]]
        outside = [value for value in self._scan if not any(low < value < high for low, high in gaps)]
        yield from (pair for pair in pairwise(sorted({*edges, *outside})) if not self._holds_one(*pair))

    def _at_an_end(self, low: float, high: float) -> bool:
        """An end such as mu = 0 is another model, which is no threshold."""
        (first, second), (before, last) = self._scan[:2], self._scan[-2:]
        return low - first <= _WIDTH * (second - first) or last - high <= _WIDTH * (last - before)

    def _holds_one(self, low: float, high: float) -> bool:
        return any(low <= one <= high for one in self._ones)

    def _size(self, value: float) -> float:
        return max(abs(value), self._floor)

    def _narrowed(self, low: float, high: float) -> Iterator[tuple[float, float]]:
        if signature(self._path.at(low)) == signature(self._path.at(high)):
            return
        middle, size = (low + high) / 2, self._size(low)
        width = max(_WIDTH * min(size, 100), 1e-14 * size)
        if high - low <= width:
            yield low, high
        elif self._left > 0:
            self._left -= 1
            yield from self._narrowed(low, middle)
            yield from self._narrowed(middle, high)
        else:
            self._gave_up = True
