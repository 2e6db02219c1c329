"""Follows the branches through some known states, and every branch that those meet."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from fem_epi.analysis.branches.constant import Constant
from fem_epi.analysis.branches.curves import FAILURES, FIRST_STEP, Lost, Step, unit
from fem_epi.analysis.branches.cycles import Cycles, Easing
from fem_epi.analysis.branches.family import Family
from fem_epi.analysis.branches.forks import Fork, Start, fork, on_face
from fem_epi.analysis.branches.reactions import Reactions
from fem_epi.analysis.branches.records import SEASONAL, Branch, End, Point, Threshold
from fem_epi.analysis.branches.steady import Steady
from fem_epi.analysis.branches.varying import Missed, Varying
from fem_epi.analysis.branches.walking import Crossing, Leg, Track, Walk
from fem_epi.analysis.equilibria.finding import find_roots
from fem_epi.analysis.equilibria.settling import Settler
from fem_epi.analysis.periodic.period import find_period
from fem_epi.arrays import Floats
from fem_epi.words import listed, rounded

MOST_BRANCHES = 24
_CHECKS = (np.arange(6) + 0.437) / 6  # places at which branches are compared, beside the swept values
_TRACE = 1e-9  # of the largest density: what a search leaves of a compartment that has died out
_SAME = 1e-5  # the relative difference below which two points are one, or each other's mirror image
_MOST_EASING = _MOST_SETTLING = 100  # steps
_MOST_SETTLED = 5_000  # sites


class Watcher:
    """Is told of a sweep's progress. These methods do nothing; a subclass shows or stores it."""

    def working(self, what: str, done: int, total: int) -> None:
        """Is called before each part of the work, when `done` of about `total` parts are finished."""

    def finished(self, branch: Branch, thresholds: list[Threshold]) -> None:
        """Is called with each branch as soon as it is whole, and with all thresholds so far."""


