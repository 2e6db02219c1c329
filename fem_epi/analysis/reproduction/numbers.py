"""R0 at a constant disease-free state: its value, its value in each mode, and its elasticities."""

from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.equilibria.disease_free import relaxed
from fem_epi.analysis.reproduction.next_generation import Split, mend, split, with_infected
from fem_epi.analysis.reproduction.radius import spectral_radius
from fem_epi.analysis.uniform.dispersion import growth_sign
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats, Mask
from fem_epi.case.case import Case
from fem_epi.model.model import Model

JUMP = "R0 is not defined, because a rate jumps as soon as there is any infection."
NEGATIVE = "the rate of new infections is negative. Check the parameters' signs and ranges"
_ROUNDING = 1e-12
_STEP = 1e-5
_TRACE = 1e-30  # the size of a population that is all but empty


@dataclass(frozen=True, eq=False)
class Reproduction:
    """`value` is None where R0 is not defined, and `notes` then says why."""

    kinetics: Kinetics
    state: Floats
    value: float | None
    notes: tuple[str, ...]

    @property
    def split(self) -> Split:
        return split(self.kinetics.model)

    def at(self, state: Floats) -> float:
        """The same number for another population without infection."""
        return spectral_radius(*self.split.matrices(self.kinetics.named(state)))

    @property
    def matrices(self) -> tuple[Floats, Floats]:
        return self.split.matrices(self.kinetics.named(self.state))

    def of_modes(self, case: Case, eigenvalues: Floats, diffusion: Floats) -> Floats:
        """Empty unless infection acts here and now, and no gradient of the uninfected moves it."""
        carrying = self.kinetics.infected
        if self.value is None or case.couplings or diffusion[carrying][:, ~carrying].any():
            return np.zeros(0)
        (new, transitions), infected = self.matrices, self.kinetics.model.infected_indices
        spread = diffusion[np.ix_(infected, infected)]
        return np.array([spectral_radius(new, transitions + value * spread) for value in eigenvalues])

    def elasticities(self, case: Case) -> dict[str, float]:
        """By central differences, with the disease-free state following each parameter.

        So does every parameter that is typed as a formula in it: with beta = "R*gamma", that of gamma is 0.
        """
        if not self.value or not np.isfinite(self.value):
            return {}
        found, needed = {}, case.parameters.needed_by(self.kinetics.typed.parameters)
        for name in sorted(set(needed).intersection(case.document.get("parameters", {}))):
            down, up = (self._scaled(case, name, np.exp(side * _STEP)) for side in (-1, 1))
            if 0 < down < np.inf and 0 < up < np.inf:
                found[name] = round(float(np.log(up / down)) / (2 * _STEP), 9) + 0.0
        return found

    def _scaled(self, case: Case, name: str, factor: float) -> float:
        values, parameters = dict(self.kinetics.values), case.parameters
        for each in parameters.needed_by(self.kinetics.typed.parameters):
            values[each] = float(parameters.quantities[each].evaluate(values, False))
            values[each] *= factor if each == name else 1
        kinetics = Kinetics(self.kinetics.typed, values)
        state = relaxed(kinetics, self.state) if self.state.max() > _TRACE else self.state
        return spectral_radius(*split(kinetics.model).matrices(kinetics.named(state)))


def reproduction(kinetics: Kinetics, state: Floats | None, start: Floats) -> Reproduction:
    """`state` is the disease-free equilibrium, if there is one, and `start` the uninfected population."""
    if not kinetics.model.infected:
        return Reproduction(kinetics, start, None, split(kinetics.model).notes)
    if state is None:
        note = (
            "R0 is not defined, because there is no disease-free equilibrium: infection is brought in from "
            "outside, or the uninfected never come to rest."
        )
        return Reproduction(kinetics, start, None, (note,))
    if kinetics.jumps(state):
        return Reproduction(kinetics, state, None, (JUMP,))
    model, notes = with_hidden_infected(kinetics.typed, kinetics.jacobian(state) != 0, state == 0)
    if notes:
        kinetics = Kinetics(model, kinetics.values)
    parts = split(kinetics.model)
    notes += parts.notes
    if not parts.known:
        return Reproduction(kinetics, state, None, notes)
    if not state.any() and start.any() and not kinetics.is_smooth(state):
        state = _TRACE * start / start.max()
        notes += ("The only population at rest is an empty one, so R0 is the limit for a small population.",)
    new, transitions = parts.matrices(kinetics.named(state))
    if fault := _fault(kinetics.model, new, transitions):
        return Reproduction(kinetics, state, None, (*notes, f"R0 is not defined, because {fault}."))
    value = spectral_radius(new, transitions)
    if np.isinf(value):
        endless = "the infected never stop being infectious"
        cause = endless if np.isfinite(new).all() else "the incidence is infinitely steep at zero infection"
        notes += (f"R0 is infinite, because {cause}.",)
    elif value == 0:
        notes += ("R0 is 0 because, at the disease-free state, a trace of infection infects nobody.",)
    return Reproduction(kinetics, state, value, notes)


def invasion_number(kinetics: Kinetics, state: Floats) -> float | None:
    """ρ(F V⁻¹) at any equilibrium without the model's infected; None if that would be no threshold."""
    new, transitions = split(kinetics.model).matrices(kinetics.named(state))
    return None if _fault(kinetics.model, new, transitions) else spectral_radius(new, transitions)


def _fault(model: Model, new: Floats, transitions: Floats) -> str | None:
    """Why ρ(F V⁻¹) would not be the threshold that R0 is taken for."""
    if not (np.isfinite(new).all() and np.isfinite(transitions).all()):
        return None
    if (new < -_ROUNDING * np.abs(transitions)).any():
        return NEGATIVE
    if growth_sign(-transitions) > 0:
        return f"the infected multiply even without what counts as new infections. Please {mend(model)}"
    cooperative = (transitions <= np.diag(np.diag(transitions))).all()  # then the theorem holds
    excess = 0.0 if cooperative else spectral_radius(new, transitions) - 1
    if excess * growth_sign(new - transitions, np.abs(new) + np.abs(transitions)) < 0:
        return "one infected compartment holds back another, so that counting new infections misleads"
    return None


def with_hidden_infected(model: Model, feeds: Mask, empty: Mask) -> tuple[Model, tuple[str, ...]]:
    """A compartment from which people relapse carries infection, whether or not it is listed.

    `feeds` marks the Jacobian's entries at the disease-free state, and `empty` its empty compartments.
    """
    listed = np.isin(model.compartments, model.infected)
    carrying = listed.copy()
    for _ in model.compartments:
        carrying |= feeds[carrying].any(axis=0) & empty
    added = tuple(np.array(model.compartments)[carrying & ~listed].tolist())
    if not added:
        return model, ()
    note = f"R0 counts {', '.join(added)} as infected too, since infection returns from there by itself."
    return with_infected(model, (*model.infected, *added)), (note,)
