"""Damped Fisher scoring within bounds.

Slopes cost a solve for each unknown. So between two such rounds they are carried along by Broyden's
update, at one solve for each step. Only slopes that were measured can end the search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from fem_epi.arrays import Floats
from fem_epi.fitting.noise import Misfit
from fem_epi.fitting.problem import Problem

_STRICT_ROUNDS, _MOST_ROUNDS = 10, 80  # of measured slopes
_RIDGE_GAIN = 1e-3
_LONGEST_STEP = 2.0  # in any coordinate
_SHORT_STEP, _SHORTEST_STEP = 0.1, 1e-10
_LEAST_DAMPING = 1e-4  # holds still what nothing determines
_RELATIVE_DAMPING = 1e-9  # the same, where rounding in large slopes would move it
_NEGLIGIBLE_GAIN = 0.05  # in log-likelihood: a third of a standard error
_SOLVES_FOR_A_MISS = 12  # carried slopes are allowed one poor step for so many solves that new ones cost
_LEAST_SHARE = 1e-4  # of an update, for a slope that is zero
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
        held: the weights of a combination of the unknowns that stays as it is.
        adapts: whether the spreads of the ties are estimated along the way.
        pointless: says when to give up early.
    """

    problem: Problem
    misfit: Misfit
    enough: float
    held: Floats | None = None
    adapts: bool = False
    pointless: Callable[[Estimate], bool] = lambda _: False

    def cost(self, at: Estimate) -> float:
        return self.misfit.cost(at.means) + self.problem.priors.cost(at.point, at.spreads)

    def promised(self, at: Estimate) -> float:
        """The least cost that the slopes foresee from here."""
        return self.cost(at) - self._step(at, _LONGEST_STEP)[1]

    def minimised(self, at: Estimate) -> Estimate:
        if at.slopes is not None:
            at = self._descended(at)
        for number in range(_MOST_ROUNDS):
            if self.pointless(at):
                break
            # A search that takes long is creeping along a ridge, where more digits mean nothing.
            enough = max(self.enough, min(self.enough * 2.0 ** (number - _STRICT_ROUNDS), _RIDGE_GAIN))
            measured = self._adapted(self._measured(at))
            step, gain = self._step(measured, _LONGEST_STEP)
            change = self._change(measured, step)
            if gain < enough or change < 0.01 * self.problem.accuracy:
                last = self._tried(measured, step, gain)[0] if self.held is None else measured
                return _ended(last, measured, converged=True)
            at = self._descended(measured)
            made = self.cost(replace(measured, spreads=at.spreads)) - self.cost(at)
            if made < 0.1 * self.enough or (made < enough and gain < _NEGLIGIBLE_GAIN):
                # Either the solver's own error is all that is left, or the slopes mislead.
                settled = gain < max(_NEGLIGIBLE_GAIN, 4 * self.enough) or change < self.problem.accuracy
                return _ended(at, measured, converged=settled)
        return replace(at, converged=False)

    def approached(self, at: Estimate) -> Estimate:
        """Near the minimum, without the last round of slopes that would confirm it."""
        for _ in range(_MOST_ROUNDS):
            before, at = self.cost(at), self._descended(self._sketched(at))
            promised = self._step(at, _SHORT_STEP)[1]
            if min(promised, before - self.cost(at)) < self.enough or self.pointless(at):
                break
        return at

    def _descended(self, at: Estimate) -> Estimate:
        """Steps for as long as the slopes serve."""
        patience, misses, radius = self.problem.slopes_cost, 0, _LONGEST_STEP
        while not (at.age > patience or (at.age and misses > patience / _SOLVES_FOR_A_MISS)):
            step, gain = self._step(at, radius)
            if gain < 0.1 * self.enough or radius < _SHORTEST_STEP or self.pointless(at):
                break
            at, ratio = self._tried(at, step, gain)
            if ratio > _GOOD:
                radius = min(max(radius, 2 * np.abs(step).max()), _LONGEST_STEP)
            elif ratio < _POOR:
                radius, misses = np.abs(step).max() / 3, misses + 1
            at = self._adapted(at) if ratio > 0 else at
        return at

    def _sketched(self, at: Estimate) -> Estimate:
        if not self.problem.sketch:
            return self._measured(at)
        return replace(at, slopes=self.problem.sketched_slopes(at.point, self._detail(at)), age=0)

    def _measured(self, at: Estimate) -> Estimate:
        held = np.flatnonzero([] if self.held is None else self.held)
        still = held if len(held) == 1 else held[:0]  # in a combination, each may move
        wanted = [index for index in self.problem.acting if index not in still]
        slopes = self.problem.slopes(at.point, wanted, self._detail(at))
        if at.slopes is not None:
            slopes[:, still] = at.slopes[:, still]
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
        matrix, residuals = self._system(at)
        step = self._solution(matrix, residuals, at.point, radius)
        change = matrix @ step
        return step, float(change @ (residuals - change / 2))

    def _solution(self, matrix: Floats, residuals: Floats, point: Floats, radius: float) -> Floats:
        room = self.problem.unknowns.lower - point, self.problem.unknowns.upper - point
        if radius <= 0:
            return np.zeros(len(point))
        if self.held is None:
            return _damped_solution(matrix, residuals, room, radius)
        return _held_solution(matrix, residuals, room, radius, self.held)

    def _change(self, at: Estimate, step: Floats) -> float:
        """The typical relative change of the means; infinite if the step serves the priors."""
        assert at.slopes is not None
        if np.sum((self.problem.priors.rows(at.spreads) @ step) ** 2) / 2 > self.enough:
            return np.inf
        return float(np.sqrt(np.mean((at.slopes @ step) ** 2)))

    def _tried(self, at: Estimate, step: Floats, gain: float) -> tuple[Estimate, float]:
        """The better of the two points, and the share of the promised gain that was made."""
        if gain <= 0 or (trial := self._moved(at, step)) is None:
            return at, -np.inf
        if at.age == 0 and gain > self.enough and self.cost(at) - self.cost(trial) < _GOOD * gain:
            trial = min(trial, self._moved(at, step + self._bend(at, trial)) or trial, key=self.cost)
        ratio = (self.cost(at) - self.cost(trial)) / gain
        return (trial, ratio) if ratio > 0 else (at, -np.inf)

    def _moved(self, at: Estimate, step: Floats) -> Estimate | None:
        assert at.slopes is not None
        link, unknowns = self.problem.link, self.problem.unknowns
        point = np.clip(at.point + step, unknowns.lower, unknowns.upper)
        (means,) = self.problem.means([point], self._detail(at))
        if isinstance(means, str):
            return None
        step = point - at.point
        surprise = link(means) - link(at.means) - at.slopes @ step
        # Each slope takes a share by its own size, so a district still ignores what does not act on it.
        shares = (at.slopes**2 + _LEAST_SHARE * np.mean(at.slopes**2)) * step
        slopes = at.slopes + shares * (surprise / np.maximum(shares @ step, np.finfo(float).tiny))[:, None]
        return Estimate(point, means, at.spreads, slopes, at.age + 1)

    def _bend(self, at: Estimate, trial: Estimate) -> Floats:
        """The second-order correction, which brings a straight step back to a curved valley."""
        assert at.slopes is not None
        link, step = self.problem.link, trial.point - at.point
        surprise = link(trial.means) - link(at.means) - at.slopes @ step
        matrix, residuals = self._system(at)
        residuals[:] = 0.0
        residuals[: len(surprise)] = -self.misfit.working(at.means)[1] * link.stretch(at.means) * surprise
        return self._solution(matrix, residuals, trial.point, np.abs(step).max() / 2)

    def _adapted(self, at: Estimate) -> Estimate:
        """With the spreads that suit the point to which the next step leads."""
        priors = self.problem.priors
        for _ in range(5 if self.adapts and priors.ties else 0):
            matrix = self._system(at)[0]
            covariance = np.linalg.pinv(
                matrix.T @ matrix + _LEAST_DAMPING * np.eye(len(at.point)), hermitian=True
            )
            ahead = at.point + self._step(at, _LONGEST_STEP)[0]
            spreads = priors.likelier_spreads(ahead, covariance, at.spreads)
            if np.allclose(spreads, at.spreads, rtol=0.02, atol=0):
                break
            at = replace(at, spreads=spreads)
        return at

    def _detail(self, at: Estimate) -> str:
        return f", misfit {self.cost(at):.6g}"


