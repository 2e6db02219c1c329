"""Whether the flows rule out lasting infection, so that no search for it is needed."""

from dataclasses import replace

import sympy

from fem_epi.analysis.problem.problem import Problem
from fem_epi.arrays import Floats
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Maximum
from fem_epi.model.model import Flow
from fem_epi.model.program import Program
from fem_epi.model.structure import terms


def burns_out(problem: Problem, state: Floats) -> bool:
    """Tells whether nobody enters, and all infection drains away for good."""
    model = problem.case.model
    if not model.flows or any(term.balance for term in problem.case.terms):
        return False
    open_flows, drains = [], []
    for typed in model.flows:
        flow = replace(typed, rate=problem.as_local([typed.rate])[0])
        factors = _coefficients(problem, typed.rate, state)
        if factors is None or (factors < 0).any() or (factors.any() and flow.source is None):
            return False
        if factors.any():
            open_flows.append(flow)
        if factors.any(axis=1).all() and _is_proportional(flow, model.compartments):
            drains.append(flow)
    at_risk = set(model.infected)
    for _ in model.compartments:
        at_risk |= {flow.source for flow in open_flows if flow.source and flow.target in at_risk}
    drained = {None, *model.compartments} - at_risk
    for _ in model.compartments:
        drained |= {flow.source for flow in drains if flow.target in drained}
    return drained >= set(model.infected)


def _coefficients(problem: Problem, rate: sympy.Expr, state: Floats) -> Floats | None:
    """Returns each term's factor by site; None if the densities could change the term's sign."""
    symbols, coefficients = problem.case.model.symbols, []
    for part, factor in _like_terms(problem, rate).items():
        for term in terms(problem.as_local([part])[0]):
            coefficient, rest = term.as_independent(*symbols, as_Add=False)
            if not _is_positive(problem, rest, state):
                return None
            coefficients.append(factor * coefficient)
    return problem.evaluated(Program(coefficients), state)


def _like_terms(problem: Problem, rate: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """Returns the whole factor of each product of densities, so that (1 - away)*I has no negative term."""
    varying = [*problem.case.model.symbols, *(sympy.Symbol(each.name) for each in problem.case.couplings)]
    factors: dict[sympy.Expr, sympy.Expr] = {}
    for term in terms(rate):
        factor, part = term.as_independent(*varying, as_Add=False)
        factors[part] = factors.get(part, 0) + factor
    return factors


def _is_positive(problem: Problem, part: sympy.Expr, state: Floats) -> bool:
    """Tells whether an expression's form keeps it from being negative at any densities."""
    if not part.has(*problem.case.model.symbols):
        return bool((problem.evaluated(Program([part]), state) >= 0).all())
    if part.is_Add or part.is_Mul:
        return all(_is_positive(problem, each, state) for each in part.args)
    if isinstance(part, Maximum):  # as in the rate of a campaign
        return any(_is_positive(problem, each, state) for each in part.args)
    if part.is_Pow:
        return _is_positive(problem, part.base, state)
    return part.is_Symbol or isinstance(part, sympy.exp)


def _is_proportional(flow: Flow, compartments: tuple[str, ...]) -> bool:
    """Tells whether a flow takes a fixed share of its source."""
    return flow.source is not None and not names_in(flow.rate / sympy.Symbol(flow.source)) & set(compartments)
