"""Steady states by Newton's method and by pseudo-transient continuation.

Both take linearised implicit Euler steps, (1/Δt - J) δ = F. Newton's method is the limit of long
steps. Keeping Δt finite keeps every conserved total, so that a closed model's singular Jacobian
needs no special treatment, even with a continuum of equilibria at every node.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.linear import Effort, Singular, solver
from fem_epi.analysis.spatial.multigrid import Solve
from fem_epi.analysis.spatial.operators import EPSILON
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

    def __init__(self, frozen: Frozen, columns: Sequence[int]) -> None:
        self.frozen, self.columns = frozen, list(columns)
        self.steps = 0

    def longest_step(self, state: Floats) -> float:
        return _LONGEST / self.frozen.pace(state)

    def linearised(self, state: Floats, length: float, effort: Effort = "rough") -> Solve:
        """Takes rates, as (nodes, compartments), to the changes in a step of that length."""
        self.steps += 1
        jacobian = self.frozen.jacobian(state, self.columns)
        solve, layout = solver(jacobian.diagonal_operator(1 / length) - jacobian, effort), jacobian.layout
        return lambda rates: layout.spread(solve(layout.gathered(rates)), state.shape)

    def is_steady(self, state: Floats) -> bool:
        """To the rounding of the reactions, with no system solved."""
        terms = np.einsum("nij,nj->ni", np.abs(self.frozen.slopes(self.frozen.case.sources, state)), state)
        return bool((np.abs(self.frozen.rate(state)) <= 10 * EPSILON * terms)[:, self.columns].all())

    def run(
        self,
        state: Floats,
        most_steps: int,
        growth: float = 0.0,
        arrived: Callable[[Floats], bool] = lambda _: False,
    ) -> Floats | None:
        """Follow the dynamics with ever longer steps, to a steady state or until `arrived`.

        With `growth`, the steps stay short enough at first for a disturbance of that rate to grow.
        """
        state = self.frozen.imposed(state, self.columns)
        if not self.columns or self.is_steady(state):
            return state
        length, longest = 0.5 / (growth or self.frozen.pace(state)), self.longest_step(state)
        held, at_longest, ceiling, nearly = 25 if growth else 0, 0, longest, False
        for count in range(most_steps):
            step = self._step(state, length, "rough" if nearly else "try")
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
        """Damped Newton's method, which finds unstable steady states as readily as stable ones."""
        state, length = self.frozen.imposed(state, self.columns), self.longest_step(state)
        for _ in range(most_steps):
            try:
                solve = self.linearised(state, length)
                change, scale = solve(self.frozen.rate(state)), self._scale(state)
                size = float(np.abs(change / scale).max())
                if size < _CONVERGED:
                    return self.not_negative(state + change)
                for damping in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64):
                    trial = self.not_negative(state + damping * change)
                    if np.abs(solve(self.frozen.rate(trial)) / scale).max() < size * (1 - damping / 4):
                        break
                else:
                    return None
            except Singular:
                return None
            state = trial
        return None

    def _scale(self, state: Floats) -> Floats:
        peaks = self.frozen.peaks(state)
        return peaks + _NEGLIGIBLE * peaks.max(axis=1, keepdims=True) + 1e-290

    def _step(self, state: Floats, length: float, effort: Effort) -> _Step:
        try:
            solve = self.linearised(state, length, effort)
            change = solve(self.frozen.rate(state))
            reached = state + change
            scale = self._scale(np.maximum(state, reached))
            # A step too long for something that grows turns it negative, and would end at an unstable state.
            error = 3 * (max(float((-reached / scale).max()), 0) / _UNDERSHOOT) ** 2
            if error < 3:
                correction = solve(self.frozen.rate(np.maximum(reached, 0)) - change / length)
                error = max(float(np.abs(correction / scale).max()) / _BEND, error)
        except Singular:
            error = np.inf
        if not error < 3:
            return _Step(state, np.inf, error if np.isfinite(error) else np.inf)
        size = float((np.abs(change) / (scale + 1e-4 * scale.max(axis=1, keepdims=True))).max())
        return _Step(self.not_negative(reached), size, error)

    def not_negative(self, state: Floats) -> Floats:
        """Negative densities set to 0, at the cost of the node's other members of a conserved total."""
        result, laws = np.maximum(state, 0), self.frozen.laws
        nodes = np.flatnonzero((state < 0).any(axis=1))
        if len(laws) and len(nodes):
            kept = result[nodes]
            excess = (kept - state[nodes]) @ laws.T
            moments = np.einsum("ac,nc,bc->nab", laws, kept, laws)
            shares = np.einsum("nab,nb->na", np.linalg.pinv(moments, hermitian=True), excess) @ laws
            result[nodes] = kept * np.maximum(1 - shares, 0)
        return result