def _ended(at: Estimate, measured: Estimate, converged: bool) -> Estimate:
    """An update over a last, tiny step is mostly the solver's error, and would hide a flat direction."""
    return replace(at, slopes=measured.slopes, converged=converged)


def _held_solution(
    matrix: Floats, residuals: Floats, room: tuple[Floats, Floats], radius: float, held: Floats
) -> Floats:
    """With held·step = 0: one unknown, which has weight and room, makes up for the others."""
    if len(held) == 1:
        return np.zeros(1)
    (below, above), identity = room, np.eye(len(held))
    pivot = np.argmax(np.abs(held) * np.clip(np.minimum(-below, above), _SHORTEST_STEP, _LONGEST_STEP))
    free = identity[pivot] == 0
    basis = (identity - np.outer(identity[pivot], held / held[pivot]))[:, free]
    step = basis @ _damped_solution(matrix @ basis, residuals, (below[free], above[free]), radius)
    allowed = np.clip(step[pivot], below[pivot], above[pivot])
    return step if allowed == step[pivot] else step * allowed / step[pivot]


def _damped_solution(matrix: Floats, residuals: Floats, room: tuple[Floats, Floats], radius: float) -> Floats:
    information, pull = matrix.T @ matrix, matrix.T @ residuals
    damping = _LEAST_DAMPING
    while True:
        triangle = cholesky(information + np.diag(damping + _RELATIVE_DAMPING * np.diag(information)))
        target = solve_triangular(triangle, pull, trans="T")
        step = solve_triangular(triangle, target)
        if (step < room[0]).any() or (step > room[1]).any():
            step = lsq_linear(triangle, target, room, method="bvls").x
        if (excess := np.abs(step).max() / radius) <= 1:
            return step
        damping *= max(excess, 2.0)
