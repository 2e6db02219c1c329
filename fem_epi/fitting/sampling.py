"""Posterior draws by adaptive importance sampling, whose solves do not wait for each other.

An unknown without a prior is uniform in its coordinate, within its bounds. The ties' spreads are held.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fem_epi.arrays import Floats
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.noise import Noise
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate

TRUSTED = 100  # effective draws
_BATCH, _BATCHES, _MOST_BATCHES = 500, 4, 12
_AIM = 400  # effective draws
# The levels' grid, in their errors. Summing over it leaves the sampler only the model's unknowns.
_GRID = np.linspace(-5, 5, 21)


@dataclass(frozen=True, eq=False)
class Draws:
    points: Floats
    means: Floats
    weights: Floats  # they sum to 1

    @property
    def effective(self) -> float:
        """Kish's: so many independent draws would be as good."""
        return 1 / float(self.weights @ self.weights)

    def quantiles(self, levels: list[float]) -> Floats:
        """(levels, unknowns)"""
        return np.quantile(self.points, levels, axis=0, weights=self.weights, method="inverted_cdf")


@dataclass(frozen=True, eq=False)
class _Student:
    """The proposal. Its tails are heavier than the normal's, so that no weight is unbounded."""

    centre: Floats
    root: Floats

    @property
    def _freedom(self) -> int:
        return 4 + len(self.centre)  # few would waste most draws in many dimensions

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        stretch = np.sqrt(self._freedom / random.chisquare(self._freedom, (count, 1)))
        return self.centre + stretch * random.normal(size=(count, len(self.centre))) @ self.root.T

    def log_density(self, points: Floats) -> Floats:
        """But for a constant that depends on the dimension alone."""
        squares = np.sum(np.linalg.solve(self.root, (points - self.centre).T) ** 2, axis=0)
        power = (self._freedom + len(self.centre)) / 2
        return -power * np.log1p(squares / self._freedom) - np.linalg.slogdet(self.root)[1]


def sample(problem: Problem, best: Estimate, curvature: Curvature, random: np.random.Generator) -> Draws:
    """Needs a posterior without flat directions."""
    proposals = [_Student(best.point, curvature.posterior.root)]
    points, means, densities = np.zeros((0, len(best.point))), list[Floats](), list[float]()
    while True:
        batch = proposals[-1].draw(_BATCH, random)
        batch = batch[((batch >= problem.unknowns.lower) & (batch <= problem.unknowns.upper)).all(axis=1)]
        points = np.vstack([points, batch])
        for point, outcome in zip(batch, problem.means(batch, f", batch {len(proposals)}"), strict=True):
            failed = isinstance(outcome, str)
            means.append(best.means if isinstance(outcome, str) else outcome)
            prior = problem.priors.cost(point, best.spreads)
            densities.append(-math.inf if failed else _log_likelihood(problem, curvature, means[-1]) - prior)
        # Every draw is weighed against the mixture of all proposals, so none is wasted.
        mixture = special.logsumexp([proposal.log_density(points) for proposal in proposals], axis=0)
        draws = Draws(points, np.array(means), special.softmax(np.array(densities) - mixture))
        if len(proposals) >= (_BATCHES if draws.effective >= _AIM or problem.case.mesh else _MOST_BATCHES):
            return draws
        proposals.append(_adapted(proposals[-1], draws))


def _adapted(proposal: _Student, draws: Draws) -> _Student:
    """Moves toward the draws' mean and covariance, as far as their number can tell these."""
    size = len(proposal.centre)
    trust = draws.effective / (draws.effective + size * (size + 3))
    mean = draws.weights @ draws.points
    covariance = (draws.points - mean).T * draws.weights @ (draws.points - mean)
    blend = trust * covariance + (1 - trust) * proposal.root @ proposal.root.T
    return _Student(trust * mean + (1 - trust) * proposal.centre, np.linalg.cholesky(blend))


def _log_likelihood(problem: Problem, curvature: Curvature, means: Floats) -> float:
    """With each noise's level integrated out."""
    noise: Noise = problem.noise
    total = 0.0
    for group in noise.groups:
        best = group.best_level(means)
        grid = (
            best + _GRID * min(curvature.level_errors[group.name], 1.0)
            if group.name in curvature.level_errors
            else [best]
        )
        total += special.logsumexp([group.log_likelihood(means, level) for level in grid])
    return total
