"""A case's coefficients at one time, and how it departs from the setting of the theorems."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy

from fem_epi.analysis.global_stability.sampling import with_errors
from fem_epi.analysis.uniform.routing import has_modes, keeps_constants
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.quantities import Steps, formulas, walk
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.functions import derivative
from fem_epi.model.lyapunov import supplied
from fem_epi.model.program import Program, evaluate
from fem_epi.words import listed


def _last_change(case: Case) -> float:
    """Returns the last time at which a coefficient steps; infinite if one is a formula in t."""
    names = names_in(*case.expressions)
    quantities = [case.parameters.quantities[name] for name in case.parameters.needed_by(names)]
    if TIME in names.union(*(names_in(*formulas(quantity)) for quantity in quantities)):
        return np.inf
    return max((p.times[-1] for each in quantities for p in walk(each) if isinstance(p, Steps)), default=0.0)


class Setting:
    """The theorems need constant coefficients, constant positive diffusion and no flux at the boundary.

    Attributes:
        constants: each parameter's value at `t`; NaN for one that varies in space.
        uniform: whether equilibria can be constant.
        steady: whether they are the same at all times.
        settled: whether they, and the movement, stay as they are from `t` on.
        even: whether the modes decouple.
    """

    def __init__(self, case: Case, t: float = 0.0) -> None:
        self.case, self.model, known = case, case.model, case.parameters
        even = known.quantities.keys() - known.spatial
        self.constants = dict.fromkeys(known.spatial, np.nan) | known.constants | {TIME: float(t)}
        self.constants |= {name: float(value) for name, value in known.at(t, even & known.temporal).items()}
        for name in case.compartments:  # a field of the mesh may share the name
            self.constants.pop(name, None)
        self.used = names_in(*self.model.reactions).difference(case.compartments)
        crossing = (term for term in case.terms if term.balance and not term.plain)
        self.sealed = all(flux == 0 for flux in case.influx) and not any(crossing)
        self.uniform = keeps_constants(case)
        self.steady = not self.used & known.temporal
        self.settled = _last_change(case) <= t
        self.even = has_modes(case)

    @cached_property
    def diffusion(self) -> list[float]:
        """Each diffusion coefficient, or NaN if it is not one number. All are 1 if well mixed."""
        if self.case.mesh is None:
            return [1.0] * len(self.case.compartments)
        known = self.constants.keys()
        return [self.value(d) if names_in(d) <= known else np.nan for d in self.case.diffusion]

    @cached_property
    def faults(self) -> list[str]:
        known, found = self.case.parameters, []
        for how, varying in (("space", known.spatial), ("time", known.temporal)):
            if names := self.used & varying:
                found.append(f"the reactions vary in {how} ({', '.join(sorted(names))})")
        if not self.sealed:
            found.append("there is a flux through the boundary")
        others = [term.key for term in self.case.terms if not term.plain]
        if others := others + [f"couplings.{coupling.name}" for coupling in self.case.couplings]:
            return [*found, f"the case has {listed(others, 3)} beside plain diffusion"]
        if self.case.mesh is None:
            return found
        for name, expression, value in zip(
            self.case.compartments, self.case.diffusion, self.diffusion, strict=True
        ):
            names = names_in(expression)
            if names.intersection(self.case.compartments):
                found.append(f"the diffusion of {name} depends on the state")
            elif names & (known.spatial | known.temporal):
                found.append(
                    f"the diffusion of {name} varies in {'space' if names & known.spatial else 'time'}"
                )
            elif not value > 0:
                found.append(f"{name} does not diffuse")
        return found

    def value(self, expression: sympy.Expr, values: Mapping[str, float] | None = None) -> float:
        return float(evaluate(expression, values or self.constants, guarded=False))

    def named(self, state: Floats) -> dict[str, float]:
        return dict(zip(self.case.compartments, map(float, state), strict=True))

    def supplied_values(self, state: Floats, reproduction: float | None) -> dict[str, float]:
        """Returns the parameters, and all else that a functional about the equilibrium `state` may use."""
        values = {"R0": np.nan if reproduction is None else float(reproduction)}
        for (name, density), diffusion in zip(self.named(state).items(), self.diffusion, strict=True):
            values |= {f"{name}_eq": density, f"d_{name}": diffusion}
        for name, argument in self.model.table.get("lyapunov", {}).get("functions", {}).items():
            at_zero, function = (
                self.constants | self.named(state) | {argument: 0.0},
                self.model.definitions[name],
            )
            values[f"{name}_of_0"] = self.value(function, at_zero)
            values[f"{name}_prime_of_0"] = self.value(derivative(function, sympy.Symbol(argument)), at_zero)
        return self.constants | {supplied(name): value for name, value in values.items()}

    def matrix(
        self, matrix: sympy.ImmutableMatrix, state: Floats, values: Mapping[str, float] | None = None
    ) -> tuple[Floats, Floats]:
        """Evaluates a symbolic matrix at `state`, and a bound on the error of each entry."""
        pairs = with_errors(Program(matrix.flat()), {**(values or self.constants), **self.named(state)})
        entries, errors = np.array(pairs, float).T.reshape(2, *matrix.shape)
        return entries, errors
