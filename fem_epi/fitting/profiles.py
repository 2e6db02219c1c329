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

_MOST_POINTS = 14  # on each side
_FARTHEST = math.log(1000)  # beyond the estimate and the start; a profile still flat there has no end
_LEAST_GAIN = 1e-4

# The best fit with the coordinate held at a value, from a nearby one, and its cost; None if the case fails.
Refit = Callable[[float, Estimate], tuple[Estimate, float] | None]


@dataclass(frozen=True)
class Profile:
    """In a point's coordinates. `drops` are of the log-likelihood, with the priors if there are any."""

    places: list[float]
    drops: list[float]
    interval: tuple[float, float]
    reliable: bool


def profile_of_unknown(problem: Problem, best: Estimate, curvature: Curvature, index: int) -> Profile:
    unknowns, normal = problem.unknowns, curvature.posterior
    scoring = Scoring(problem, problem.noise, max(enough_for(problem), _LEAST_GAIN), held=index)
    error = normal.errors[index]
    spread = normal.root if math.isfinite(error) else normal.flat
    along = spread @ spread[index] / (spread[index] @ spread[index])  # how the others follow, at first

    def refit(place: float, near: Estimate) -> tuple[Estimate, float] | None:
        moved = near.point[index] - best.point[index]
        direction = (near.point - best.point) / moved if moved else along
        for followed in (np.clip(direction, -5, 5), np.zeros_like(along)):
            point = np.clip(
                near.point + followed * (place - near.point[index]), unknowns.lower, unknowns.upper
            )
            point[index] = place
            (means,) = problem.means([point])
            if not isinstance(means, str):
                found = scoring.minimised(replace(near, point=point, means=means, age=1))
                return found, scoring.cost(found)
        return None

    limits = unknowns.lower[index], unknowns.upper[index]
    centre, reach = best.point[index], _FARTHEST if unknowns.logarithmic[index] else 1000.0
    far = min(centre, unknowns.start[index]) - reach, max(centre, unknowns.start[index]) + reach
    return _profile(refit, best, scoring.cost(best), centre, error, np.clip(far, *limits))


def profile_of_noise(problem: Problem, best: Estimate, curvature: Curvature, group: Group) -> Profile:
    scoring = Scoring(problem, problem.noise, max(enough_for(problem), _LEAST_GAIN))

    def refit(place: float, near: Estimate) -> tuple[Estimate, float]:
        held = replace(scoring, misfit=Noise(problem.rows, {group.name: place}))
        found = held.minimised(near)
        return found, held.cost(found)

    level, error = group.best_level(best.means), curvature.level_errors.get(group.name, math.inf)
    limits = (-math.inf, math.inf) if group.kind == NORMAL else (math.log(SIZES[0]), math.log(SIZES[1]))
    far = np.clip([level - 2 * _FARTHEST, level + 2 * _FARTHEST], *limits)
    return _profile(refit, best, scoring.cost(best), level, error, far)


def _profile(
    refit: Refit, best: Estimate, least: float, centre: float, error: float, limits: Floats
) -> Profile:
    drops, ends, reliable = {centre: 0.0}, [], True
    for sign, limit in zip((-1, 1), limits, strict=True):
        walk = _Walk(min(error, 1.0), abs(limit - centre))
        near = best
        while (distance := walk.next_distance()) is not None:
            found = refit(centre + sign * distance, near)
            drop = math.inf if found is None else found[1] - least
            walk.add(distance, drop)
            if found is not None:
                drops[centre + sign * distance] = drop
                near = found[0] if drop < Z95**2 else near
                reliable &= found[0].converged or drop < Z95**2 / 2
        reliable &= walk.arrived
        ends.append(centre + sign * walk.end)
    places = sorted(drops)
    return Profile(places, [drops[place] for place in places], (ends[0], ends[1]), reliable)


class _Walk:
    """Finds the distance at which √(2·drop), which is nearly linear in it, reaches the normal's 97.5%."""

    _NEAR = 0.02  # from there, a secant is good to four digits

    def __init__(self, first: float, room: float) -> None:
        self._first, self._room = first, room
        self._tried = [(0.0, 0.0)]

    def add(self, distance: float, drop: float) -> None:
        self._tried.append((distance, math.sqrt(2 * max(drop, 0.0))))

    def next_distance(self) -> float | None:
        if self.arrived or len(self._tried) > _MOST_POINTS:
            return None
        if len(self._tried) == 1:
            return min(self._first, self._room)
        return min(self.end, 3 * self._inside[0] or math.inf, self._room)

    @property
    def arrived(self) -> bool:
        return self._inside[0] >= self._room or abs(self._tried[-1][1] - Z95) < self._NEAR

    @property
    def _inside(self) -> tuple[float, float]:
        return max(each for each in self._tried if each[1] < Z95)

    @property
    def end(self) -> float:
        """The best guess so far; infinite if the profile stays below."""
        inside = self._inside[0]
        outside = min((distance for distance, root in self._tried if root >= Z95), default=math.inf)
        if inside >= self._room:
            return math.inf
        (a, at_a), (b, at_b) = sorted(self._tried, key=lambda each: abs(each[1] - Z95))[:2]
        guess = a + (Z95 - at_a) * (b - a) / (at_b - at_a) if at_a != at_b else math.nan
        return guess if inside < guess <= outside else (inside + outside) / 2
