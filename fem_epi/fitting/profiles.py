"""Likelihood profiles: how much worse the best fit is when one unknown is held away from its estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.noise import NORMAL, SIZES, Group, Noise
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate, Scoring
from fem_epi.fitting.search import enough_for
from fem_epi.fitting.unknowns import Unknowns

_MOST_POINTS = 20  # on each side
_FARTHEST = math.log(1000)  # beyond the estimate and the start; a profile still flat there has no end
_PROGRESS = 0.02  # the least share by which a guess must shorten the bracket
_STEEPEST = 5.0  # how fast the others may be guessed to follow

# The best fit with the coordinate held at a value, from a nearby one, and its cost; None if the case fails.
Refit = Callable[[float, Estimate], tuple[Estimate, float] | None]


@dataclass(frozen=True)
class Aim:
    """Where a profile ends, and how closely it is followed.

    Attributes:
        cutoff: the value of √(2·drop) at the interval's ends.
        near: how near to that the last point must come.
        first: the distance of the first point, in standard errors.
        enough: the gain in log-likelihood at which a refit stops.
    """

    cutoff: float
    near: float
    first: float
    enough: float


TEXTBOOK = Aim(Z95, near=0.02, first=1.0, enough=1e-4)  # good to four digits, and with points to draw


def ends_only(curvature: Curvature) -> Aim:
    """Two digits of an interval's width. Where the likelihood is quadratic, the first point is the last."""
    return Aim(curvature.cutoff, near=0.1, first=curvature.cutoff, enough=5e-3)


@dataclass(frozen=True, eq=False)
class Profile:
    """In a point's coordinates. `drops` are of the log-likelihood, with the priors if there are any.

    `ends` are the points at the interval's ends, or the farthest that were tried where it has none.
    `lowest` is the best fit that was met.
    """

    places: list[float]
    drops: list[float]
    interval: tuple[float, float]
    ends: Floats
    lowest: Estimate
    reliable: bool


@dataclass(frozen=True, eq=False)
class Profiler:
    problem: Problem
    best: Estimate
    curvature: Curvature
    aim: Aim

    def of_unknown(self, index: int) -> Profile:
        unknowns = self.problem.unknowns
        return self.of_combination(np.eye(len(unknowns))[index], unknowns.logarithmic[index])

    def of_combination(self, weights: Floats, logarithmic: bool = True) -> Profile:
        """Of weights·point."""
        unknowns, best, scoring = self.problem.unknowns, self.best, replace(self._scoring, held=weights)
        centre, along = float(weights @ best.point), self.curvature.posterior.along(weights)

        def refit(place: float, near: Estimate) -> tuple[Estimate, float] | None:
            here = weights @ near.point
            direction = along if near is best else (near.point - best.point) / (here - centre)
            for followed in (np.clip(direction, -_STEEPEST, _STEEPEST), np.zeros_like(along)):
                point = _placed(near.point + followed * (place - here), weights, place, unknowns)
                (means,) = self.problem.means([point])
                if not isinstance(means, str):
                    found = scoring.minimised(replace(near, point=point, means=means, age=1))
                    return found, scoring.cost(found)
            return None

        corners = np.sort(
            weights[weights != 0] * np.array([unknowns.lower, unknowns.upper])[:, weights != 0], 0
        )
        start, reach = float(weights @ unknowns.start), _FARTHEST if logarithmic else 1000.0
        far = np.clip([min(centre, start) - reach, max(centre, start) + reach], *corners.sum(axis=1))
        return self._followed(refit, centre, self.curvature.posterior.error(weights), far)

    def of_noise(self, group: Group) -> Profile:
        def refit(place: float, near: Estimate) -> tuple[Estimate, float]:
            held = replace(self._scoring, misfit=Noise(self.problem.rows, {group.name: place}))
            found = held.minimised(near)
            return found, held.cost(found)

        level = group.best_level(self.best.means)
        limits = (-math.inf, math.inf) if group.kind == NORMAL else (math.log(SIZES[0]), math.log(SIZES[1]))
        far = np.clip([level - 2 * _FARTHEST, level + 2 * _FARTHEST], *limits)
        return self._followed(refit, level, self.curvature.level_errors.get(group.name, math.inf), far)

    @property
    def _scoring(self) -> Scoring:
        return Scoring(self.problem, self.problem.noise, max(enough_for(self.problem), self.aim.enough))

    def _followed(self, refit: Refit, centre: float, error: float, limits: Floats) -> Profile:
        best, least, at_end = self.best, self._scoring.cost(self.best), self.aim.cutoff**2 / 2
        drops, interval, ends, lowest, reliable = {centre: 0.0}, [], [], best, True
        for sign, limit in zip((-1, 1), limits, strict=True):
            walk = _Walk(self.aim, min(self.aim.first * error, 1.0), abs(limit - centre))
            near, reached = best, 0.0
            while (distance := walk.next_distance()) is not None:
                found = refit(centre + sign * distance, near)
                drop = math.inf if found is None else found[1] - least
                walk.add(distance, drop)
                if found is not None:
                    lowest = found[0] if drop < min(drops.values()) else lowest
                    drops[centre + sign * distance] = drop
                    near, reached = (found[0], distance) if drop < 2 * at_end else (near, reached)
            # A refit that stopped short is too high, which matters only where it ends the interval.
            reliable &= walk.arrived and (near.converged or walk.end == math.inf)
            interval.append(centre + sign * walk.end)
            share = walk.end / reached if reached and walk.arrived and walk.end < math.inf else 1.0
            ends.append(best.point + share * (near.point - best.point))
        places, unknowns = sorted(drops), self.problem.unknowns
        inside, (low, high) = np.clip(ends, unknowns.lower, unknowns.upper), interval
        return Profile(places, [drops[at] for at in places], (low, high), inside, lowest, reliable)


