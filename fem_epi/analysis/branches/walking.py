"""Walks along one branch: its points at the swept values, and where its eigenvalues cross the axis.

Growing eigenvalues are counted, since on a symmetric domain two cross at once and no determinant would change
sign. The k-th largest real part is continuous along the branch, so a crossing is its root.
"""

from abc import abstractmethod
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fem_epi.analysis.branches.curves import FIRST_STEP, Curve, Lost, Step, interpolated
from fem_epi.analysis.branches.records import End, Point
from fem_epi.arrays import Floats

Rates = NDArray[np.complexfloating[Any, Any]]
Spectra = dict[Hashable, Rates]  # for each block of the linearisation, its rates by falling real part
OWN = "own"  # the block of the compartments that are present, in the shape that the branch has

_MOST_STEPS = 600
_ZERO = 1e-10  # of a track's `pace`: a rate that is only rounding
_TOGETHER = 1e-6  # of the pace: rates that cross as one
_AT_A_TURN = 1e-3  # the length of a step, within which a turn with no fold is taken for another branch


class Crossing(NamedTuple):
    """A rate of one `block` is imaginary at `x`.

    Attributes:
        count: how many cross together.
        above: whether they grow at larger values of the parameter; at a fold, whether no state lies there.
        turns: whether the branch folds here.
        growing: how many other rates grow here.
    """

    block: Hashable
    rate: complex
    count: int  # type: ignore[assignment]
    x: Floats
    above: bool
    turns: bool
    growing: int


class Track(Curve):
    """The equations of one branch, and what its solutions mean."""

    kind: Literal["steady", "cycle"] = "steady"
    uniform = True
    pace = 1.0  # a typical rate, beside which rounding is judged

    @abstractmethod
    def spectra(self, x: Floats) -> Spectra:
        """Returns the leading eigenvalues at x; for a cycle, the logarithms of its multipliers."""

    @abstractmethod
    def point(self, x: Floats, growth: float, judged: bool) -> Point:
        """Describes x, whose `spectra` show that `growth`; if `judged`, with the verdict of `stability`."""

    @abstractmethod
    def room(self, step: Step) -> tuple[float, End]:
        """Returns the longest step that stays on the branch, and how it ends if that is 0."""

    def rebased(self, step: Step) -> Step:
        """Adapts the equations to a step before the next is taken, and returns it in their new terms."""
        return step


@dataclass(eq=False)
class Leg:
    """What a walk in one direction met. `path` has each point with the index of its mark, if it is on one."""

    path: list[tuple[Point, int | None]] = field(default_factory=list)
    found: list[Any] = field(default_factory=list)
    end: End = End.TOO_LONG
    last: Step | None = None


