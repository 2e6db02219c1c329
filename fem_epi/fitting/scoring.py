"""Damped Fisher scoring within bounds.

Slopes cost a solve for each unknown. So between two such rounds they are carried along by Broyden's
update, at one solve for each step. Only slopes that were measured can end the search.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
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
class _Squares:
    """Near `means`, the data's misfit is ½·|residuals − weights·(slopes·step)|² and a constant."""

    means: Floats
    slopes: Floats
    weights: Floats
    residuals: Floats

    @cached_property
    def information(self) -> Floats:
        matrix = self.weights[:, None] * self.slopes
        return matrix.T @ matrix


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
    _latest: list[_Squares] = field(default_factory=list, init=False)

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

    def _squares(self, at: Estimate) -> _Squares:
        """The search asks again and again about one point, with other radii and spreads."""
        assert at.slopes is not None
        if (
            not self._latest
            or self._latest[0].slopes is not at.slopes
            or self._latest[0].means is not at.means
        ):
            residuals, weights = self.misfit.working(at.means)
            weights = weights * self.problem.link.stretch(at.means)
            self._latest[:] = [_Squares(at.means, at.slopes, weights, residuals)]
        return self._latest[0]

    def _step(self, at: Estimate, radius: float) -> tuple[Floats, float]:
        """Levenberg and Marquardt's step, damped until it fits the radius, and the gain that it promises."""
        data, priors = self._squares(at), self.problem.priors
        residuals = data.residuals, priors.residuals(at.point, at.spreads)
        step = self._solution(at, residuals, at.point, radius)
        change = np.append(data.weights * (data.slopes @ step), priors.rows(at.spreads) @ step)
        return step, float(change @ (np.concatenate(residuals) - change / 2))

    def _solution(
        self, at: Estimate, residuals: tuple[Floats, Floats], point: Floats, radius: float
    ) -> Floats:
        """The step from `point` that best removes the residuals of the data and of the priors."""
        room = self.problem.unknowns.lower - point, self.problem.unknowns.upper - point
        if radius <= 0:
            return np.zeros(len(point))
        data, priors = self._squares(at), self.problem.priors.rows(at.spreads)
        if self.held is not None:
            matrix = np.vstack([data.weights[:, None] * data.slopes, priors])
            return _held_solution(matrix, np.concatenate(residuals), room, radius, self.held)
        pull = (data.weights * residuals[0]) @ data.slopes + residuals[1] @ priors
        return _damped_solution(data.information + priors.T @ priors, pull, room, radius)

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
        slopes = at.slopes**2  # in place from here on, since there may be millions
        slopes += _LEAST_SHARE * slopes.mean()
        slopes *= step
        slopes *= (surprise / np.maximum(slopes @ step, np.finfo(float).tiny))[:, None]
        slopes += at.slopes
        return Estimate(point, means, at.spreads, slopes, at.age + 1)

    def _bend(self, at: Estimate, trial: Estimate) -> Floats:
        """The second-order correction, which brings a straight step back to a curved valley."""
        assert at.slopes is not None
        link, step = self.problem.link, trial.point - at.point
        surprise = link(trial.means) - link(at.means) - at.slopes @ step
        residuals = -self._squares(at).weights * surprise, np.zeros(len(self.problem.priors.rows(at.spreads)))
        return self._solution(at, residuals, trial.point, np.abs(step).max() / 2)

    def _adapted(self, at: Estimate) -> Estimate:
        """With the spreads that suit the point to which the next step leads."""
        priors = self.problem.priors
        for _ in range(5 if self.adapts and priors.ties else 0):
            rows = priors.rows(at.spreads)
            triangle = _triangle(self._squares(at).information + rows.T @ rows, _LEAST_DAMPING)
            covariance = cho_solve((triangle, False), np.eye(len(at.point)))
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
    below, above = room
    pivot = np.argmax(np.abs(held) * np.clip(np.minimum(-below, above), _SHORTEST_STEP, _LONGEST_STEP))
    free = np.arange(len(held)) != pivot
    ratios, step = held[free] / held[pivot], np.zeros(len(held))
    reduced = matrix[:, free] - np.outer(matrix[:, pivot], ratios)
    step[free] = _damped_solution(
        reduced.T @ reduced, residuals @ reduced, (below[free], above[free]), radius
    )
    step[pivot] = -ratios @ step[free]
    allowed = np.clip(step[pivot], below[pivot], above[pivot])
    return step if allowed == step[pivot] else step * allowed / step[pivot]


def _triangle(information: Floats, damping: float) -> Floats:
    return cholesky(information + np.diag(damping + _RELATIVE_DAMPING * np.diag(information)))


def _damped_solution(information: Floats, pull: Floats, room: tuple[Floats, Floats], radius: float) -> Floats:
    damping = _LEAST_DAMPING
    while True:
        triangle = _triangle(information, damping)
        target = solve_triangular(triangle, pull, trans="T")
        step = solve_triangular(triangle, target)
        if (step < room[0]).any() or (step > room[1]).any():
            step = lsq_linear(triangle, target, room, method="bvls").x
        if (excess := np.abs(step).max() / radius) <= 1:
            return step
        damping *= max(excess, 2.0)
