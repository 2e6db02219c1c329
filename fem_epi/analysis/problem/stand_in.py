"""A case without delays that has the same steady states and the same R0.

At a steady state a delayed value equals the present one. That alone would turn R' = g(t) - g(t - τ) into R' =
0, and so keep R at its start. But what is conserved is R - ∫ g over the last τ, so at a steady state R
exceeds its constant by τ·g. The stand-in draws R to that value: site by site if R stays put, and else in the
mean.
"""

from dataclasses import replace

import numpy as np
import sympy
from scipy.linalg import qr

from fem_epi.analysis.linear.dense import echelon, extended
from fem_epi.analysis.problem.stages import StandIn, with_stages
from fem_epi.analysis.problem.waiting import delayed, inlined, moves, offset, on_the_spot, site_mean, waiting
from fem_epi.analysis.remarks import Why
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import Field
from fem_epi.model.arithmetic import number
from fem_epi.model.structure import conservation_laws

_LAST_RESORT = 1e-6  # the weight of an infected compartment, whose equation should stay as it is
_FAR = 1e3  # times the domain's size: a range over which a coupling is the mean of each piece


def stand_in(case: Case, mixed: bool = True) -> StandIn:
    """Returns the case without its delays.

    If `mixed`, it serves constant states, and has no couplings at all.
    """
    if not case.couplings:
        return StandIn(case)
    case = on_the_spot(case) if mixed else case
    staged = with_stages(inlined(case, keep=delayed(case)), mixed)
    result = staged._replace(case=inlined(staged.case))
    if not delayed(case):
        return result
    true, false = _laws(staged.case, mixed)
    gaps: list[sympy.Expr] = []
    for index, law in enumerate(false):
        if (found := _gap(staged.case, result.case, law, f"held.{index}", mixed)) is None:
            return result._replace(case=inlined(staged.case), remarks=(*staged.remarks, Why.PATH_DEPENDENT()))
        result, gaps = result._replace(case=found[0]), [*gaps, found[1]]
    if not gaps:
        return result
    pace = 1 / number(max(coupling.lag(case.parameters.constants) for coupling in delayed(case)) or 1.0)
    pulls = _exact(_shifts(result.case, np.vstack([true, false]))[:, len(true) :]) * sympy.Matrix(gaps) * pace
    model = result.case.model
    model = replace(model, flows=(), reactions=tuple(map(sympy.Add, model.reactions, pulls)))
    return result._replace(case=inlined(replace(result.case, model=model)), held=staged.held + len(false))


def _laws(case: Case, mixed: bool) -> tuple[Floats, Floats]:
    """Returns the totals that are conserved, and further ones that seem so once the delays are left out.

    Totals of people who stay put come first, since they hold at each site. Then come those with the fewest
    members: an empty stage is exactly 0 by itself, but not as the difference of two large totals.
    """
    instant = [each for each in case.couplings if each.delay is None]
    leaky = set() if mixed else {term.compartment for term in case.terms if term.balance}

    def found(rates: list[sympy.Expr], barred: set[str]) -> Floats:
        leaks = (sympy.Symbol(f"{name}.leak") * int(name in barred) for name in case.compartments)
        rows = echelon(conservation_laws(list(map(sympy.Add, rates, leaks)), case.parameters.constants))
        return rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]

    true = laws = found([as_local(rate, instant) for rate in case.model.reactions], leaky)
    if not mixed:
        moving = {name for name in case.compartments if moves(case, name)}
        laws = extended(laws, found(list(inlined(case).model.reactions), moving | leaky))
    laws = extended(laws, found([as_local(rate, case.couplings) for rate in case.model.reactions], leaky))
    return true, laws[len(true) :]


def _shifts(case: Case, laws: Floats) -> Floats:
    """Returns columns that each raise one total by 1, and leave the others."""
    weights = [_LAST_RESORT if name in case.model.infected else 1.0 for name in case.compartments]
    pivots, shifts = qr(laws * weights, mode="r", pivoting=True)[1][: len(laws)], np.zeros(laws.T.shape)
    shifts[pivots] = np.linalg.inv(laws[:, pivots])
    return shifts


def _exact(values: Floats) -> sympy.Matrix:
    return sympy.Matrix(values.round(13)).applyfunc(number)


def _gap(case: Case, target: Case, law: Floats, name: str, mixed: bool) -> tuple[Case, sympy.Expr] | None:
    """Returns how far a total is below its steady value, and `target` with the names that this needs."""
    rate, total = (_exact(law).dot(each) for each in (case.model.reactions, case.model.symbols))
    if (held := waiting(case, rate)) is None:
        return None
    constant = offset(case, total, rate)
    if mixed or case.mesh is None:
        return target, number(site_mean(case, constant)) + held - total
    quantities = target.parameters.quantities | {name: Field(case.mesh, constant, per_site=True)}
    target = replace(target, parameters=Parameters(quantities, case.mesh, case.compartments))
    gap = sympy.Symbol(name) + held - total
    net = sympy.expand(_exact(law).dot(inlined(case).model.reactions))
    if net == 0 and not any(moves(case, each) for each in np.array(case.compartments)[law != 0]):
        return target, gap
    mean = Coupling(f"{name}.mean", gap, "domain")
    if case.mesh.sites.components > 1:
        mean = replace(mean, kind="range", range=number(_FAR * float(np.ptp(case.mesh.points, axis=0).max())))
    return replace(target, couplings=(*target.couplings, mean)), sympy.Symbol(mean.name)