class Walk:
    """Follows a track.

    Args:
        marks: the rising places in [0, 1] at which the branch must have a point.
        judged: the indices of the marks whose points get a full verdict.
        on_crossing: turns a crossing into what `Leg.found` keeps.
        is_known: whether a point at a mark has been reached before, which ends the walk.
    """

    def __init__(
        self,
        track: Track,
        marks: Floats,
        judged: Container[int | None],
        on_crossing: Callable[[Crossing], Any],
        is_known: Callable[[Point, int], bool],
    ) -> None:
        self.track, self.marks, self._on_crossing, self._is_known = track, marks, on_crossing, is_known
        self._judged = judged
        self._cached = lru_cache(maxsize=8)(lambda raw: track.spectra(np.frombuffer(raw)))

    def spectra(self, x: Floats) -> Spectra:
        return self._cached(x.tobytes())

    def point(self, x: Floats, mark: int | None = None) -> Point:
        reals = [rates[0].real for rates in self.spectra(x).values() if len(rates)]
        return self.track.point(x, max(reals, default=-np.inf), mark in self._judged)

    def leg(self, step: Step) -> Leg:
        """Walks from `step`, which is not itself among the points, to an end of the branch."""
        track, leg, length = self.track, Leg(), FIRST_STEP
        try:
            for _ in range(_MOST_STEPS):
                room, end = track.room(step)
                # A branch may also creep towards an end of the range for ever, while it grows without bound.
                if (left := track.leaves(step, 1e-4 if abs(step.tangent[-1]) < 1e-3 else 1e-7)) or room <= 0:
                    leg.end = End.RANGE if left else end
                    break
                step = track.rebased(step)
                following, length = track.advanced(step, min(length, room))
                crossings = sorted(self._crossings(step, following), key=lambda pair: pair[0])
                if _turns(step, following) and sum(each.turns for _, each in crossings) != 1:
                    if (taken := step.length(following.x - step.x)) > _AT_A_TURN:
                        length = taken / 3
                        continue
                    if not any(each.block == OWN for _, each in crossings):
                        leg.end = End.MEETS  # and goes on as its own mirror image
                        break
                if not self._record(leg, step, following, crossings):
                    leg.end = End.CLOSED
                    break
                step = following
        except Lost:
            leg.end = End.RANGE if track.leaves(step, 1e-3) else End.STUCK
            with suppress(Lost):  # the equations are singular where two branches meet
                if (
                    leg.end is End.STUCK
                    and (np.abs(self.spectra(step.x).get(OWN, [])) < 1e-6 * track.pace).any()
                ):
                    leg.end = End.MEETS
        leg.last = step
        return leg

    def _record(
        self, leg: Leg, first: Step, second: Step, crossings: Sequence[tuple[float, Crossing]]
    ) -> bool:
        """Adds all that lies after `first`, up to `second`. Returns False on reaching a known point."""
        start = first
        for crossing in (*(each for _, each in crossings), None):
            stop = second
            if crossing is not None:
                stop = Step(crossing.x, _blend(first, second, crossing), first.metric, first.bordered)
            landed = False
            for mark, x in self._on_marks(start, stop):
                leg.path.append((point := self.point(x, mark), mark))
                landed = x is stop.x
                if self._is_known(point, mark):
                    return False
            if not landed:
                leg.path.append((self.point(stop.x), None))
            if crossing is not None:
                leg.found.append(self._on_crossing(crossing))
            start = stop
        return True

    def _on_marks(self, first: Step, second: Step) -> Iterator[tuple[int, Floats]]:
        """Yields the marks that are passed after `first`, between two steps with no fold between them."""
        begin, end = first.x[-1], second.x[-1]
        side = 1 if end > begin else -1
        passed = np.flatnonzero((side * (self.marks - begin) > 0) & (side * (end - self.marks) >= 0))
        for mark in passed[::side].tolist():
            yield mark, second.x if self.marks[mark] == end else self._at(first, second, self.marks[mark])

    def _at(self, first: Step, second: Step, place: float) -> Floats:
        share = brentq(
            lambda s: interpolated(first, second, s)[-1] - place if s < 1 else second.x[-1] - place, 0, 1
        )
        guess, chord = interpolated(first, second, share), second.x - first.x
        guess[-1] = place
        with suppress(Lost):
            x = self.track.held(guess, bordered=first.bordered)
            if first.length(x - guess) < 0.1 * min(share, 1 - share) * first.length(chord) + 1e-9:
                return x
        return np.append(self.track.located(first, second, lambda x: x[-1] - place)[1][:-1], place)

    def _crossings(self, first: Step, second: Step) -> Iterator[tuple[float, Crossing]]:
        zero, before, after = _ZERO * self.track.pace, self.spectra(first.x), self.spectra(second.x)
        for block in before.keys() & after.keys():
            counts = [int((each[block].real > zero).sum()) for each in (before, after)]
            index = min(counts)
            while index < max(counts):
                found = self._crossing(first, second, block, index, counts[1] > counts[0])
                index += found[1].count if found else 1
                if found and 1e-8 < found[1].x[-1] < 1 - 1e-8:  # an end such as mu = 0 is another model
                    yield found

    def _crossing(
        self, first: Step, second: Step, block: Hashable, index: int, gained: bool
    ) -> tuple[float, Crossing] | None:
        """Locates the root of one real part. Returns None if it only jumps, which is no bifurcation."""
        pace = self.track.pace

        def rate(x: Floats) -> complex:
            rates = self.spectra(x).get(block, ())
            return rates[index] if index < len(rates) else complex(-pace)

        if abs(rate(first.x).real - rate(second.x).real) < 100 * _ZERO * pace:  # a neutral one, and rounding
            return None
        share, x = self.track.located(first, second, lambda x: rate(x).real - _ZERO * pace)
        if abs((nearest := self.marks[np.abs(self.marks - x[-1]).argmin()]) - x[-1]) < 1e-9:
            x = np.append(x[:-1], nearest)  # so that a fold on a mark has one point there
        critical, spectra = rate(x), self.spectra(x)
        turns = block == OWN and _turns(first, second) and abs(critical.imag) < _TOGETHER * pace
        if abs(critical.real) > 1e-4 * pace and not turns:
            return None
        count = int((np.abs(spectra[block][index:].real - critical.real) < _TOGETHER * pace).sum())
        growing = index + sum(
            int((rates.real > _TOGETHER * pace).sum()) for other, rates in spectra.items() if other != block
        )
        rising = (first if turns else second).tangent[-1] > 0
        return share, Crossing(
            block, critical, max(count, 1), x, rising if turns else rising == gained, turns, growing
        )


def approach(track: Track, step: Step, levels: Floats, slopes: Floats, near: float) -> float:
    """Returns the longest step that keeps `levels` positive, or 0 if one is within `near` of 0."""
    falling = slopes < 0
    gap = float((levels[falling] / -slopes[falling]).min(initial=np.inf))
    if track.leaves(step, abs(step.tangent[-1]) * 1.001 * min(gap, 1)):
        return np.inf
    return 0.85 * gap * (gap > near)


def by_real_part(rates: Any) -> Rates:
    """Sorts rates by falling real part, as `Spectra` holds them."""
    rates = np.asarray(rates, complex)
    return rates[np.argsort(-rates.real, kind="stable")]


def _turns(first: Step, second: Step) -> bool:
    slopes = first.tangent[-1], second.tangent[-1]
    return bool(slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > 1e-6)


def _blend(first: Step, second: Step, crossing: Crossing) -> Floats:
    """Estimates the tangent at a crossing between two steps."""
    share = first.length(crossing.x - first.x) / first.length(second.x - first.x)
    tangent = (1 - share) * first.tangent + share * second.tangent
    tangent[-1] *= not crossing.turns
    return tangent / first.length(tangent)
