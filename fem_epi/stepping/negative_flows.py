"""Finds a flow whose rate falls below 0, so that it moves people backwards and takes them off its counts.

Most rates are products of things that cannot be negative, and cost nothing here.
"""

from collections.abc import Iterator

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.parameters import place
from fem_epi.fem.system import System
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.model import Flow, Model
from fem_epi.model.program import Program

BACKWARDS = "has a negative rate"
_NOTICEABLE = 1e-9  # of a node's people, moved backwards over the whole run; less may be rounding


def named_rates(model: Model) -> list[tuple[str, sympy.Expr]]:
    """Returns the rates that should never be negative, each with the words for it."""
    flows = (flow for flow in model.flows if not _is_net_growth(flow))
    found = [(" ".join(filter(None, ("The flow", f.source, "->", f.target))), f.rate) for f in flows]
    if model.new_infections and "new_infections" in model.table:
        found += zip((f"model.new_infections.{n}" for n in model.infected), model.new_infections, strict=True)
    return found


def _is_net_growth(flow: Flow) -> bool:
    """Whether it is an inflow such as r·S·(1 - S/K), which is meant to be births less deaths."""
    sums = (factor for factor in sympy.Mul.make_args(flow.rate) if factor.is_Add)
    losses = (term for factor in sums for term in factor.args if term.as_coeff_Mul()[0] < 0)
    return flow.source is None and flow.target in names_in(*losses)


class Signs:
    """Finds the parts of an expression that keep it from being plainly 0 or more."""

    def __init__(self, case: Case) -> None:
        self.parameters, self.couplings = case.parameters, {each.name: each for each in case.couplings}
        self.unknowns = {*case.compartments, *self.couplings}
        self._found: dict[sympy.Expr, frozenset[sympy.Expr]] = {}

    def doubts(self, expression: sympy.Expr) -> frozenset[sympy.Expr]:
        if expression not in self._found:
            self._found[expression] = frozenset(self._doubts(expression))
        return self._found[expression]

    def _doubts(self, expression: sympy.Expr) -> Iterator[sympy.Expr]:
        names = names_in(expression)
        if not names:
            yield from [expression] * (float(expression) < 0)
        elif names.isdisjoint(self.unknowns):
            if names & self.parameters.temporal or np.any(self.parameters.evaluate(expression) < 0):
                yield expression
        elif expression.is_Symbol:
            coupling = self.couplings.get(expression.name)
            parts = () if coupling is None else (*coupling.inputs, coupling.history or sympy.S.Zero)
            yield from [expression] * any(map(self.doubts, parts))
        elif expression.is_Add or expression.is_Mul or expression.is_Pow:
            for part in expression.args[:1] if expression.is_Pow else expression.args:
                yield from self.doubts(part)
        else:
            yield expression


class NegativeFlows:
    """`look` is collective."""

    def __init__(self, system: System, duration: float) -> None:
        self.system, self._duration, signs = system, duration, Signs(system.case)
        known = {*system.case.parameters.quantities, *signs.unknowns, TIME}  # less couplings that cancel out
        rates = [(words, rate) for words, rate in named_rates(system.case.model) if names_in(rate) <= known]
        doubtful = np.atleast_1d(system.comm.largest([0.0, *(len(signs.doubts(rate)) for _, rate in rates)]))[
            1:
        ]
        self._rates = [pair for pair, count in zip(rates, doubtful, strict=True) if count]
        self._program = Program(rate for _, rate in self._rates)
        doubts = frozenset().union(*(signs.doubts(rate) for _, rate in self._rates))
        temporal = system.case.parameters.temporal
        timed = [each for each in doubts if names_in(each) & temporal and not names_in(each) & signs.unknowns]
        self._timed, self._only_timed = Program(timed), len(timed) == len(doubts)

    def look(self, t: float, state: Floats, thorough: bool) -> str | None:
        """Returns a warning if a rate is negative. Unless `thorough`, only if a coefficient now is."""
        if not self._rates:
            return None
        system, coefficients = self.system, self.system.coefficients(t)
        due = (thorough and not self._only_timed) or any(np.any(v < 0) for v in self._timed(coefficients))
        if not system.comm.largest(due):
            return None
        system.couple(t, state)
        rates = system.run(self._program, t, state)
        backwards = np.where(-rates * self._duration > _NOTICEABLE * state.sum(axis=1)[:, None], -rates, 0.0)
        if not system.comm.largest(backwards.max()):
            return None
        node, column = np.unravel_index(np.argmax(backwards), backwards.shape)
        where = place(system.case.mesh, system.mesh_node(int(node)))
        warning = (
            f"{self._rates[column][0]} {BACKWARDS} ({rates[node, column]:.3g}) at t = {t:.6g}"
            f"{',' if where else ''}{where}, so it runs backwards, and what counts it falls. Check the signs "
            "of its parameters, or cut it off with max(..., 0). Write a net exchange as two flows."
        )
        return str(system.comm.at_largest(float(backwards[node, column]), warning))
