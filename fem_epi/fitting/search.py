"""The search for the best fit: several starts, on a coarser mesh first if the case's is large."""

from dataclasses import dataclass, replace

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.coarse import coarsened
from fem_epi.fitting.noise import Rough
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate, Scoring

LARGE = 5000  # nodes; below this, a solve costs little more than its overhead
_CANDIDATES, _CHEAP_CANDIDATES = 4, 32  # random points that are tried for each further start
_SCATTER, _CHEAP_SCATTER = 1.0, 3.0  # the widest of those about the typed start, in factors of e
_ROUGH_GAIN = 2.0
_SAME_BASIN = 2.0  # standard errors, for each unknown


@dataclass(frozen=True)
class Found:
    """`others` are the optima to which other starts led."""

    best: Estimate
    others: list[Estimate]


def enough_for(problem: Problem) -> float:
    """The gain in log-likelihood that is not worth another round of slopes."""
    return min(0.005 * len(problem.acting), 0.25) if problem.case.mesh else 1e-8


def search(problem: Problem, start: Floats, starts: int, random: np.random.Generator) -> Found:
    stage = problem.solves.stage
    if (coarse := _coarser(problem, start)) is None:
        return _from_several(problem, start, starts, random)
    problem.solves.stage = f"{stage} on a coarser mesh"
    found = _from_several(coarse, start, starts, random)
    problem.solves.stage = stage
    (means,) = problem.means([found.best.point])
    if isinstance(means, str):
        return _from_several(problem, start, starts, random)
    # The coarse slopes serve the first steps here, as if they had been carried along.
    best = _scoring(problem).minimised(replace(found.best, means=means, age=1))
    others = [(other, problem.means([other.point])[0]) for other in found.others]
    return Found(best, [replace(other, means=m) for other, m in others if not isinstance(m, str)])


def improved(problem: Problem, found: Found, better: list[Estimate]) -> Found:
    """Goes on from the best of some fits that beat the search's."""
    scoring = _scoring(problem)
    return Found(scoring.minimised(min(better, key=scoring.cost)), [*found.others, found.best])


def _coarser(problem: Problem, start: Floats) -> Problem | None:
    mesh = problem.case.mesh
    if mesh is None or len(mesh.sites) <= LARGE or (smaller := coarsened(mesh, LARGE // 2)) is None:
        return None
    try:
        coarse = replace(problem, name=f"coarse {problem.name}", case=vary(problem.case, mesh=smaller))
    except InputError:  # such as an array given for each node
        return None
    return None if isinstance(coarse.means([start])[0], str) else coarse


def _scoring(problem: Problem) -> Scoring:
    return Scoring(problem, problem.noise, enough_for(problem), adapts=True)


def _from_several(problem: Problem, start: Floats, starts: int, random: np.random.Generator) -> Found:
    scoring, rough = _scoring(problem), Scoring(problem, Rough(problem.rows), _ROUGH_GAIN)
    first, *later = _starts(problem, rough, start, starts, random)
    best, others = scoring.minimised(rough.approached(first)), []
    for number, at in enumerate(later):
        near = _Basin(problem, best)
        # The rough misfit has an optimum of its own, so every other start does without it.
        at = replace(at, spreads=best.spreads)
        at = at if number % 2 else replace(rough, pointless=near).approached(at)
        at = replace(scoring, adapts=False, pointless=near).minimised(at)
        if near(at) and best.converged:
            continue
        if near(at) or scoring.cost(at) < scoring.cost(best):
            best, at = scoring.minimised(at if scoring.cost(at) < scoring.cost(best) else best), best
        others.append(at)
    return Found(best, others)


def _starts(
    problem: Problem, rough: Scoring, start: Floats, count: int, random: np.random.Generator
) -> list[Estimate]:
    """The typed start, then the best of some random ones. A parameter's numbers are scattered as one."""
    unknowns = problem.unknowns
    _, parameter = np.unique([unknown.parameter for unknown in unknowns], return_inverse=True)
    each, widest = (_CHEAP_CANDIDATES, _CHEAP_SCATTER) if problem.cheap else (_CANDIDATES, _SCATTER)
    scatter = np.linspace(_SCATTER / 2, widest, (count - 1) * each)
    shifts = scatter[:, None] * random.uniform(-2, 2, (len(scatter), parameter.max() + 1))[:, parameter]
    points = [start, *np.clip(start + shifts, unknowns.lower, unknowns.upper)]
    outcomes = problem.means(points)
    if isinstance(outcomes[0], str):
        raise SolverError(
            f"the case fails at the values under [parameters], where the fit starts: {outcomes[0]}"
        )
    typed, *scattered = (
        Estimate(point, means, problem.priors.first_spreads)
        for point, means in zip(points, outcomes, strict=True)
        if not isinstance(means, str)
    )
    return [typed, *sorted(scattered, key=rough.cost)[: count - 1]]


class _Basin:
    """Whether a search has come so near a known optimum, without bettering it, that it would end there."""

    def __init__(self, problem: Problem, best: Estimate) -> None:
        self._rows = np.vstack([best.weighted_slopes(problem), problem.priors.rows(best.spreads)])
        self._best, self._cost = best, _scoring(problem).cost

    def __call__(self, at: Estimate) -> bool:
        distance = np.sum((self._rows @ (at.point - self._best.point)) ** 2)
        return bool(distance < _SAME_BASIN**2 * len(at.point) and self._cost(at) >= self._cost(self._best))
