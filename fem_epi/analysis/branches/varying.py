"""Branches of steady states that vary in space.

One factorisation of J - σ, for a small σ, serves a whole point. It preconditions GMRES on Newton's bordered
systems, which stay regular at a fold and hold the couplings, and gives Arnoldi the eigenvalues nearest to 0.
Those locate the bifurcations. The verdict at each swept value is that of `stability`, which looks everywhere.
"""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, factorized, gmres

from fem_epi.analysis.branches.curves import FAILURES, Bordered, Lost, Solve, Step, dense
from fem_epi.analysis.branches.family import Family
from fem_epi.analysis.branches.normal_form import History, Oscillator
from fem_epi.analysis.branches.records import End, Point
from fem_epi.analysis.branches.steady import Steady
from fem_epi.analysis.branches.walking import OWN, Rates, Spectra, approach, by_real_part
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import solver
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.spatial.verdicts import judge_state
from fem_epi.arrays import Floats, Indices, Mask

FAST = "fast"  # the block of oscillations that only the full verdict sees
_DENSE = 90  # unknowns
_REFACTORED = 3_000  # unknowns, up to which each of Newton's steps gets factors of its own
_SHIFT = 0.01  # of the pace
_FORGIVING = 1e3  # times the usual rounding of fast diffusion, which factors may then carry
_FEWEST, _MOST = 4, 48  # eigenvalues
_FLAT = 2e-3  # the length of the way that is left to a constant state


class Missed(Exception):
    """The eigenvalues near 0 left out one that grows. The track is now `thorough`, and must start again."""


