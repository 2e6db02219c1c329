"""Steady states by Newton's method and by pseudo-transient continuation.

Both take linearised implicit Euler steps, (1/Δt - J) δ = F. Newton's method is the limit of long
steps. Keeping Δt finite keeps every conserved total, so that a closed model's singular Jacobian
needs no special treatment, even with a continuum of equilibria at every node.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_epi.analysis.linear.multigrid import Solve
from fem_epi.analysis.linear.operators import EPSILON
from fem_epi.analysis.linear.solving import Effort, Singular, solver
from fem_epi.analysis.problem.newton import newton
from fem_epi.analysis.problem.problem import Problem
from fem_epi.arrays import Floats

_CONVERGED = 1e-9  # the relative size of a last Newton step
_LONGEST = 1e8  # step, in units of the reactions' own time
_NEGLIGIBLE = 1e-9  # of the largest density: a compartment below it no longer sets its own scale
_BEND = 0.1  # the error of a linearised step that is aimed for
_UNDERSHOOT = 0.02
_MOST_LONGEST_STEPS = 40


@dataclass(frozen=True)
class _Step:
    state: Floats
    size: float
    error: float  # 1 is what is aimed for


class Settler:
    """Moves the compartments in `columns` and holds the others. `steps` counts the systems solved."""

    def __init__(self, problem: Problem, columns: Sequence[int]) -> None:
        self.problem, self.columns = problem, list(columns)
        self.steps = 0

    def longest_step(self, state: Floats) -> float:
        return _LONGEST / self.problem.pace(state)

    def linearised(self, state: Floats, length: float, effort: Effort = "rough") -> Solve:
        """Takes rates, as (nodes, compartments), to the changes in a step of that length."""
        self.steps += 1
        jacobian = self.problem.jacobian(state, self.columns)
        solve, layout = solver(jacobian.diagonal_operator(1 / length) - jacobian, effort), jacobian.layout
        return lambda rates: layout.spread(solve(layout.gathered(rates)), state.shape)

    def is_steady(self, state: Floats) -> bool:
        """Tells whether the rates vanish to the rounding of the reactions, with no system solved."""
        terms = np.einsum("nij,nj->ni", np.abs(self.problem.slopes(self.problem.case.sources, state)), state)
        return bool((np.abs(self.problem.rate(state)) <= 10 * EPSILON * terms)[:, self.columns].all())

    def run(
        self,
        state: Floats,
        most_steps: int,
        growth: float = 0.0,
        arrived: Callable[[Floats], bool] = lambda _: False,
    ) -> Floats | None:
        """Follows the dynamics with ever longer steps, to a steady state or until `arrived`.

        With `growth`, the steps stay short enough at first for a disturbance of that rate to grow.
        """
        state = start = self.problem.imposed(state, self.columns)
        if not self.columns or self.is_steady(state):
            return state
        length, longest = 0.5 / (growth or self.problem.pace(state)), self.longest_step(state)
        held, at_longest, ceiling, nearly = 25 if growth else 0, 0, longest, False
        for count in range(most_steps):
            step = self._step(state, start, length, "rough" if nearly else "try")
            if step.error < 3:
                state, at_longest, nearly = step.state, at_longest + (length == longest), step.size < 1e-2
                if (length == longest and step.size < _CONVERGED) or (count >= held and arrived(state)):
                    return state
                if at_longest > _MOST_LONGEST_STEPS:
                    break
                ceiling *= 100 if nearly else 1.5
            else:  # the error rises abruptly at the time scale of whatever grows, so come back to it slowly
                ceiling = length / 2
            factor = float(np.clip(max(step.error, 1e-12) ** -0.5, 0.35, 100 if nearly else 5))
            length = min(length * factor, ceiling, 0.5 / growth if count < held else longest)
        return None

    def newton(self, state: Floats, most_steps: int) -> Floats | None:
        """Returns the steady state near `state`, stable or not, with the same totals; or None."""
        state, length = self.problem.imposed(state, self.columns), self.longest_step(state)
        found = newton(
            lambda u: -self.load(u, state, length),
            lambda u: self.linearised(u, length),
            state,
            scale=self._scale,
            admissible=self.not_negative,
            most_steps=most_steps,
        )
        return found.x if found.converged else None

    def load(self, state: Floats, start: Floats, length: float) -> Floats:
        """Returns F(state), corrected so that a step of that length ends with the totals of `start`.

        A flow conserves people only to rounding, and a nearly infinite step would multiply that loss.
        """
        rate = self.problem.rate(state)
        if self._restoring is None:
            return rate
        return rate + self._restoring(((start - state) / length - rate).ravel()).reshape(state.shape)

    @cached_property
    def _restoring(self) -> Solve | None:
        """Takes a change to an even one, among those who move, that has the same totals."""
        if not self.problem.system.fluxes:
            return None
        rows, moving = self.problem.conserved(self.columns)
        if not len(kept := np.flatnonzero(abs(moving).sum(axis=1))):
            return None
        rows, moving = rows[kept], moving[kept]
        inverse = np.linalg.pinv((rows @ moving.T).toarray())
        return lambda change: moving.T @ (inverse @ (rows @ change))

    def _scale(self, state: Floats) -> Floats:
        peaks = self.problem.peaks(state)
        return peaks + _NEGLIGIBLE * peaks.max(axis=1, keepdims=True) + 1e-290

    def _step(self, state: Floats, start: Floats, length: float, effort: Effort) -> _Step:
        try:
            solve = self.linearised(state, length, effort)
            change = solve(self.load(state, start, length))
            reached = state + change
            scale = self._scale(np.maximum(state, reached))
            # A step too long for something that grows turns it negative, and would end at an unstable state.
            error = 3 * (max(float((-reached / scale).max()), 0) / _UNDERSHOOT) ** 2
            if error < 3:
                correction = solve(self.load(np.maximum(reached, 0), start, length) - change / length)
                error = max(float(np.abs(correction / scale).max()) / _BEND, error)
        except Singular:
            error = np.inf
        if not error < 3:
            return _Step(state, np.inf, error if np.isfinite(error) else np.inf)
        size = float((np.abs(change) / (scale + 1e-4 * scale.max(axis=1, keepdims=True))).max())
        return _Step(self.not_negative(reached), size, error)

    def not_negative(self, state: Floats) -> Floats:
        """Sets negative densities to 0, at the cost of the site's other members of a conserved total."""
        result, laws = np.maximum(state, 0), self.problem.laws
        nodes = np.flatnonzero((state < 0).any(axis=1))
        if len(laws) and len(nodes):
            kept = result[nodes]
            excess = (kept - state[nodes]) @ laws.T
            moments = np.einsum("ac,nc,bc->nab", laws, kept, laws)
            shares = np.einsum("nab,nb->na", np.linalg.pinv(moments, hermitian=True), excess) @ laws
            result[nodes] = kept * np.maximum(1 - shares, 0)
        return result
