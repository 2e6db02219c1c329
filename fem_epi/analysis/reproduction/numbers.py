"""R0 at a constant disease-free state: its value, its value in each mode, and its elasticities."""

from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.equilibria.resting import relaxed
from fem_epi.analysis.linear.dense import growth_sign
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.analysis.problem.newton import derivative
from fem_epi.analysis.problem.next_generation import Split, mend, split
from fem_epi.analysis.remarks import Remarks, Undefined, Why
from fem_epi.analysis.reproduction.carriers import assumptions, with_hidden_infected
from fem_epi.analysis.reproduction.radius import spectral_radius
from fem_epi.arrays import Floats
from fem_epi.case.case import Case

_ROUNDING = 1e-12
_STEP = 1e-5
_TRACE = 1e-30  # the size of a population that is all but empty


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """The matrices F and V at a constant disease-free `state`. `value` is R0."""

    kinetics: Kinetics
    state: Floats
    value: float
    remarks: Remarks

    @property
    def split(self) -> Split:
        return split(self.kinetics.model)

    @property
    def matrices(self) -> tuple[Floats, Floats]:
        return self.split.matrices(self.kinetics.named(self.state))

    def at(self, state: Floats) -> float:
        """Returns the same number for another population without infection."""
        return spectral_radius(*self.split.matrices(self.kinetics.named(state)))

    def of_modes(self, case: Case, eigenvalues: Floats, diffusion: Floats) -> Floats:
        """Returns ρ(F (V + λD)⁻¹) for each λ; none if couplings act, or the uninfected move the infected."""
        carrying = self.kinetics.infected
        if case.couplings or diffusion[carrying][:, ~carrying].any():
            return np.zeros(0)
        (new, transitions), infected = self.matrices, self.kinetics.model.infected_indices
        spread = diffusion[np.ix_(infected, infected)]
        return np.array([spectral_radius(new, transitions + value * spread) for value in eigenvalues])

    def elasticities(self, case: Case) -> dict[str, float]:
        """Returns (p / R0) ∂R0/∂p for each typed parameter, with the disease-free state following it.

        So does every parameter that is typed as a formula in it: with beta = "R*gamma", that of gamma is 0.
        """
        needed = case.parameters.needed_by(self.kinetics.typed.parameters) if 0 < self.value < np.inf else []
        with np.errstate(all="ignore"):
            found = {
                name: derivative(lambda x, name=name: np.log(self._scaled(case, name, np.exp(x))), 0.0, _STEP)  # type: ignore[misc]
                for name in sorted(set(needed).intersection(case.tables.get("parameters", {})))
            }
        return {name: round(float(value), 9) + 0.0 for name, value in found.items() if np.isfinite(value)}

    def _scaled(self, case: Case, name: str, factor: float) -> float:
        values, parameters = dict(self.kinetics.values), case.parameters
        for each in parameters.needed_by(self.kinetics.typed.parameters):
            values[each] = float(parameters.quantities[each].evaluate(values, False))
            values[each] *= factor if each == name else 1
        kinetics = Kinetics(self.kinetics.typed, values)
        state = relaxed(kinetics, self.state) if self.state.max() > _TRACE else self.state
        return spectral_radius(*split(kinetics.model).matrices(kinetics.named(state)))


def next_generation(kinetics: Kinetics, state: Floats | None, start: Floats) -> NextGeneration:
    """Takes the disease-free equilibrium, if any, and the uninfected start.

    Raises `Undefined` if R0 is not.
    """
    if not kinetics.model.infected:
        assumptions(kinetics.model)
    if state is None:
        raise Undefined(Why.IMPORTS() if kinetics.rates(start)[kinetics.infected].any() else Why.NO_REST())
    if kinetics.jumps(state):
        raise Undefined(Why.JUMP())
    model, remarks = with_hidden_infected(kinetics.typed, kinetics.jacobian(state) != 0, state == 0)
    kinetics = Kinetics(model, kinetics.values) if remarks else kinetics
    remarks += assumptions(kinetics.model)
    if not state.any() and start.any() and not kinetics.is_smooth(state):
        state, remarks = _TRACE * start / start.max(), (*remarks, Why.EMPTY_LIMIT())
    value = checked_number(kinetics, state)
    steep = (
        np.isinf(value) and not np.isfinite(split(kinetics.model).matrices(kinetics.named(state))[0]).all()
    )
    return NextGeneration(kinetics, state, value, (*remarks, *on_limits(value, steep)))


def on_limits(value: float, steep: bool) -> Remarks:
    """Says why R0 is 0 or infinite, if it is."""
    if np.isinf(value):
        return (Why.STEEP() if steep else Why.ENDLESS(),)
    return () if value else (Why.NOBODY_INFECTED(),)


def checked_number(kinetics: Kinetics, state: Floats) -> float:
    """Returns ρ(F V⁻¹) at a state without the model's infected. Raises `Undefined` if it is no threshold."""
    new, transitions = split(kinetics.model).matrices(kinetics.named(state))
    if not (np.isfinite(new).all() and np.isfinite(transitions).all()):
        return np.inf
    if (new < -_ROUNDING * np.abs(transitions)).any():
        raise Undefined(Why.NEGATIVE())
    cooperative = (transitions <= np.diag(np.diag(transitions))).all()  # then the theorem holds
    if not (cooperative and transitions.sum(axis=0).min() >= 0) and growth_sign(-transitions) > 0:
        raise Undefined(Why.MULTIPLIES(mend=mend(kinetics.model)))
    value = spectral_radius(new, transitions)
    if (
        not cooperative
        and (value - 1) * growth_sign(new - transitions, np.abs(new) + np.abs(transitions)) < 0
    ):
        raise Undefined(Why.HOLDS_BACK())
    return value
