"""The Jacobian with its delayed parts apart.

Each delayed value z becomes one more compartment, whose "rate" is what it will be a delay later. The Jacobian
of that problem is J = [[A, B], [C, D]], and a small disturbance obeys

    u' = A·u + B·z,    z(t + τ) = C·u(t) + D·z(t).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.waiting import delayed, inlined
from fem_epi.arrays import Floats
from fem_epi.case.terms.diffusion import Diffusion

_NO_DELAY = 1e-7  # a delay times the reactions' pace


class Opened(NamedTuple):
    """A problem with a column for each delayed value. `lags` has each column's delay, 0 for a compartment."""

    problem: Problem
    lags: Floats

    def extended(self, closed: Problem, state: Floats) -> Floats:
        """Returns a state of the `closed` problem with the values that its delays will pass on."""
        if not self.lags.any() or closed.system.couplings is None:
            return state
        values = closed.system.couplings.values(closed.t, state)
        return np.column_stack(
            [state, *(values[name] for name in self.problem.case.compartments[closed.width :])]
        )

    def with_delayed(self, columns: Sequence[int] | None) -> list[int] | None:
        return None if columns is None else [*columns, *np.flatnonzero(self.lags).tolist()]


def opened(problem: Problem, pace: float) -> Opened:
    """Cuts the problem open at its delays. One that is nothing beside the rate `pace` is left out."""
    constants = problem.case.parameters.constants
    case = inlined(
        problem.case, [each for each in delayed(problem.case) if each.lag(constants) * pace > _NO_DELAY]
    )
    late, model = delayed(case), case.model
    inputs = {each: replace(each, name=f"{each.name}.now", delay=None, history=None) for each in late}
    rates = (each.local if each.kind == "here" else sympy.Symbol(inputs[each].name) for each in late)
    names = tuple(each.name for each in late)
    case = replace(
        case,
        model=replace(model, compartments=model.compartments + names, reactions=(*model.reactions, *rates)),
        couplings=tuple(inputs.get(each, each) for each in case.couplings),
        terms=(*case.terms, *(Diffusion(name, f"diffusion.{name}", sympy.S.Zero) for name in names)),
        start=np.pad(case.start, ((0, 0), (0, len(late)))),
    )
    whole = Problem(case, problem.t, problem.typed)
    whole.live = np.pad(problem.live, ((0, 0), (0, len(late))), constant_values=True)
    return Opened(whole, np.array([0.0] * problem.width + [each.lag(constants) for each in late]))
