"""Signs that a fit's intervals claim too much: the wrong noise, residuals in runs, a skew, a rival."""

from dataclasses import replace

import numpy as np
from scipy import special

from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.noise import LEAST_MEAN, NORMAL, POISSON
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.profiles import Profile
from fem_epi.fitting.scoring import Estimate, Scoring
from fem_epi.fitting.search import Found
from fem_epi.fitting.undetermined import listed, vague

_RARE = 1e-3  # how often chance alone may raise each warning
_SERIAL = 0.3  # a correlation that widens intervals by a third
_PROBED = 2  # unknowns, where solves are costly
_LOPSIDED = 2.0  # times the expected drop, or less by as much


def doubts(problem: Problem, best: Estimate, curvature: Curvature) -> list[str]:
    residuals, found = problem.noise.working(best.means)[0], []
    if not best.converged:
        found.append(
            "Start from the fitted case, or from other values; give priors; or lower time.tolerance."
        )
    if len(residuals) * curvature.shrinkage < 0.75:
        found.append("There are no more rows than free numbers, so the fit cannot fail. Free fewer.")
    for group in (group for group in problem.noise.groups if group.kind != NORMAL):
        if missed := np.sum((group.values > 0) & (best.means[group.rows] < 1e3 * LEAST_MEAN)):
            found.append(f"The model has nobody in {missed} row(s) with cases. Seed or link those places.")
        squares, spare = np.sum(residuals[group.rows] ** 2), len(group.rows) * curvature.shrinkage
        if group.kind == POISSON and squares > 1.5 * spare and special.chdtrc(spare, squares) < _RARE:
            found.append(
                f"The counts have {squares / spare:.3g} times the variance that Poisson noise allows, so the "
                'intervals are too narrow. Use noise = "negative-binomial".'
            )
    runs = [residuals[own] for own in problem.rows.curves().values()]
    serial = sum(run[1:] @ run[:-1] for run in runs) / (residuals @ residuals or 1.0)
    exact = np.abs(problem.link(best.means) - problem.link(problem.rows.value)).max() < 10 * problem.accuracy
    if serial > max(_SERIAL, -special.ndtri(_RARE) / np.sqrt(len(residuals))) and not exact:
        found.append(
            f"Each residual resembles the one before (correlation {serial:.2f}): the model misses a pattern "
            "in the data, and the intervals are too narrow. Give a rate steps, or sum rows with `every`."
        )
    return found


def few_rows(problem: Problem, curvature: Curvature) -> list[str]:
    """The textbook's cutoff takes the noise as known. This is its coverage in linear least squares."""
    count = len(problem.rows)
    spare = count * curvature.shrinkage
    covered = 2 * special.stdtr(spare, np.sqrt(spare * np.expm1(Z95**2 / count))) - 1
    if curvature.cutoff == Z95 or covered >= 0.9:
        return []
    return [
        f"With the noise estimated from so few rows, the intervals of --profile hold the truth only about "
        f"{covered:.0%} of the time. Those of a fit without it allow for this."
    ]


def lopsided(problem: Problem, best: Estimate, curvature: Curvature) -> list[str]:
    """Tries the ends of the widest intervals, where a quadratic log-likelihood would have a known drop."""
    normal, unknowns, found = curvature.posterior, problem.unknowns, []
    undetermined = vague(problem, best, curvature.from_data)
    widest = [at for at in np.argsort(-normal.errors) if at not in undetermined]
    chosen = [at for at in widest if at in problem.acting][: None if problem.cheap else _PROBED]
    ends = [
        (weights, best.point + side * normal.error(weights) * normal.along(weights))
        for weights in np.eye(len(unknowns))[chosen]
        for side in (-Z95, Z95)
    ]
    ends = [(w, point) for w, point in ends if ((point >= unknowns.lower) & (point <= unknowns.upper)).all()]
    for (weights, point), means in zip(ends, problem.means(point for _, point in ends), strict=True):
        scoring = Scoring(problem, problem.noise, 0, held=weights)
        least = (
            np.inf if isinstance(means, str) else scoring.promised(replace(best, point=point, means=means))
        )
        if not 1 / _LOPSIDED < (least - scoring.cost(best)) / (Z95**2 / 2) < _LOPSIDED:
            found.append(unknowns.names[weights.argmax()])
    sentence = (
        f"The log-likelihood is far from a parabola in {listed(list(dict.fromkeys(found)) or [''])}, so "
        "intervals from its curvature are rough, and may miss on one side. Use --profile."
    )
    return [sentence] if found else []


def rivals(
    problem: Problem, found: Found, curvature: Curvature, profiles: dict[int, Profile]
) -> tuple[list[int], list[str]]:
    """The unknowns in which an optimum that fits about as well lies outside the intervals, and a sentence."""
    cost, best = Scoring(problem, problem.noise, 0).cost, found.best
    ends = best.point + np.outer([-2, 2], curvature.reach * curvature.posterior.errors)
    for index, profile in profiles.items():
        ends[:, index] = profile.interval
    for other in sorted(found.others, key=cost):
        apart = np.flatnonzero((other.point < ends[0]) | (other.point > ends[1]))
        if len(apart) and cost(other) < cost(best) + Z95**2 / 2:
            values = problem.unknowns.values(other.point)
            there = listed([f"{problem.unknowns.names[index]} = {values[index]:.4g}" for index in apart])
            sentence = f"Another start fits about as well with {there}, outside the intervals. Give a prior."
            return apart.tolist(), [sentence]
    return [], []