class Varying(Steady):
    """The unknowns are the free densities of the compartments present.

    Attributes:
        thorough: whether every point gets the full verdict, as it must with delays.
    """

    uniform, longest = False, 0.12

    def __init__(self, family: Family, present: Mask, state: Floats, places: Floats) -> None:
        super().__init__(family, present, state)
        typical = family.typical.steady
        self._columns, self._free = np.flatnonzero(present), typical.free & present
        self.mass = typical.mass / typical.mass.sum()
        self.weights = np.r_[
            self.gathered(np.broadcast_to(self.mass[:, None], state.shape)), np.ones(self.axes)
        ]
        self.pace, self.thorough = family.problem(places).pace(state), family.delayed
        self.tolerance = 1e-9 if state.size < _REFACTORED else 1e-6
        self._shift, self._count = _SHIFT * self.pace, _FEWEST
        # People who start in an absent compartment count in the totals, if those hold with infection too.
        whole, own = typical.conserved().rows, typical.conserved(self._columns.tolist()).rows
        whole = whole[np.flatnonzero(abs(whole) @ self._free.ravel())]
        self._totals = whole if whole.shape == own.shape else own
        self._laws = self._totals[:, np.flatnonzero(self._free)]
        self._shares = sparse.diags_array(1 / self.weights[: -self.axes]) @ self._laws.T
        self._by_law = factorized((self._laws @ self._shares).tocsc()) if self._laws.shape[0] else np.asarray
        self._jacobians = lru_cache(maxsize=2)(self._jacobian)
        self._factors: tuple[bytes, Solve] | None = None
        self._turns, self._first = self._turning(state), self.gathered(state)

    def _turning(self, state: Floats, count: int | None = None) -> Floats:
        """Returns, as rows, the changes of the unknowns that only turn a pattern on a round domain."""
        ways = self.family.rotations.changes(state, count) if self.family.rotations else ()
        return np.reshape([self.gathered(each) for each in ways], (len(ways), int(self._free.sum())))

    def _turned(self, change: Floats, turns: Floats) -> Floats:
        """Returns the part of a change that lies along those `turns`."""
        return turns.T @ (turns @ (np.asarray(self.weights)[: -self.axes] * change))

    def spread(self, unknowns: Any) -> Any:
        state = np.zeros(self._free.shape, unknowns.dtype)
        state[self._free] = unknowns
        return state

    def gathered(self, state: Any) -> Any:
        return state[self._free]

    def _problem(self, x: Floats) -> Problem:
        problem = self.family.problem(x[-self.axes :])
        return problem.steady if self.family.delayed else problem

    def state(self, x: Floats) -> Floats:
        return self._problem(x).imposed(self.spread(x[: -self.axes]), self._columns.tolist())

    def _holding(self, totals: Floats) -> Floats:
        """Returns the least change of the unknowns that has those conserved totals."""
        return self._shares @ self._by_law(totals)

    def residual(self, x: Floats) -> Floats:
        problem, state = self._problem(x), self.state(x)
        missing = self._totals @ (problem.start - state).ravel()
        drawn = self._holding(missing) + self._turned(self._first - x[: -self.axes], self._turns)
        return self.gathered(problem.rate(state)) + self._shift * drawn

    def _jacobian(self, raw: bytes) -> Operator:
        x = np.frombuffer(raw)
        return self._problem(x).jacobian(self.state(x), self._columns)

    def _inverse(self, x: Floats, exact: bool) -> Solve:
        """Returns a solver with J - σ less its couplings: at x if `exact`, and else at any point nearby."""
        if self._factors is None or ((exact or len(x) < _REFACTORED) and self._factors[0] != x.tobytes()):
            near = replace(self._jacobians(x.tobytes()), distant=None, pace=_FORGIVING * self.pace)
            self._factors = x.tobytes(), solver(near - near.diagonal_operator(self._shift))
        return self._factors[1]

    def step_at(self, x: Floats, heading: Floats) -> Step:
        if len(x) > _DENSE:
            with suppress(*FAILURES):
                self._inverse(x, exact=True)  # the eigenvalues will need these factors anyway
        return super().step_at(x, heading)

    def linearised(self, x: Floats) -> Bordered:
        jacobian, column = self._jacobians(x.tobytes()), self.by_parameter(x)

        def product(vector: Floats) -> Floats:
            drawn = self._holding(self._laws @ vector) + self._turned(vector, self._turns)
            return jacobian @ vector - self._shift * drawn

        if len(x) <= _DENSE:
            return dense(np.column_stack([*map(product, np.eye(len(column))), column]))
        inverse, units = self._inverse(x, exact=False), self.metric(x) ** -0.5
        response = inverse(column)

        def with_row(row: Floats) -> Solve:
            def rough(load: Floats) -> Floats:
                change = inverse(load[:-1])
                along = (load[-1] - row[:-1] @ change) / (row[-1] - row[:-1] @ response)
                return np.append(change - along * response, along) / units

            def applied(scaled: Floats) -> Floats:
                change = scaled * units
                return rough(np.append(product(change[:-1]) + column * change[-1], row @ change))

            whole = LinearOperator((len(x), len(x)), applied, dtype=float)
            return lambda load: (
                units
                * gmres(whole, rough(load), rtol=_tolerance(len(x)), atol=1e-12, restart=80, maxiter=2)[0]
            )

        return with_row

    def eigenpairs(self, x: Floats, vectors: bool = False) -> tuple[Rates, Any]:
        """Returns the eigenvalues nearest to 0, but those of totals and turns. At least two decay."""
        jacobian, size = self._jacobians(x.tobytes()), len(x) - self.axes
        turns = self._turning(self.state(x), len(self._turns)) if len(self._turns) else self._turns

        def kept(vector: Floats) -> Floats:
            return vector - self._holding(self._laws @ vector) - self._turned(vector, turns)

        if size <= _DENSE:
            drawn = [jacobian @ kept(unit) - 1e3 * self.pace * (unit - kept(unit)) for unit in np.eye(size)]
            values, found = np.linalg.eig(np.reshape(drawn, (size, size)).T)
            return values, found
        shifted = jacobian - jacobian.diagonal_operator(self._shift)
        inverse = self._inverse(x, exact=True) if jacobian.distant is None else solver(shifted)
        while True:
            values, found = _nearest(
                lambda load: kept(inverse(load)), size, self._count, self._shift, vectors
            )
            decaying = int((values.real < 0).sum())
            if decaying >= 2 or self._count >= _MOST:
                self._count = int(np.clip(len(values) - decaying + _FEWEST, _FEWEST, _MOST))
                return values, found
            self._count = min(2 * self._count, _MOST)

    def _principal(self, x: Floats, group: Indices) -> tuple[complex, Floats]:
        """Returns the rightmost eigenpair of an absent group. It lies left of σ if σ - J keeps 1 positive."""
        jacobian = self._problem(x).jacobian(self.state(x), group)
        size, shift = jacobian.layout.size, self._shift
        if size <= _DENSE:
            values, vectors = np.linalg.eig(
                np.reshape([jacobian @ unit for unit in np.eye(size)], (size, size)).T
            )
        else:
            for shift in self._shift * 4.0 ** np.arange(12):
                inverse = solver(
                    replace(jacobian - jacobian.diagonal_operator(shift), pace=_FORGIVING * self.pace)
                )
                if (response := -inverse(np.ones(size))).min() > -1e-3 * response.max():
                    break
            values, vectors = _nearest(inverse, size, 1, shift, vectors=True)
        if not len(values):
            return complex(-np.inf), np.zeros(self._free.shape)
        best = values.real.argmax()
        return values[best], jacobian.layout.spread(np.abs(vectors[:, best]), self._free.shape)

    def invader(self, x: Floats, group: Indices) -> Floats:
        return self._principal(x, group)[1]

    def spectra(self, x: Floats) -> Spectra:
        found: Spectra = {
            tuple(group): np.array([self._principal(x, group)[0]], complex) for group in self.absent
        }
        own = by_real_part(self.eigenpairs(x)[0] if self._free.any() else [])
        found[OWN] = own[np.abs(own.imag) < 1e-6 * self.pace] if self.family.delayed else own
        if self.thorough and max((rates.real.max(initial=-1) for rates in found.values()), default=-1) <= 0:
            growth = self.judge(x).growth - self._shift * bool(len(self._turns))
            found[FAST] = np.array([complex(growth, self.pace)])
        return found

    def judge(self, x: Floats) -> Equilibrium:
        return judge_state(self.family.problem(x[-self.axes :]), self.state(x).clip(0))

    def point(self, x: Floats, growth: float, judged: bool) -> Point:
        point = super().point(x, growth, judged)
        if judged and len(self._turns) and point.growth < self._shift:  # the full verdict sees the turning
            point = super().point(x, growth, judged=False)
        if not self.thorough and growth < 0 and point.growth > 1e-5 * self.pace:
            self.thorough = True
            raise Missed
        return point

    def room(self, step: Step) -> tuple[float, End]:
        limit = super().room(step)
        if not self.family.uniform:
            return limit
        state, change = self.state(step.x), self.spread(step.tangent[: -self.axes])
        uneven, change = ((each - self.mass @ each) / self.scales(state) for each in (state, change))
        square, slope = (np.array([self.mass @ (uneven * each).sum(axis=1)]) for each in (uneven, change))
        return min(limit, (approach(self, step, square, slope, _FLAT), End.MEETS), key=lambda each: each[0])

    def oscillator(self, x: Floats) -> Oscillator:
        """Returns what the normal form of a Hopf point at x needs. There must be no delay."""
        jacobian, problem, places = self._jacobians(x.tobytes()), self._problem(x), x[-self.axes :]

        def rates(history: History) -> Floats:
            return np.array(
                [self.gathered(problem.rate(self.state(np.r_[each, places]))) for each in history(0.0)]
            )

        def solving(s: complex, transposed: bool = False) -> Solve:
            if not transposed:
                return solver(jacobian.diagonal_operator(s) - jacobian)
            inverse, weights = (
                solver(jacobian.diagonal_operator(s) - jacobian.adjoint()),
                jacobian.layout.weights,
            )
            return lambda load: weights * inverse(load / weights)

        return Oscillator(x[: -self.axes], rates, solving, lambda _, vector: vector, False)


def _tolerance(size: int) -> float:
    """Newton's method mends a rough step, and the eigenvalue nearest to 0 converges long before the last."""
    return 1e-8 if size < _REFACTORED else 1e-4


def _nearest(inverse: Solve, size: int, count: int, shift: float, vectors: bool) -> tuple[Rates, Any]:
    """Returns the `count` eigenvalues nearest to the `shift` of a solver, and their vectors if asked."""
    operator, start = (
        LinearOperator((size, size), inverse, dtype=float),
        np.random.default_rng(0).normal(size=size),
    )
    try:
        found = eigs(
            operator,
            min(count, size - 2),
            v0=inverse(start),
            tol=_tolerance(size),
            maxiter=60,
            return_eigenvectors=vectors,
        )
    except ArpackNoConvergence as error:  # the farthest lie in a cluster
        found = (error.eigenvalues, error.eigenvectors) if vectors else error.eigenvalues
    values, found = found if vectors else (found, None)
    if not len(values):
        raise Lost
    return shift + 1 / values, found