class Explorer:
    """Unless it follows `everything`, it switches only where a compartment invades.

    Attributes:
        forks: the bifurcations that were met, in the order of `thresholds`.
        unfollowed: for each sort of branch that was met and not followed, the values at which it starts.
    """

    def __init__(
        self, family: Family, everything: bool, watcher: Watcher, reactions: Reactions | None = None
    ) -> None:
        """Starts a search. Given the `reactions` of a diagram's line, no point gets a full verdict."""
        self.family, self.everything, self._watcher, self._shared = family, everything, watcher, reactions
        axis = family.axes[0]
        asked = [axis.place(value) for value in axis.values]
        self._marks = np.unique([*asked, *_CHECKS])
        self._asked = set(np.searchsorted(self._marks, asked).tolist())
        self._judged = set() if reactions else self._asked
        self.branches: list[Branch] = []
        self.thresholds: list[Threshold] = []
        self.forks: list[tuple[Track, Fork]] = []
        self.unfollowed: dict[str, list[float]] = defaultdict(list)
        self._known: dict[int, list[tuple[Floats, object]]] = defaultdict(list)
        self._waiting: list[tuple[bool, int, int, Fork, int]] = []
        self._order, self._largest = count(), 0.0

    @cached_property
    def reactions(self) -> Reactions:
        return self._shared or Reactions(self.family)

    @property
    def values(self) -> list[float]:
        """The swept values and a few more, at which a state is at once known to be on a branch, or not."""
        return [self.family.axes[0].value(mark) for mark in self._marks.tolist()]

    def through(self, value: float, state: Floats) -> bool:
        """Follows the branch through a steady state, by site or constant. Returns False if it is on none."""
        state, places = np.atleast_2d(state), self._places(value)
        present = self.family.closure(state.max(axis=0) > _TRACE * state.max())
        try:
            if self.family.uniform and np.ptp(state, axis=0).max() <= _TRACE * state.max():
                track: Steady = Constant(self.reactions, present, state[0], places)
            else:
                state = np.broadcast_to(state, self.family.typical.start.shape)
                track = Varying(self.family, present, state, places)
            label = self.family.label(present) + " pattern" * (self.family.uniform and not track.uniform)
            self._both_ways(track, np.append(track.gathered(state), places), label)
        except FAILURES:
            return False
        self.switch(invasions_only=True)
        return True

    def from_the_start(self) -> None:
        """Follows the pattern on which an uneven start settles, which may meet no constant state."""
        typical = self.family.typical
        if not np.ptp(typical.start, axis=0).any() or len(typical.start) > _MOST_SETTLED:
            return
        for value in (self.values[len(self._marks) // 2], self.values[1], self.values[-2]):
            problem = self.family.problem(self._places(value)).steady
            with suppress(*FAILURES):
                state = Settler(problem, range(problem.width)).run(problem.start, _MOST_SETTLING)
                if state is not None and np.ptp(state, axis=0).max() > 1e-4 * state.max():
                    self.through(value, state)

    def through_seasons(self, value: float) -> None:
        """Follows the cycles into which the seasons turn the endemic equilibria of frozen rates."""
        places = self._places(value)
        problem = self.reactions.problem(places)
        if (year := find_period(problem.case)) is None:
            return
        for t in year * np.array([0.25, 0.0, 0.5, 0.75]) + 1e-3 * year:
            roots = find_roots(problem.at(t).kinetics, problem.mean(problem.start)).roots
            endemic = [
                each.state for each in roots if (each.infection or not problem.infected) and not each.family
            ]
            for state in (each for each in endemic if each.any()):
                with suppress(*FAILURES):
                    self.reactions.watch(places, state)
                    self._both_ways(*self._eased(state, places[0], t), SEASONAL)
            if endemic:
                return

    def _places(self, value: float) -> Floats:
        gaps = np.abs(self._marks - (place := self.family.axes[0].place(value)))
        return np.array([self._marks[gaps.argmin()] if gaps.min() < 1e-12 else place])

    def _eased(self, state: Floats, place: float, t: float) -> tuple[Cycles, Floats]:
        easing, length = Easing(self.reactions, state > 0, place, t), FIRST_STEP
        x = easing.started(np.tile(np.log(state[state > 0]), (len(easing.shares), 1)), 1.0, 0.0)
        step = easing.step_at(x, unit(len(x), -1))
        for _ in range(_MOST_EASING):
            if step.x[-1] == 1:
                return Cycles(self.reactions, state > 0, 1, easing.knots), np.append(step.x[:-1], place)
            if easing.leaves(step) or not easing.room(step)[0]:
                break
            step, length = easing.advanced(easing.rebased(step), length)
        raise Lost

    def switch(self, invasions_only: bool = False) -> None:
        """Follows the branches that start at the bifurcations met so far, those off stable states first."""
        while self._waiting and not (invasions_only and self._waiting[0][0]):
            *_, met, index = heapq.heappop(self._waiting)
            if met.starts is None:
                continue
            if len(self.branches) >= MOST_BRANCHES:
                self.unfollowed[f"branches beyond the first {MOST_BRANCHES}"].append(met.threshold.value)
                continue
            starts: list[Start] = []
            with suppress(*FAILURES):
                starts = met.starts()
            self.thresholds[index] = replace(met.threshold, direction=met.directed(starts))
            if not starts:
                self.unfollowed["branches on which no first point was found"].append(met.threshold.value)
            for start in starts:
                with suppress(*FAILURES):
                    if start.near:
                        self._born(start, met.point)
                    else:
                        self._both_ways(start.track, start.step.x, start.label)

    def _walk(self, track: Track, label: str, owner: object) -> Walk:
        def is_known(point: Point, mark: int) -> bool:
            if self._owner(point, mark) is not None:
                return True
            self._known[mark].append((_signature(point), owner))
            return False

        def met(crossing: Crossing) -> Fork:
            return fork(track, crossing, walk.point(crossing.x), label)

        self._watcher.working(label, len(self.branches), len(self.branches) + len(self._waiting) + 1)
        walk = Walk(track, self._marks, self._judged, met, is_known)
        return walk

    def _owner(self, point: Point, mark: int) -> object:
        """Returns the owner of the branch that has this point already, or None."""
        own = _signature(point)
        self._largest = max(self._largest, own[:-1].max())
        slack = 1e-3 * _SAME * own[:-1].max() + 1e-13 * self._largest
        alike = (owner for each, owner in self._known[mark] if np.allclose(each, own, _SAME, slack))
        return next(alike, None)

    def _forget(self, owner: object) -> None:
        for known in self._known.values():
            known[:] = [each for each in known if each[1] is not owner]

    def _both_ways(self, track: Track, guess: Floats, label: str) -> None:
        mark = next(iter(np.flatnonzero(self._marks == guess[-1]).tolist()), None)

        def is_known(x: Floats) -> bool:
            return mark is not None and self._owner(track.point(x, 0.0, judged=False), mark) is not None

        if is_known(guess) or is_known(x := track.held(guess)):  # at a fold, `held` would fail
            return None
        step, walk = track.step_at(x, unit(len(x), -1)), self._walk(track, label, track)
        try:
            middle = walk.point(x, mark), mark
            if mark is not None:
                self._known[mark].append((_signature(middle[0]), track))
            before = vars(track).copy()  # a walk adapts the equations to where it has got
            up = walk.leg(step)
            vars(track).update(before)
            down = Leg(end=End.CLOSED) if self._end(up, track) is End.CLOSED else walk.leg(step.reversed())
        except Missed:
            self._forget(track)
            return self._both_ways(track, guess, label)
        if mark is None and any(self._repeats(leg, track) for leg in (up, down)):
            return self._forget(track)
        path = [*_kept(down)[::-1], middle, *_kept(up)]
        return self._keep(track, label, path, (down, up), (self._end(down, track), self._end(up, track)))

    def _born(self, start: Start, origin: Point) -> None:
        track, walk = start.track, self._walk(start.track, start.label, start.track)
        try:
            first, leg = walk.point(start.step.x), walk.leg(start.step)
        except Missed:
            self._forget(track)
            return self._born(start, origin)
        born = [(replace(origin, stable=first.stable), None)] * (track.kind == "steady" and track.uniform)
        path: list[tuple[Point, int | None]] = [*born, (first, None), *_kept(leg)]
        if self._repeats(leg, track) or self._retraces(track, path):
            return self._forget(track)
        return self._keep(track, start.label, path, (leg,), (End.BORN, self._end(leg, track)))

    def _end(self, leg: Leg, track: Track) -> End:
        if leg.end is End.CLOSED and leg.path and self._owner(*leg.path[-1]) is not track:  # type: ignore[arg-type]
            return End.MEETS
        return leg.end

    def _repeats(self, leg: Leg, track: Track) -> bool:
        """Whether the first mark that a leg reached was already on another branch."""
        marks = sum(mark is not None for _, mark in leg.path)
        return marks == 1 and leg.end is End.CLOSED and self._end(leg, track) is End.MEETS

    def _retraces(self, track: Track, path: list[tuple[Point, int | None]]) -> bool:
        """Whether a branch that is too short to reach a mark has the ends of another."""
        if any(mark is not None for _, mark in path):
            return False
        ends = np.array([_located(self.family, path[index][0]) for index in (0, -1)])
        others = (
            np.array([_located(self.family, b.path[i]) for i in (0, -1)])
            for b in self.branches
            if b.kind == track.kind
        )
        return any(
            np.allclose(ends, way, 0.02, 1e-3 * ends.max()) for each in others for way in (each, each[::-1])
        )

    def _keep(
        self,
        track: Track,
        label: str,
        path: list[tuple[Point, int | None]],
        legs: tuple[Leg, ...],
        ends: tuple[End, End],
    ) -> None:
        points = tuple(point for point, mark in path if mark in self._asked)
        uniform = track.uniform or all(
            np.ptp(each.state, axis=0).max() <= 1e-7 * each.state.max() for each, _ in path
        )
        self.branches.append(
            Branch(track.kind, uniform, label, points, tuple(each for each, _ in path), ends)
        )
        for met in (each for leg in legs for each in leg.found):
            invasion = isinstance(met.crossing.block, tuple)
            self.forks.append((track, met))
            self.thresholds.append(replace(met.threshold, direction=met.direction))
            if met.unfollowed and self.everything:
                self.unfollowed[met.unfollowed].append(met.threshold.value)
            if self.everything or invasion:
                rank = not invasion, met.crossing.growing, next(self._order)
                heapq.heappush(self._waiting, (*rank, met, len(self.thresholds) - 1))
        self._watcher.finished(self.branches[-1], self.thresholds)
        for last in (leg.last for leg in legs if leg.end is End.EMPTY and leg.last):
            if isinstance(track, Steady) and len(self.branches) < MOST_BRANCHES:
                with suppress(*FAILURES):
                    self._beneath(track, last)

    def _beneath(self, track: Steady, last: Step) -> None:
        """Follows the branch on which a compartment that has just died out is absent."""
        means, slopes = (track.mass @ each for each in (track.state(last.x), track.spread(last.tangent[:-1])))
        present = self.family.closure(track.present & (means + 1e-3 * slopes > 0))
        if (present != track.present).any():
            face = on_face(track, present, last.x)
            self._both_ways(
                face, np.append(face.gathered(track.state(last.x)), last.x[-1]), self.family.label(present)
            )

    def notes(self) -> Iterator[str]:
        """Yields a sentence for each thing that was met and not followed."""
        name = self.family.axes[0].name
        for what, values in self.unfollowed.items():
            places = listed((rounded(each, most=6) for each in sorted(values)), 5)
            yield f"Not followed: {what}, from {name} = {places}."
        for branch in self.branches:
            for end, point in zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True):
                if end in (End.STUCK, End.TOO_LONG):
                    yield f"The {branch.label} branch stops at {name} = {point.value:.6g}: {end.value}."


def _kept(leg: Leg) -> list[tuple[Point, int | None]]:
    """Returns a leg's path, in which a known point that ended it is no second point at its mark."""
    return [*leg.path[:-1], (leg.path[-1][0], None)] if leg.end is End.CLOSED and leg.path else leg.path


def _signature(point: Point) -> Floats:
    """Returns numbers that a point shares only with its mirror images."""
    return np.array(
        [*point.mean.values(), *point.least.values(), *point.largest.values(), point.period or 0.0]
    )


def _located(family: Family, point: Point) -> Floats:
    mean = np.array([*point.mean.values()])
    return np.r_[mean / (mean.max() or 1.0), family.axes[0].place(point.value)]
