"""The people whom delays hold back, and the rewriting of a case's couplings.

If a total w·u changes by g(t) - g(t - τ), then w·u - ∫ g over the last τ is constant.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.program import evaluate
from fem_epi.model.structure import terms

_HISTORY_POINTS = 40


def delayed(case: Case) -> list[Coupling]:
    """Lists the couplings with a delay, also of 0, so that a sweep from there finds the limit."""
    return [coupling for coupling in case.couplings if coupling.delay is not None]


def moves(case: Case, name: str) -> bool:
    """Tells whether any term moves this compartment."""
    numbers = {
        sympy.Symbol(key): sympy.S.Zero for key, value in case.parameters.constants.items() if not value
    }
    still = (isinstance(term, Diffusion) and term.rate.xreplace(numbers) == 0 for term in case.terms_of(name))
    return case.mesh is not None and not all(still)


def rewritten(case: Case, rule: dict[sympy.Symbol, sympy.Expr]) -> Case:
    """Returns the case with symbols replaced in its model."""
    if not rule:
        return case
    model = case.model
    flows = tuple(replace(flow, rate=flow.rate.xreplace(rule)) for flow in model.flows)
    new = model.new_infections and tuple(rate.xreplace(rule) for rate in model.new_infections)
    reactions = tuple(rate.xreplace(rule) for rate in model.reactions)
    return replace(case, model=replace(model, flows=flows, reactions=reactions, new_infections=new))


def inlined(case: Case, keep: Collection[Coupling] = ()) -> Case:
    """Returns the case with no delays but those in `keep`.

    A coupling that then gathers nothing is written out.

    Such a coupling stays listed, so that other expressions may still name it.
    """
    rule: dict[sympy.Symbol, sympy.Expr] = {}
    couplings = []
    for each in case.couplings:
        new = each if each in keep else replace(each, delay=None, history=None)
        among, history = (None if e is None else e.xreplace(rule) for e in (new.among, new.history))
        couplings.append(replace(new, of=each.of.xreplace(rule), among=among, history=history))
        if each.kind == "here" and each not in keep:
            rule[sympy.Symbol(each.name)] = couplings[-1].local
    return replace(rewritten(case, rule), couplings=tuple(couplings))


def on_the_spot(case: Case) -> Case:
    """Returns the case as constant states see it: its couplings keep their delays, but gather nothing."""
    near = (
        Coupling(each.name, each.local, delay=each.delay, history=each.history) for each in case.couplings
    )
    return replace(case, couplings=tuple(near))


def at_rest(case: Case, expression: sympy.Expr) -> sympy.Expr:
    """Returns an expression as it is at a steady state, multiplied out so that like terms cancel."""
    return sympy.Add(*terms(as_local(expression, [each for each in case.couplings if each.kind == "here"])))


def waiting(case: Case, rate: sympy.Expr) -> sympy.Expr | None:
    """Returns τ·g for a total whose `rate` would be 0 without delays; None if no integral is conserved."""
    held = [-gain * coupling.delay * sympy.Symbol(coupling.name) for coupling, gain in _gains(case, rate)]
    return at_rest(case, sympy.Add(*held)) if held else None


def offset(case: Case, total: sympy.Expr, rate: sympy.Expr) -> Floats:
    """Returns, at each site, the `total` at the start less the integral of g over the history."""
    nodes, weights = np.polynomial.legendre.leggauss(_HISTORY_POINTS)
    constants, start, owed = case.parameters.constants, at_start(case, total), np.zeros(len(case.start))
    for coupling, gain in _gains(case, rate):
        lag = coupling.lag(constants)
        if coupling.history is None:
            mean = at_start(case, sympy.Symbol(coupling.name))
        else:
            given = replace(coupling, of=coupling.history).local
            mean = weights @ np.array([at_start(case, given, lag * (node - 1) / 2) for node in nodes]) / 2
        owed -= float(evaluate(gain, constants)) * lag * mean
    return np.where(np.isclose(start, owed, rtol=1e-9, atol=0), 0.0, start - owed)


def at_start(case: Case, expression: sympy.Expr, t: float = 0.0) -> Floats:
    """Evaluates an expression at each site, with the densities of the start and the parameters of time t."""
    expression = at_rest(case, expression)
    values = case.parameters.at(t, names_in(expression)) | dict(
        zip(case.compartments, case.start.T, strict=True)
    )
    if not names_in(expression) <= values.keys() and (couplings := System(case).couplings):
        values |= couplings.values(0.0, case.start)
    return np.broadcast_to(evaluate(expression, values), len(case.start))


def site_mean(case: Case, values: Floats) -> float:
    """Returns the mean over the domain of values by site."""
    return float(np.average(values, weights=None if case.sites is None else case.sites.measures))


def _gains(case: Case, rate: sympy.Expr) -> list[tuple[Coupling, sympy.Expr]]:
    """Lists each delayed value's factor in a rate; none unless all are constants.

    A delayed value is its input less the change of an integral. Putting the input in its place, from the
    outermost delay inward, leaves only those inner delays that hold people back themselves.
    """
    instant = [each for each in case.couplings if each.delay is None]
    given = {each.name for each in case.couplings if each.history is not None}
    for each in case.couplings:  # and those that read one
        given |= {each.name} if names_in(each.local) & given else set()
    rate, gains = as_local(rate, instant), []
    for coupling in reversed(delayed(case)):
        own = sympy.Symbol(coupling.name)
        if (gain := sympy.Add(*terms(rate.diff(own)))) != 0:
            # `offset` takes an unstated history from the start, which an inner delay's own would overrule.
            unknown = coupling.history is None and coupling.name in given
            if unknown or not names_in(gain) <= case.parameters.constants.keys():
                return []
            gains.append((coupling, gain))
            rate = rate.xreplace({own: as_local(coupling.local, instant)})
    return gains
