"""Signs that a fit's intervals claim too much: the wrong noise, residuals in runs, a second optimum."""

import numpy as np
from scipy import special

from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.noise import LEAST_MEAN, NORMAL, POISSON
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate, Scoring
from fem_epi.fitting.search import Found
from fem_epi.fitting.undetermined import listed

_RARE = 1e-3  # how often chance alone may raise each warning
_SERIAL = 0.3  # a correlation that widens intervals by a third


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


def rivals(problem: Problem, found: Found, curvature: Curvature) -> tuple[list[int], list[str]]:
    """The unknowns in which an optimum that fits about as well lies outside the intervals, and a sentence."""
    cost, best = Scoring(problem, problem.noise, 0).cost, found.best
    for other in sorted(found.others, key=cost):
        apart = np.flatnonzero(
            np.abs(other.point - best.point) > 2 * curvature.reach * curvature.posterior.errors
        )
        if len(apart) and cost(other) < cost(best) + Z95**2 / 2:
            values = problem.unknowns.values(other.point)
            there = listed([f"{problem.unknowns.names[index]} = {values[index]:.4g}" for index in apart])
            sentence = (
                f"Another start fits about as well with {there}, far outside the intervals. Give a prior."
            )
            return apart.tolist(), [sentence]
    return [], []
