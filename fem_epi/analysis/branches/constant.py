"""Branches of steady states that are the same everywhere: a few equations, judged mode by mode."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from fem_epi.analysis.branches.curves import Bordered, Solve, dense
from fem_epi.analysis.branches.normal_form import History, Oscillator
from fem_epi.analysis.branches.reactions import Reactions
from fem_epi.analysis.branches.steady import Steady
from fem_epi.analysis.branches.walking import OWN, Rates, Spectra, by_real_part
from fem_epi.analysis.delays.roots import characteristic_roots
from fem_epi.analysis.equilibria.finding import as_root
from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program, Value, evaluate


class Constant(Steady):
    """The unknowns are the densities of the compartments present.

    The blocks of `spectra` are OWN, the index of each set of modes, and the tuple of each absent group.
    """

    def __init__(self, reactions: Reactions, present: Mask, state: Floats, places: Floats) -> None:
        super().__init__(reactions.family, present, state)
        self.reactions, self._own = reactions, np.ix_(present, present)
        self.pace = float(np.abs(np.linalg.eigvals(np.abs(reactions.slopes(places, state)))).max()) or 1.0
        reactions.watch(places, state)
        self.neutral = 0
        if self.family.delayed and present.any():  # people held in a delay add to the conserved totals
            generic = (
                state * np.random.default_rng(0).uniform(0.9, 1.1, len(state)) + 1e-3 * self.size * present
            )
            whole = np.sum([*reactions.on_modes(places, generic, np.zeros(1)).values()], axis=(0, 1))[
                self._own
            ]
            self.neutral = int((np.abs(np.linalg.eigvals(whole)) < 1e-7 * self.pace).sum())

    def spread(self, unknowns: Any) -> Any:
        state = np.zeros((1, len(self.present)), unknowns.dtype)
        state[0, self.present] = unknowns
        return state

    def gathered(self, state: Any) -> Any:
        return state[0, self.present]

    def state(self, x: Floats) -> Floats:
        return self.spread(x[: -self.axes])

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        return x[-self.axes :], self.state(x)[0]

    def residual(self, x: Floats) -> Floats:
        laws, totals = self.reactions.laws(x[-self.axes :], self.present)
        drawn = self.pace * laws.T @ (totals - laws @ x[: -self.axes])
        return self.reactions.rates(*self._split(x))[self.present] + drawn

    def jacobian(self, x: Floats) -> Floats:
        """Returns the residual's derivative by the densities."""
        laws = self.reactions.laws(x[-self.axes :], self.present)[0]
        return self.reactions.slopes(*self._split(x))[self._own] - self.pace * laws.T @ laws

    def linearised(self, x: Floats) -> Bordered:
        return dense(np.column_stack([self.jacobian(x), self.by_parameter(x)]))

    def matrices(self, x: Floats, eigenvalues: Floats) -> dict[float, Floats]:
        """Returns, by delay, the matrices of the compartments present in modes with those eigenvalues."""
        found = self.reactions.on_modes(*self._split(x), eigenvalues)
        return {lag: each[:, self.present][:, :, self.present] for lag, each in found.items()}

    def spectra(self, x: Floats) -> Spectra:
        places, state = self._split(x)
        slopes = self.reactions.slopes(places, state)
        found: Spectra = {
            tuple(group): by_real_part(np.linalg.eigvals(slopes[np.ix_(group, group)]))[:1]
            for group in self.absent
        }
        if not self.present.any():
            return found
        matrices = self.matrices(x, self.reactions.eigenvalues(places))
        instant = matrices.pop(0.0)
        if self.family.delayed:
            own, *modes = (self._roots(instant, matrices, index) for index in range(len(instant)))
            own = own[np.argsort(np.abs(own))[self.neutral :]]
        else:
            laws = self.reactions.laws(places, self.present)[0]
            keeping = null_space(laws) if len(laws) else np.eye(laws.shape[1])
            own, modes = (
                np.linalg.eigvals(keeping.T @ instant[0] @ keeping),
                list(np.linalg.eigvals(instant[1:])),
            )
        return found | {OWN: by_real_part(own)} | dict(enumerate(map(by_real_part, modes)))

    def _roots(self, instant: Floats, delayed: dict[float, Floats], index: int) -> Rates:
        gains = {lag: each[index] for lag, each in delayed.items()}
        return characteristic_roots(instant[index], gains, 1e-6 * self.pace * bool(self.neutral)).roots

    def judge(self, x: Floats) -> Equilibrium:
        places, state = self._split(x)
        stretched = self.family.stretch(places) != 1
        problem = self.family.problem(places, meshed=stretched)
        domain = Domains(problem.case.mesh).of(problem.case) if stretched else self.reactions.laplacian
        return judge(
            problem, as_root(problem.kinetics, state.clip(0), searched=True), domain, 0, with_rate=True
        )

    def invader(self, x: Floats, group: Indices) -> Floats:
        values, vectors = np.linalg.eig(self.reactions.slopes(*self._split(x))[np.ix_(group, group)])
        state = np.zeros((1, len(self.present)))
        state[0, group] = np.abs(vectors[:, values.real.argmax()])
        return state

    def characteristic(self, x: Floats, eigenvalue: float = 0.0) -> "Characteristic":
        """Returns the characteristic matrix of one mode."""
        return Characteristic(
            {lag: each[0] for lag, each in self.matrices(x, np.array([eigenvalue])).items()}
        )

    def oscillator(self, x: Floats) -> Oscillator:
        """Returns what the normal form of a Hopf point at x needs."""
        places, state = self._split(x)
        case, matrix = self.reactions.problem(places).case, self.characteristic(x)
        known, program = self.reactions.values(places, state), Program(case.model.reactions)

        def rates(history: History) -> Floats:
            def values(lag: float, read: frozenset[str]) -> dict[str, Value]:
                found = known | dict(
                    zip(np.array(case.compartments)[self.present], history(lag).T, strict=True)
                )
                for each in (each for each in case.couplings if each.name in read):
                    earlier = values(lag + each.lag(case.parameters.constants), names_in(each.local))
                    found[each.name] = evaluate(each.local, earlier)
                return found

            everything = values(0.0, names_in(*case.model.reactions))
            return program.stacked(everything, (len(history(0.0)),))[:, self.present]

        def solver(s: complex, transposed: bool = False) -> Solve:
            return np.linalg.inv(matrix(s).T if transposed else matrix(s)).__matmul__

        return Oscillator(x[: -self.axes], rates, solver, matrix.slope, self.family.delayed)


class Characteristic:
    """The matrix Δ(s) = s - Σ B·exp(-s·delay), from B by delay."""

    def __init__(self, matrices: dict[float, Floats]) -> None:
        self.matrices, self._identity = matrices, np.eye(len(matrices[0.0]))

    def __call__(self, s: complex) -> Any:
        return s * self._identity - sum(gain * np.exp(-s * lag) for lag, gain in self.matrices.items())

    def slope(self, s: complex, vector: Any) -> Any:
        """Returns Δ'(s)·vector."""
        return vector + sum(lag * np.exp(-s * lag) * gain @ vector for lag, gain in self.matrices.items())

    def kernel(self, s: complex) -> Any:
        """Returns the vector that Δ(s) takes to 0, or nearest to it."""
        values, vectors = np.linalg.eig(self(s))
        return vectors[:, np.abs(values).argmin()]