def _placed(point: Floats, weights: Floats, place: float, unknowns: Unknowns) -> Floats:
    """A point nearby, within the bounds, at which weights·point = place."""
    point = np.clip(point, unknowns.lower, unknowns.upper)
    for _ in range(np.count_nonzero(weights)):  # each round but the last brings one more to its bound
        short = place - weights @ point
        free = weights * np.where(short * weights > 0, point < unknowns.upper, point > unknowns.lower)
        if free.any():
            point = np.clip(point + short * free / (free @ free), unknowns.lower, unknowns.upper)
    return point


class _Walk:
    """Finds the distance at which √(2·drop), which is nearly linear in it, reaches the cutoff."""

    def __init__(self, aim: Aim, first: float, room: float) -> None:
        self._cutoff, self._near, self._first, self._room = aim.cutoff, aim.near, first, room
        self._tried = [(0.0, 0.0)]

    def add(self, distance: float, drop: float) -> None:
        self._tried.append((distance, math.sqrt(2 * max(drop, 0.0))))

    def next_distance(self) -> float | None:
        if self.arrived or len(self._tried) > _MOST_POINTS:
            return None
        if len(self._tried) == 1:
            return min(self._first, self._room)
        return min(self.end, 2 * self._inside[0] or math.inf, self._room)

    @property
    def arrived(self) -> bool:
        return self._inside[0] >= self._room or abs(self._tried[-1][1] - self._cutoff) < self._near

    @property
    def _inside(self) -> tuple[float, float]:
        return max(each for each in self._tried if each[1] < self._cutoff)

    @property
    def end(self) -> float:
        """The best guess so far; infinite if the profile stays below."""
        inside = self._inside[0]
        outside = min((distance for distance, root in self._tried if root >= self._cutoff), default=math.inf)
        if inside >= self._room:
            return math.inf
        (a, at_a), (b, at_b) = sorted(self._tried, key=lambda each: abs(each[1] - self._cutoff))[:2]
        guess = a + (self._cutoff - at_a) * (b - a) / (at_b - at_a) if at_a != at_b else math.nan
        margin = 0.0 if self.arrived or outside == math.inf else _PROGRESS * (outside - inside)
        if inside + margin < guess <= outside - margin:
            return guess
        return a * self._cutoff / at_a if self.arrived else (inside + outside) / 2
