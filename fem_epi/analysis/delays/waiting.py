"""The people whom delays hold back.

If a total w·u changes by g(t) - g(t - τ), then w·u - ∫ g over the last τ is constant. So at an
equilibrium it exceeds that constant by τ·g.
"""

from dataclasses import replace

import numpy as np
import sympy

from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.model.expressions import names_in
from fem_epi.model.program import evaluate
from fem_epi.model.structure import terms

_HISTORY_POINTS = 40


def delayed(case: Case) -> list[Coupling]:
    """Also by 0, so that a sweep from there finds the limit."""
    return [coupling for coupling in case.couplings if coupling.delay is not None]


def here_and_now(case: Case, expression: sympy.Expr) -> sympy.Expr:
    return sympy.Add(*terms(as_local(expression, case.couplings)))


def here(case: Case, expression: sympy.Expr) -> sympy.Expr:
    """Only the delayed couplings are left."""
    return as_local(expression, [coupling for coupling in case.couplings if coupling not in delayed(case)])


def waiting(case: Case, rate: sympy.Expr) -> sympy.Expr | None:
    """τ·g, for a total whose `rate` would be 0 without delays. None if no such integral is conserved."""
    held = [-gain * coupling.delay * coupling.local for coupling, gain in _gains(case, rate)]
    return here_and_now(case, sympy.Add(*held)) if held else None


def waiting_at_start(case: Case, rate: sympy.Expr) -> float:
    """∫ g over the history, as a mean over the domain."""
    nodes, weights = np.polynomial.legendre.leggauss(_HISTORY_POINTS)
    constants, total = case.parameters.constants, 0.0
    for coupling, gain in _gains(case, rate):
        lag = coupling.lag(constants)
        if coupling.history is None:
            mean = mean_at_start(case, coupling.local)
        else:
            given = replace(coupling, of=coupling.history).local
            mean = float(weights @ [mean_at_start(case, given, lag * (node - 1) / 2) for node in nodes]) / 2
        total -= float(evaluate(gain, constants)) * lag * mean
    return total


def mean_at_start(case: Case, expression: sympy.Expr, t: float = 0.0) -> float:
    expression = as_local(expression, case.couplings)
    values = case.parameters.at(t, names_in(expression))
    field = evaluate(expression, values | dict(zip(case.compartments, case.initial.T, strict=True)))
    masses = None if case.mesh is None else case.mesh.node_measures
    return float(np.average(np.broadcast_to(field, len(case.initial)), weights=masses))


def _gains(case: Case, rate: sympy.Expr) -> list[tuple[Coupling, sympy.Expr]]:
    """The factor of each delayed value in a rate; none unless all are constants, and no delay is nested."""
    slopes = [(c, sympy.Add(*terms(here(case, rate).diff(sympy.Symbol(c.name))))) for c in delayed(case)]
    gains = [(coupling, slope) for coupling, slope in slopes if slope != 0]
    inner = names_in(*(here(case, coupling.local) for coupling, _ in gains))
    constant = all(names_in(gain) <= case.parameters.constants.keys() for _, gain in gains)
    return gains if constant and inner.isdisjoint(coupling.name for coupling in delayed(case)) else []
