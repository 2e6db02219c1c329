"""The effective reproduction number: the cases that each one causes, in the population as it is then."""

import numpy as np

from fem_epi.analysis.problem.kinetics import with_fixed_exponents
from fem_epi.analysis.problem.next_generation import split
from fem_epi.analysis.problem.stand_in import stand_in
from fem_epi.analysis.problem.switches import without_guards
from fem_epi.analysis.remarks import Why, says
from fem_epi.analysis.reproduction.carriers import with_hidden_infected
from fem_epi.analysis.reproduction.radius import spectral_radius
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import reservoirs


class EffectiveNumber:
    """ρ(F V⁻¹), with F and V per infected person and averaged over where the infected are.

    They are scaled so that F x and V x are the true rates at the infected densities x. So the number is
    beta*S/(gamma*N) for SIR and SEIR, R0 at the disease-free state, and 1 at an endemic equilibrium.
    """

    meaning = (
        "The new infections that one case would cause if the population and the rates stayed as they are, "
        "averaged over the places where the cases are. Losses through the boundary are not counted."
    )

    def __init__(self, case: Case) -> None:
        self._defined = all(coupling.keeps_constants for coupling in case.couplings)
        if any(coupling.kind != "here" for coupling in case.couplings):
            self.meaning += " Contacts at a distance are counted as if they were on the spot."
        if case.couplings and self._defined:
            local = stand_in(case)
            case, self._defined = local.case, not says(local.remarks, Why.DELAYED_LOSS)
        model = without_guards(case.model)
        hidden = np.isin(range(len(case.compartments)), reservoirs(model))
        model = with_hidden_infected(model, np.outer(~hidden, hidden), hidden)[0]
        self._case, self._split = case, split(with_fixed_exponents(model, case.parameters.constants))
        self._infected = model.infected_indices
        rates = (*self._split.new_infections, *self._split.transitions)
        self._rates, self._names = Program(rates), names_in(*rates).difference(case.compartments)
        self._measures = np.ones(1) if case.mesh is None else case.mesh.sites.measures

    def __call__(self, t: float, state: Floats) -> float | None:
        """Returns the number at a state of sites by compartments; None where it is not defined."""
        if not (self._defined and self._split.known):
            return None
        infected, healthy = np.maximum(state[:, self._infected], 0), state.copy()
        healthy[:, self._infected] = 0.0
        new, transitions = self._split.matrices(self._values(t, healthy), (len(state),))
        weights = self._weights(infected, state)
        new, transitions = (np.einsum("nij,nj->ij", each, weights) for each in (new, transitions))
        totals = self._measures @ infected
        gains, losses = np.split(
            self._measures @ self._rates.stacked(self._values(t, state), (len(state),)), 2
        )
        with np.errstate(all="ignore"):
            linear = new @ totals
            if ((gains > 0) & ~(np.isfinite(linear) & (linear > 0))).any():  # such as beta*S*I^2
                return float(gains.sum() / losses.sum()) if losses.sum() > 0 else None
            new *= np.where(linear > 0, gains / linear, 1.0)[:, None]
            transitions += np.diag(np.where(totals > 0, (losses - transitions @ totals) / totals, 0.0))
        number = spectral_radius(new, transitions)
        return number if np.isfinite(number) else None

    def _values(self, t: float, state: Floats) -> dict[str, Value]:
        densities = dict(zip(self._case.compartments, state.T, strict=True))
        return self._case.parameters.at(t, self._names) | densities

    def _weights(self, infected: Floats, state: Floats) -> Floats:
        """Returns each site's share of each stage.

        An empty stage is where the others are, or else everyone.
        """
        fallback = infected.sum(axis=1) if infected.any() else state.sum(axis=1) + (not state.any())
        weights = self._measures[:, None] * np.where(infected.any(axis=0), infected, fallback[:, None])
        return weights / weights.sum(axis=0)
