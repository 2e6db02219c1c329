"""The controlled system: its rates at given controls, and their gradients by the chain rule in reverse.

Beside F(t, u, v) it gives the rates r of all that a problem sums over time: the cost, each limited count, and
each limited total. `pullback` is the gradient of the Hamiltonian  w·F + μ·r  by the state and the controls.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import ByRegion, Field, Formula, Quantity, Steps, formulas
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.varying import start_quantities
from fem_epi.fem.system import System
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value
from fem_epi.studies.control.motion import motion_of
from fem_epi.studies.control.problem import Problem


def without_adjoint(problem: Problem) -> str | None:
    """Names the first part of the case through which the adjoint cannot pass; None if there is none."""
    case = problem.case

    def controlled(expressions: Iterable[sympy.Expr]) -> bool:
        return not set(problem.names).isdisjoint(case.parameters.needed_by(names_in(*expressions)))

    for coupling in case.couplings:
        if coupling.lag(case.parameters.constants):
            return f"the delay of couplings.{coupling.name}"
        if controlled(coupling.expressions[len(coupling.inputs) :]):
            return f"a control in the reach of couplings.{coupling.name}"
    for term in case.terms:
        if term.source == 0 and controlled(term.expressions):
            return f"a control in {term.key}"
        if isinstance(term, Fixed) and names_in(*term.expressions) & case.parameters.temporal:
            return f"the changing value of {term.key}"
    starts = start_quantities(case).items()
    return next((f"a control in initial.{name}" for name, each in starts if controlled(formulas(each))), None)


@dataclass(frozen=True, eq=False)
class _Number:
    """A well-mixed control on one interval. Like a `Field`, it reads an array that is written in place."""

    data: Floats

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        return float(self.data[0])


class Dynamics:
    """States are (sites, compartments) arrays.

    Attributes:
        steady: whether no coefficient changes between the times at which one jumps.
    """

    def __init__(self, problem: Problem) -> None:
        case, self._names = problem.case, problem.names
        self._controls = np.zeros((len(self._names), len(problem.edges) - 1, len(case.start)))
        quantities = case.parameters.quantities | dict(zip(self._names, self._held(problem), strict=True))
        parameters = Parameters(quantities, case.mesh, case.compartments)
        counts = {f"rate.{index}": rate for index, rate in enumerate([*problem.rates, problem.at_end])}
        self.case = case = replace(case, parameters=parameters, counts=counts)
        self.system = system = System(case)
        self._motion, self._caps = motion_of(system), problem.cap_weights
        self._free = None if system.fixed is None else ~system.fixed
        self._rates = Program([*case.sources, *problem.rates])
        self._at_end = Program([problem.at_end])
        self._slopes, chain = _derived_slopes(case, self._names)
        self._slope_names = [slope.name for by_control in chain.values() for slope in by_control.values()]
        self._known: tuple[float, dict[str, Value]] = np.nan, {}
        self._unknowns = [*case.compartments, *(coupling.name for coupling in case.couplings)]
        self._of_rates = _Gradient([*case.sources, *problem.rates], self._unknowns, self._names, chain)
        self._of_end = _Gradient([problem.at_end], self._unknowns, self._names, chain)
        self._of_inputs = [_Gradient(c.inputs, self._unknowns, self._names, chain) for c in case.couplings]
        read = [formulas(parameters.quantities[name]) for name in parameters.needed_by(system.names)]
        self.steady = TIME not in system.names.union(*(names_in(*each) for each in read))

    def _held(self, problem: Problem) -> list[Quantity]:
        mesh, times = problem.case.mesh, tuple(problem.edges[:-1].tolist())
        return [
            Steps(times, tuple(Field(mesh, row, per_site=True) if mesh else _Number(row) for row in rows))  # type: ignore[misc]
            for rows in self._controls
        ]

    def set_controls(self, by_site: Floats) -> None:
        """`by_site` is (controls, intervals, sites)."""
        self._controls[:] = by_site
        self.system.coefficients(-1.0)  # the system keeps the values of the time that it was last asked for
        self._known = np.nan, {}

    def rates(self, t: float, state: Floats) -> tuple[Floats, Floats]:
        """Returns F and r."""
        mass, count = self.system.mass, state.shape[1]
        found = self._rates.stacked(self._values(t, state), mass.shape)
        rate = found[:, :count] if self._motion is None else found[:, :count] + self._motion.rate(t, state)
        if self._free is not None:
            rate = rate * self._free
        summed = mass @ found[:, count:]
        return rate, np.concatenate([summed, mass @ rate @ self._caps]) if self._caps.size else summed

    def pullback(self, t: float, state: Floats, by_rate: Floats, by_sums: Floats) -> tuple[Floats, Floats]:
        """Returns the gradients of by_rate·F + by_sums·r: by the state, and by each site's controls."""
        mass, sums = self.system.mass, len(by_sums) - self._caps.shape[1]
        if self._caps.size:
            by_rate = by_rate + np.multiply.outer(mass, self._caps @ by_sums[sums:])
        if self._free is not None:
            by_rate = by_rate * self._free
        weights = [*by_rate.T, *np.multiply.outer(by_sums[:sums], mass)]
        by_state, by_controls = self._through_couplings(self._of_rates, t, state, weights)
        if self._motion is not None:
            by_state = by_state + self._motion.pullback(t, state, by_rate)
        return by_state, by_controls

    def at_end(self, t: float, state: Floats) -> float:
        """Returns the final cost."""
        mass = self.system.mass
        return float(mass @ self._at_end.stacked(self._values(t, state), mass.shape)[:, 0])

    def end_pullback(self, t: float, state: Floats, weight: float) -> tuple[Floats, Floats]:
        """Returns the gradients of `weight` times the final cost."""
        return self._through_couplings(self._of_end, t, state, [weight * self.system.mass])

    def _values(self, t: float, state: Floats) -> dict[str, Value]:
        self.system.couple(t, state)
        return self.system.coefficients(t) | dict(zip(self.case.compartments, state.T, strict=True))

    def _through_couplings(
        self, first: "_Gradient", t: float, state: Floats, weights: list[Floats]
    ) -> tuple[Floats, Floats]:
        """Goes back through the couplings, outermost first. Each W is self-adjoint in the masses."""
        if self._slope_names and self._known[0] != t:
            self._known = t, self._slopes.at(t, self._slope_names)
        values, mass, count = self._known[1] | self._values(t, state), self.system.mass, state.shape[1]
        total = first(values, weights)
        links = self.system.couplings.links if self.system.couplings else {}
        for index, link in reversed(list(enumerate(links.values()))):
            field = total[:, count + index] / mass
            inputs = link.inputs.stacked(values, mass.shape).T
            gathered = [mass * gather(field) for gather in link.gather.slopes(list(inputs))]
            total += self._of_inputs[index](values, gathered)
        return total[:, :count], total[:, len(self._unknowns) :]


