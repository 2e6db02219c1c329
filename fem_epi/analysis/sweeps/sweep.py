"""R0, equilibria and verdicts along one parameter, and the values at which they change."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fem_epi.analysis.results import Stability
from fem_epi.analysis.sweeps.path import LENGTH, Path, swept_key
from fem_epi.analysis.sweeps.thresholds import R0_ONE, Threshold, changes, distance, signature
from fem_epi.case.case import Case
from fem_epi.errors import InputError

MOST_VALUES = 10_000
_SCAN = 41  # values looked at however few are asked for, so that two changes do not hide each other
_MOST_BISECTIONS = {False: 1_500, True: 60}  # for constant and for spatial coefficients
_WIDTH = 1e-9  # the relative width to which a change is narrowed
_BESIDE = 1e-7  # a relative distance from a located change that is surely on one side of it
_JUMP = 1e-3
# Changes this close are one: for algebra, and for a search, which loses two roots as they meet.
_TOGETHER = {True: 1e-8, False: 1e-5}
# This near to R0 = 1, algebra and a search cannot tell an endemic state from the disease-free one.
_AT_R0 = {True: 1e-7, False: 1e-4}


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        points: each value asked for, with its Stability; `samples` has all that were analysed, rising.
        thresholds: each with its `value`, `kind`, `description` and `state`, in rising order.
    """

    name: str
    points: tuple[tuple[float, Stability], ...]
    samples: tuple[tuple[float, Stability], ...]
    thresholds: tuple[Threshold, ...]
    notes: tuple[str, ...]


def sweep(case: Case, name: str, values: Iterable[float], at: float = 0.0) -> Sweep:
    """R0, the equilibria and their verdicts at each of `values`, and the thresholds between them.

    `name` is a parameter, a key such as diffusion.S, or domain.length for the size of the domain.
    Coefficients that vary in time are frozen at the time `at`, unless they are periodic.
    """
    return swept(Path(case, swept_key(case, name), at, None), name, _checked(values))


def swept(path: Path, name: str, values: list[float]) -> Sweep:
    points = tuple((value, path.at(value, k=1)) for value in values)
    spatial = any(result.spatial is not None for _, result in points)
    scan = sorted({*values, *(() if spatial else _scan(min(values), max(values), len(values)))})
    thresholds = list(_crossings_of_one(path, scan, alone=spatial or path.periodic))
    notes = [*_on_replacement(path.case, path.key), *_shared_notes(points)]
    if path.periodic:
        notes = [note for note in notes if not note.startswith("Coefficients vary in time")]
        notes.append(
            "The coefficients repeat, so the only thresholds looked for are those of the periodic R0."
        )
    else:
        finder = _Finder(path, scan, [each.value for each in thresholds if each.kind == R0_ONE], spatial)
        thresholds += finder.thresholds()
        notes += finder.notes()
    if not (spatial or path.periodic):
        _fill_in(path)
    notes.append(f"{len(scan)} values were examined. Changes that undo each other between two are missed.")
    if path.key == LENGTH:
        thresholds = [_as_size(each) for each in thresholds]
    ordered = tuple(sorted(thresholds, key=lambda threshold: threshold.value))
    return Sweep(name, points, tuple(sorted(path.known.items())), ordered, tuple(dict.fromkeys(notes)))


def _as_size(threshold: Threshold) -> Threshold:
    if threshold.kind not in (R0_ONE, "Turing", "wave"):
        return threshold
    return replace(threshold, description=f"a critical size; {threshold.description}")


def _fill_in(path: Path) -> None:
    """More samples wherever a branch bends, so that the diagram has no corners."""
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


def _checked(values: Iterable[float]) -> list[float]:
    try:
        listed = [float(value) for value in values]
    except (TypeError, ValueError):
        listed = []
    if len(set(listed)) < 2 or len(listed) > MOST_VALUES or not all(map(math.isfinite, listed)):
        raise InputError(
            f"values: give from 2 to {MOST_VALUES:,} different finite numbers, as in [0.1, 0.5]."
        )
    return listed


def _on_replacement(case: Case, key: str) -> Iterator[str]:
    name = key.removeprefix("parameters.")
    if name in case.parameters.spatial | case.parameters.temporal:
        yield f"{name} varies in space or time in the case; the sweep puts a constant in its place."


def _shared_notes(points: tuple[tuple[float, Stability], ...]) -> Iterator[str]:
    """Those that hold for most of the range."""
    for note in points[len(points) // 2][1].notes:
        if 2 * sum(note in result.notes for _, result in points) >= len(points):
            yield note


def _scan(low: float, high: float, count: int) -> list[float]:
    parts = math.ceil((_SCAN - 1) / max(count - 1, 1))
    even = np.linspace(low, high, parts * (count - 1) + 1)
    extra = even[np.arange(len(even)) % parts != 0].tolist()
    return extra + (np.geomspace(low, high, _SCAN // 2)[1:-1].tolist() if 0 < 50 * low < high else [])


def _crossings_of_one(path: Path, scan: list[float], alone: bool) -> Iterator[Threshold]:
    excess, width = [path.excess(value, alone) for value in scan], _WIDTH if alone else 1e-14
    for index, (value, here) in enumerate(zip(scan, excess, strict=True)):
        around = excess[max(index - 1, 0) : index + 2]
        if here == 0 and any(around):
            yield _at_one(path, value, rising=around[-1] > around[0])
        elif here * around[-1] < 0:
            root = float(brentq(path.excess, value, scan[index + 1], (alone,), 1e-300, width, disp=False))
            yield _jump(path, root, alone) or _at_one(path, root, rising=here < 0)


def _jump(path: Path, value: float, alone: bool) -> Threshold | None:
    """Where R0 leaps over 1 because it passes to another disease-free state, nothing bifurcates."""
    if abs(path.excess(value, alone)) < _JUMP:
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


class _Finder:
    """Narrows every change of signature by bisection, which needs no smoothness and misses no kind."""

    def __init__(self, path: Path, scan: list[float], ones: list[float], spatial: bool) -> None:
        self._path, self._scan, self._ones, self._spatial = path, scan, ones, spatial
        self._floor = 1e-4 * min(b - a for a, b in pairwise(scan))
        self._exact = all(path.at(value).complete for value in scan)
        self._left, self._gave_up = _MOST_BISECTIONS[spatial], False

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
        if self._spatial and self._ones:
            yield "R0 = 1 hides any other change between the same two values."
        if not (self._spatial or self._exact):
            yield "The equilibria come from a numerical search; there may be more."
        if self._gave_up:
            yield "The verdicts change too often to locate every change. Sweep a narrower range."

    def _intervals(self) -> Iterator[tuple[float, float]]:
        """Those of the scan, less what is already explained by R0 = 1."""
        if self._spatial:
            yield from (pair for pair in pairwise(self._scan) if not self._holds_one(*pair))
            return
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
        width = 1e-6 * size if self._spatial else max(_WIDTH * min(size, 100), 1e-14 * size)
        if high - low <= width:
            yield low, high
        elif self._left > 0:
            self._left -= 1
            yield from self._narrowed(low, middle)
            yield from self._narrowed(middle, high)
        else:
            self._gave_up = True
