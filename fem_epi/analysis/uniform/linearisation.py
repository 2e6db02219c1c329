"""A problem about one of its constant states: the growth of each mode."""

from dataclasses import replace

import numpy as np

from fem_epi.analysis.delays.characteristic import Characteristic
from fem_epi.analysis.delays.linearisation import linearised
from fem_epi.analysis.equilibria.finding import Root
from fem_epi.analysis.linear.dense import kernels
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Remarks
from fem_epi.analysis.results import Mode
from fem_epi.analysis.uniform.dispersion import Dispersion, Spectrum, leading_mode
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program

_STEEP = 1e-24  # how far inside the boundary an infinite slope is taken


def about(problem: Problem, root: Root, moving: bool = True, columns: Indices | None = None) -> Dispersion:
    """Linearises at `root`, for the compartments in `columns`; by default for all.

    Only a disease-free continuum is excused its zeros; on an endemic one they leave it marginal.
    """
    kinetics, state = problem.kinetics, root.state
    if not kinetics.is_smooth(state) and state.any():
        state = np.where(state > 0, state, _STEEP * state.max())
    block = np.s_[:, :] if columns is None else np.ix_(columns, columns)
    diffusion = (_diffusion(problem, root.state) if moving else np.zeros((kinetics.size,) * 2))[block]
    neutral = root.dimension if root.infection == 0 else len(kinetics.laws)
    if problem.case.couplings:
        local, parts = linearised(problem.case, problem.t, state)
        local, parts = local[block], [replace(part, matrix=part.matrix[block]) for part in parts]
        found = Characteristic(local, parts, diffusion, neutral + problem.mixed.held)
        if columns is not None:
            found.neutral = len(kernels(found.jacobian, found.sizes)[0])
        return _Coupled(found)
    jacobian, gross, laws = (
        kinetics.jacobian(state)[block],
        kinetics.gross_jacobian(state)[block],
        kinetics.laws,
    )
    if columns is not None:
        laws, neutral = np.zeros((0, len(columns))), len(kernels(jacobian, gross)[0])
    return Dispersion(jacobian, gross, diffusion, laws, neutral, root.doubt)


def _diffusion(problem: Problem, state: Floats) -> Floats:
    """Returns the matrix D. About a constant state, ∇·(D(u)∇u) is D(state) Δu to first order."""
    case, size = problem.case, len(state)
    if case.mesh is None:
        return np.zeros((size, size))
    assert case.symbol is not None
    densities = dict(zip(case.compartments, state, strict=True))
    known = case.parameters.at(problem.t, names_in(*case.symbol.matrix))
    matrix = Program(case.symbol.matrix).stacked(known | densities).reshape(size, size)
    for index in np.flatnonzero(~((matrix.diagonal() >= 0) & np.isfinite(matrix).all(axis=1)))[:1]:
        at = ", ".join(f"{name} = {value:.6g}" for name, value in densities.items())
        raise InputError(
            f"diffusion.{case.compartments[index]}: is {matrix[index, index]:.6g} at the equilibrium "
            f"{at}. Give a coefficient that is finite and 0 or more."
        )
    return matrix


class _Coupled(Dispersion):
    """The dispersion relation with couplings, whose rates are the roots of a characteristic equation."""

    def __init__(self, characteristic: Characteristic) -> None:
        self._characteristic, self.neutral = characteristic, characteristic.neutral
        self.jacobian, self.diffusion = characteristic.jacobian, characteristic.diffusion

    def rates(self, value: float) -> Spectrum:
        return self._characteristic.rates(value)

    def curve(self) -> tuple[Floats, Floats]:
        values = self._characteristic.samples
        return np.array(values), np.array([self.growth(value) for value in values])

    def sign(self, value: float) -> int:
        return self._characteristic.sign(value)

    @property
    def bands(self) -> tuple[tuple[float, float], ...]:
        return self._characteristic.bands

    @property
    def doubts(self) -> Remarks:
        return self._characteristic.doubts

    def mode(self, index: int, value: float, error: float) -> Mode:
        """Returns a mode without trace or determinant, as there is no characteristic polynomial."""
        rates = self.rates(value)
        return leading_mode(index, value, error, rates if len(rates) else np.zeros(1))