Chain = Mapping[str, Mapping[str, sympy.Symbol]]  # for a parameter, the name of its slope by each control


class _Gradient:
    """The gradient of a weighted sum of expressions, site by site: by the unknowns, then by the controls."""

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        unknowns: Sequence[str],
        controls: Sequence[str],
        chain: Chain,
    ) -> None:
        self._weights = [f"weight.{index}" for index in range(len(expressions))]

        def by(name: str) -> sympy.Expr:
            slopes = derivatives(expressions, [sympy.Symbol(name)])
            return sympy.Add(
                *(sympy.Symbol(w) * slope for w, slope in zip(self._weights, slopes, strict=True))
            )

        derived = {name: by(name) for name in chain}
        by_controls = [
            sympy.Add(by(control), *(derived[name] * chain[name].get(control, 0) for name in chain))
            for control in controls
        ]
        self._program = Program([*map(by, unknowns), *by_controls])

    def __call__(self, values: dict[str, Value], weights: Sequence[Floats]) -> Floats:
        values.update(zip(self._weights, weights, strict=True))
        found = self._program.stacked(values, weights[0].shape)
        # An infinite slope, as of sqrt at 0, counts as 0, as it does in the stepper's Jacobian.
        return found if np.isfinite(found.sum()) else np.where(np.isfinite(found), found, 0.0)


def _derived_slopes(case: Case, controls: Sequence[str]) -> tuple[Parameters, Chain]:
    """Returns the parameters with, for each that uses a control, its slope as a further parameter."""
    known, chain = case.parameters, dict[str, dict[str, sympy.Symbol]]()
    quantities = dict(known.quantities)

    def slope(quantity: Quantity, control: str) -> Quantity:
        if isinstance(quantity, Steps | ByRegion):
            return replace(quantity, parts=tuple(slope(part, control) for part in quantity.parts))
        if not isinstance(quantity, Formula):
            return Formula(sympy.S.Zero)
        inner = {control: sympy.S.One} | {name: by[control] for name, by in chain.items() if control in by}
        outer = derivatives([quantity.expression], list(map(sympy.Symbol, inner)))
        return Formula(sympy.Add(*(a * b for a, b in zip(outer, inner.values(), strict=True))))

    for name in known.needed_by(known.quantities.keys() - controls):
        for control in (each for each in controls if each != name and each in known.needed_by([name])):
            quantities[f"{name}.by.{control}"] = slope(known.quantities[name], control)
            chain.setdefault(name, {})[control] = sympy.Symbol(f"{name}.by.{control}")
    return Parameters(quantities, case.mesh, case.compartments), chain
