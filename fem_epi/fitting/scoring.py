"""Damped Fisher scoring within bounds.

Slopes cost a solve for each unknown. So between two such rounds they are carried along by Broyden's
update, at one solve for each step. Only slopes that were measured can end the search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from fem_epi.arrays import Floats
from fem_epi.fitting.noise import Misfit
from fem_epi.fitting.problem import Problem

_MOST_ROUNDS = 60  # of measured slopes
_LONGEST_STEP = 2.0  # in any coordinate
_SHORTEST_STEP = 1e-10
_LEAST_DAMPING = 1e-4  # holds still what nothing determines
_RELATIVE_DAMPING = 1e-9  # the same, where rounding in large slopes would move it
_NEGLIGIBLE_GAIN = 0.05  # in log-likelihood: a third of a standard error
_POOR, _GOOD = 0.25, 0.7  # ratios of the gain made to that predicted


@dataclass(frozen=True, eq=False)
class Estimate:
    """`age` counts the updates since `slopes` were measured. `spreads` are those of the priors' ties."""

    point: Floats
    means: Floats
    spreads: Floats
    slopes: Floats | None = None
    age: int = 0
    converged: bool = False

    def weighted_slopes(self, problem: Problem) -> Floats:
        """Of the means, in standard deviations of the noise."""
        assert self.slopes is not None
        weights = problem.noise.working(self.means)[1] * problem.link.stretch(self.means)
        return weights[:, None] * self.slopes


@dataclass(frozen=True, eq=False)
class Scoring:
    """Minimises `misfit` and the priors' cost, until a step promises less than `enough`.

    Attributes:
        held: the index of an unknown that stays where it is.
        adapts: whether the spreads of the ties are estimated along the way.
        pointless: says when to give up early.
    """

    problem: Problem
    misfit: Misfit
    enough: float
    held: int | None = None
    adapts: bool = False
    pointless: Callable[[Estimate], bool] = lambda _: False

    def cost(self, at: Estimate) -> float:
        return self.misfit.cost(at.means) + self.problem.priors.cost(at.point, at.spreads)

    def minimised(self, at: Estimate, confirmed: bool = True) -> Estimate:
        """Unless it must be `confirmed`, carried slopes may end the search too."""
        radius, rounds, poor = _LONGEST_STEP, 0, at.slopes is None
        while not self.pointless(at):
            if poor:
                if (rounds := rounds + 1) > _MOST_ROUNDS:
                    break
                at = self._measured(at)
            at = self._adapted(at)
            step, gain = self._step(at, _LONGEST_STEP)
            if gain < self.enough or self._change(at, step) < 0.01 * self.problem.accuracy:
                if at.age == 0 or not confirmed:
                    return replace(self._tried(at, step, gain)[0] if confirmed else at, converged=True)
                poor = True
                continue
            settled = gain < _NEGLIGIBLE_GAIN or self._change(at, step) < self.problem.accuracy
            measured = at.age == 0
            step, gain = (step, gain) if np.abs(step).max() <= radius else self._step(at, radius)
            if measured and (radius < _SHORTEST_STEP or gain < 0.1 * self.enough):
                return replace(at, converged=settled)  # the solver's own error is all that is left
            at, ratio = self._tried(at, step, gain)
            if ratio > _GOOD:
                radius = min(max(radius, 2 * np.abs(step).max()), _LONGEST_STEP)
            elif ratio < _POOR and measured:
                radius = np.abs(step).max() / 4
            poor = at.age > 0 and (ratio < _POOR or at.age > len(self.problem.acting))
        return replace(at, converged=False)

    def _measured(self, at: Estimate) -> Estimate:
        wanted = [index for index in self.problem.acting if index != self.held]
        slopes = self.problem.slopes(at.point, at.means, wanted, self._detail(at))
        if self.held is not None and at.slopes is not None:
            slopes[:, self.held] = at.slopes[:, self.held]
        return replace(at, slopes=slopes, age=0)

    def _system(self, at: Estimate) -> tuple[Floats, Floats]:
        """Near the point, the cost is ½·|residuals − matrix·step|² and a constant."""
        assert at.slopes is not None
        priors, (residuals, weights) = self.problem.priors, self.misfit.working(at.means)
        matrix = (weights * self.problem.link.stretch(at.means))[:, None] * at.slopes
        return (
            np.vstack([matrix, priors.rows(at.spreads)]),
            np.concatenate([residuals, priors.residuals(at.point, at.spreads)]),
        )

    def _step(self, at: Estimate, radius: float) -> tuple[Floats, float]:
        """Levenberg and Marquardt's step, damped until it fits the radius, and the gain that it promises."""
        (matrix, residuals), unknowns = self._system(at), self.problem.unknowns
        moving, step = np.arange(len(at.point)) != self.held, np.zeros(len(at.point))
        if not moving.any():
            return step, 0.0
        rotation, triangle = np.linalg.qr(matrix[:, moving])
        target = np.concatenate([rotation.T @ residuals, step[moving]])
        room = (unknowns.lower - at.point)[moving], (unknowns.upper - at.point)[moving]
        damping, least = _LEAST_DAMPING, _RELATIVE_DAMPING * np.sum(triangle**2, axis=0)
        while True:
            damped = np.vstack([triangle, np.diag(np.sqrt(damping + least))])
            step[moving] = lsq_linear(damped, target, room, method="bvls").x
            if (excess := np.abs(step).max() / radius) <= 1:
                change = matrix @ step
                return step, float(change @ (residuals - change / 2))
            damping *= max(excess, 2.0)

    def _change(self, at: Estimate, step: Floats) -> float:
        """The typical relative change of the means; infinite if the step serves the priors."""
        assert at.slopes is not None
        if np.sum((self.problem.priors.rows(at.spreads) @ step) ** 2) / 2 > self.enough:
            return np.inf
        return float(np.sqrt(np.mean((at.slopes @ step) ** 2)))

    def _tried(self, at: Estimate, step: Floats, gain: float) -> tuple[Estimate, float]:
        """The better of the two points, and the share of the promised gain that was made."""
        assert at.slopes is not None
        link, unknowns = self.problem.link, self.problem.unknowns
        if gain <= 0:
            return at, -np.inf
        point = np.clip(at.point + step, unknowns.lower, unknowns.upper)
        (means,) = self.problem.means([point], self._detail(at))
        if isinstance(means, str):
            return at, -np.inf
        surprise = link(means) - link(at.means) - at.slopes @ step
        slopes = at.slopes + np.outer(surprise, step) / (step @ step)
        trial = Estimate(point, means, at.spreads, slopes, at.age + 1)
        ratio = (self.cost(at) - self.cost(trial)) / gain
        return (trial, ratio) if ratio > 0 else (at, -np.inf)

    def _adapted(self, at: Estimate) -> Estimate:
        """With the spreads that suit the point to which the next step leads."""
        priors = self.problem.priors
        for _ in range(10 if self.adapts and priors.ties else 0):
            matrix = self._system(at)[0]
            covariance = np.linalg.pinv(matrix.T @ matrix + _LEAST_DAMPING * np.eye(len(at.point)))
            ahead = at.point + self._step(at, _LONGEST_STEP)[0]
            spreads = priors.likelier_spreads(ahead, covariance, at.spreads)
            if np.allclose(spreads, at.spreads, rtol=0.01, atol=0):
                break
            at = replace(at, spreads=spreads)
        return at

    def _detail(self, at: Estimate) -> str:
        return f", misfit {self.cost(at):.6g}"
