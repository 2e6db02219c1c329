"""The constant equilibria that a fixed, small amount of Newton iteration finds.

A run needs the same answer on every rank and after every restart, so there is no time limit and no
symbolic work here. The list may be incomplete; `stability` makes the full one.
"""

import numpy as np

from fem_epi.analysis.equilibria.finding import as_root
from fem_epi.analysis.equilibria.flow_signs import FlowSigns
from fem_epi.analysis.global_stability.sampling import with_errors
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.problem.kinetics import programs
from fem_epi.analysis.problem.newton import Map, newton
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.uniform.linearisation import about
from fem_epi.arrays import Floats, Mask
from fem_epi.model.expressions import TIME
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import terms

_ITERATIONS = 40
_TRACE = 1e-11  # of the largest density; anything less is taken for 0


class EquilibriumSearch:
    def __init__(self, setting: Setting) -> None:
        self.problem = Problem(setting.case, setting.constants[TIME])
        self.kinetics, self.model = self.problem.kinetics, self.problem.mixed.case.model
        self.laws = self.kinetics.laws
        self._rates, self._slopes, _ = programs(self.kinetics.model)

    def around(self, mean: Floats) -> list[Floats]:
        """Finds equilibria with the conserved totals of `mean`; those reached from it come first."""
        size, infected = len(mean), self.model.infected_indices
        healthy = np.where(np.isin(np.arange(size), infected), 0.0, mean)
        starts = np.array([without_infection(self.model, mean, self.laws), healthy, mean, mean])
        signs = FlowSigns(self.kinetics)
        with np.errstate(all="ignore"):
            if infected and signs.empty[infected].all() and signs.linear_without(signs.empty):
                states = self._newton(starts[:2], mean, frozen=2, interior=0)
            else:
                states = self._newton(starts, mean, frozen=2, interior=1)
                states = np.concatenate([states, self._from_afar(states[0], mean)])
            states = np.where(states > _TRACE * states.max(axis=1, keepdims=True), states, 0.0)
            found: list[Floats] = []
            for state in states[self._at_rest(states, mean)]:
                if not any(np.allclose(state, other, rtol=1e-6, atol=0) for other in found):
                    found.append(state)
        return found

    def sign(self, state: Floats) -> int:
        """Returns the sign of the well-mixed growth rate at an equilibrium."""
        return about(self.problem, as_root(self.kinetics, state, searched=True), moving=False).sign(0.0)

    def _from_afar(self, healthy: Floats, mean: Floats) -> Floats:
        count = min(16, max(2, 2000 // len(mean) ** 2))
        scale = np.nan_to_num(healthy.max()) or mean.max() or 1.0
        spread = scale * 10 ** np.random.default_rng(0).uniform(-4, 0.3, (2 * count, len(mean)))
        spread[::2] = np.where(healthy > 0, spread[::2] ** 0.1 * healthy**0.9, spread[::2])
        return self._newton(spread, mean, frozen=0, interior=count)

    def _values(self, states: Floats) -> dict[str, Value]:
        return {**self.kinetics.values, **dict(zip(self.model.compartments, states.T, strict=True))}

    def _newton(self, states: Floats, mean: Floats, frozen: int, interior: int) -> Floats:
        """The first `frozen` keep no infection. The last `interior` solve f(u)/u = 0 for log u, which has
        no roots on the boundary to distract it."""
        count, size = states.shape
        inside = (np.arange(count) >= count - interior)[:, None]
        moving = np.ones((count, size), bool)
        moving[:frozen, self.model.infected_indices] = False

        def densities(x: Floats) -> Floats:
            return np.where(inside, np.exp(x * inside), x)

        def scale(x: Floats) -> Floats:
            floor = 1e-6 * x.max(axis=1, keepdims=True)
            return np.where(inside | ~np.isfinite(x), 1.0, np.fmax(x, np.where(floor > 0, floor, 1.0)))

        def residual(x: Floats) -> Floats:
            rates = self._rates.stacked(self._values(u := densities(x)), (count,))
            return np.concatenate([rates, (u - mean) @ self.laws.T], axis=1)

        def solver(x: Floats) -> Map:
            values, units = self._values(u := densities(x)), np.where(inside, u, scale(x)) * moving
            slopes = self._slopes.stacked(values, (count,)).reshape(count, size, size) * units[:, None]
            slopes -= (inside * self._rates.stacked(values, (count,)))[:, None] * np.eye(size)
            matrix = np.concatenate([slopes, self.laws * units[:, None]], axis=1)
            matrix[~np.isfinite(matrix)] = 0.0
            rows = np.abs(matrix).max(axis=2, keepdims=True)
            rows[rows == 0] = np.inf

            def solve(load: Floats) -> Floats:
                step = np.nan_to_num(np.linalg.pinv(matrix / rows, 1e-13) @ (load[..., None] / rows))[..., 0]
                stride = step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 1.5)
                return np.nan_to_num(np.where(inside, stride, units * step))  # a lost start stops no other

            return solve

        found = newton(
            residual,
            solver,
            np.where(inside, np.log(states), states),
            scale=scale,
            admissible=lambda x: np.where(inside, x, np.maximum(x, 0)),
            tolerance=1e-13,
            most_steps=_ITERATIONS,
            damped=False,
        )
        return densities(found.x)

    def _at_rest(self, states: Floats, mean: Floats) -> Mask:
        resting = np.isfinite(states).all(axis=1)
        resting &= (np.abs((states - mean) @ self.laws.T) <= 1e-9 * mean.sum()).all(axis=1)
        values = self._values(states)
        for reaction, (rate, error) in zip(
            self.model.reactions, with_errors(self._rates, values), strict=True
        ):
            traffic = np.abs(Program(terms(reaction)).stacked(values, (len(states),))).sum(axis=1)
            resting &= np.abs(rate) <= np.minimum(100 * error, 1e-6 * traffic)
        return resting
