"""A case about its constant states: its reactions at one time, and the growth of each mode."""

from typing import TYPE_CHECKING

import numpy as np

from fem_epi.analysis.delays.stages import StandIn
from fem_epi.analysis.delays.stand_in import stand_in
from fem_epi.analysis.equilibria.finding import Root
from fem_epi.analysis.results import Mode
from fem_epi.analysis.uniform.dispersion import Dispersion, Spectrum, leading_mode
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program

if TYPE_CHECKING:
    from fem_epi.analysis.delays.characteristic import Characteristic

_STEEP = 1e-24  # how far inside the boundary an infinite slope is taken


class Linearisation:
    """For a case whose reactions do not vary in space.

    Attributes:
        local: a case without couplings that has the same constant equilibria and R0.
        kinetics: its reactions.
        notes: where it falls short of that.
    """

    def __init__(self, case: Case, t: float) -> None:
        self.case, self.t = case, t
        self.local, self._held, self.notes = stand_in(case) if case.couplings else StandIn(case)
        names = names_in(*self.local.model.reactions).union(self.local.model.parameters)
        values = case.parameters.at(t, names.difference(case.compartments))
        self.kinetics = Kinetics(self.local.model, {name: float(value) for name, value in values.items()})

    def about(self, root: Root, moving: bool = True) -> Dispersion:
        """Only a disease-free continuum is excused its zeros; on an endemic one they leave it marginal."""
        kinetics, state = self.kinetics, root.state
        if not kinetics.is_smooth(state) and state.any():
            state = np.where(state > 0, state, _STEEP * state.max())
        diffusion = self._diffusion(root.state) if moving else np.zeros((kinetics.size, kinetics.size))
        neutral = root.dimension if root.infection == 0 else len(kinetics.laws)
        if self.case.couplings:
            from fem_epi.analysis.delays.characteristic import Characteristic
            from fem_epi.analysis.delays.linearisation import linearised

            local, parts = linearised(self.case, self.t, state)
            return _Coupled(Characteristic(local, parts, diffusion, neutral + self._held))
        jacobian, gross = kinetics.jacobian(state), kinetics.gross_jacobian(state)
        return Dispersion(jacobian, gross, diffusion, kinetics.laws, neutral, root.doubt)

    def _diffusion(self, state: Floats) -> Floats:
        """The matrix D. About a constant state, ∇·(D(u)∇u) is D(state) Δu to first order."""
        case, size = self.case, len(state)
        if case.mesh is None:
            return np.zeros((size, size))
        assert case.symbol is not None
        densities = dict(zip(case.compartments, state, strict=True))
        known = case.parameters.at(self.t, names_in(*case.symbol.matrix))
        matrix = Program(case.symbol.matrix).stacked(known | densities).reshape(size, size)
        for index in np.flatnonzero(~((matrix.diagonal() >= 0) & np.isfinite(matrix).all(axis=1)))[:1]:
            at = ", ".join(f"{name} = {value:.6g}" for name, value in densities.items())
            raise InputError(
                f"diffusion.{case.compartments[index]}: is {matrix[index, index]:.6g} at the equilibrium "
                f"{at}. Give a coefficient that is finite and 0 or more."
            )
        return matrix


class _Coupled(Dispersion):
    """With couplings, a mode's rates are the roots of its characteristic equation."""

    def __init__(self, characteristic: "Characteristic") -> None:
        self._characteristic, self.neutral = characteristic, characteristic.neutral
        self.jacobian, self.diffusion = characteristic.jacobian, characteristic.diffusion

    def rates(self, value: float) -> Spectrum:
        return self._characteristic.rates(value)

    def sign(self, value: float) -> int:
        return self._characteristic.sign(value)

    @property
    def bands(self) -> tuple[tuple[float, float], ...]:
        return self._characteristic.bands

    @property
    def doubts(self) -> tuple[str, ...]:
        return self._characteristic.doubts

    def mode(self, index: int, value: float, error: float) -> Mode:
        """There is no characteristic polynomial, and so no trace or determinant."""
        rates = self.rates(value)
        return leading_mode(index, value, error, rates if len(rates) else np.zeros(1))
