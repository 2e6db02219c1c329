"""For R0, rewrites infected compartments that a delay empties, as in E' = g(t) - g(t - τ).

Taken as it stands, that loss would count against the compartments that g reads.
"""

from dataclasses import replace
from typing import NamedTuple

import sympy

from fem_epi.analysis.problem.waiting import (
    at_rest,
    at_start,
    delayed,
    moves,
    offset,
    rewritten,
    site_mean,
    waiting,
)
from fem_epi.analysis.remarks import Remarks, Why
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.model.expressions import names_in
from fem_epi.model.structure import terms

_MISMATCH = 1e-3  # of the compartment


class StandIn(NamedTuple):
    """A case to analyse in place of another.

    Attributes:
        held: how many totals are conserved only with an integral over the past. Each adds a neutral root.
        remarks: where it falls short.
    """

    case: Case
    held: int = 0
    remarks: Remarks = ()


def with_stages(case: Case, mixed: bool) -> StandIn:
    """Returns a case with the same R0 and steady states, in which each such stage is left at a rate."""
    result = StandIn(without_latent(case))
    for index, coupling in emptied(result.case):
        name, own, reaction = case.compartments[index], case.model.symbols[index], case.model.reactions[index]
        spreads = not mixed and (coupling.kind != "here" or moves(case, name))
        if (rate := None if spreads else _leaving_rate(case, index, coupling)) is not None:
            result = result._replace(case=rewritten(result.case, {sympy.Symbol(coupling.name): rate * own}))
            if at_rest(case, reaction) == 0:
                result = StandIn(result.case, result.held + 1, (*result.remarks, *_if_stuck(case, index)))
        elif names_in(as_local(coupling.local, case.couplings)).intersection(case.compartments) != {name}:
            return StandIn(case, remarks=(Why.DELAYED_LOSS(name=name, coupling=coupling.name),))
    return result


def emptied(case: Case) -> list[tuple[int, Coupling]]:
    """Lists each infected compartment with the delayed value that it loses, unless that is its own past."""
    model, instant = case.model, [each for each in case.couplings if each.delay is None]
    return [
        (index, coupling)
        for index in model.infected_indices
        for coupling in delayed(case)
        if coupling.local != model.symbols[index]
        and all(map(_is_loss, terms(_slope(case, as_local(model.reactions[index], instant), coupling.name))))
    ]


def without_latent(case: Case) -> Case:
    """Counts as uninfected each emptied stage that infects no one. New infections are those who leave it."""
    model, latent, leaving = case.model, set(), set()
    for index, coupling in emptied(case):
        others = [model.reactions[other] for other in model.infected_indices if other != index]
        name = model.compartments[index]
        if others and all(
            _slope(case, as_local(f, case.couplings), name) == 0 for f in (*others, coupling.local)
        ):
            latent.add(name)
            leaving.add(coupling.name)
    if not latent or model.new_infections is None:
        return case
    new = {}
    for name, rate in zip(model.infected, model.new_infections, strict=True):
        gains = terms(model.reactions[model.compartments.index(name)] - rate)
        if name not in latent:
            new[name] = rate + sympy.Add(*(g for g in gains if names_in(g) & leaving and not _is_loss(g)))
    # The disease-free state sends the infected back along the flows, and they must not stop in this one.
    origins: dict[str | None, str | None] = {f.target: f.source for f in model.flows if f.target in latent}
    flows = tuple(replace(flow, source=origins.get(flow.source, flow.source)) for flow in model.flows)
    model = replace(model, infected=tuple(new), new_infections=tuple(new.values()), flows=flows)
    return replace(case, model=model)


def _slope(case: Case, expression: sympy.Expr, name: str) -> sympy.Expr:
    """Returns the derivative by `name` when there is no infection."""
    absent = {sympy.Symbol(each): sympy.S.Zero for each in case.model.infected}
    return sympy.Add(*terms(as_local(expression.diff(sympy.Symbol(name)), case.couplings))).xreplace(absent)


def _is_loss(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _leaving_rate(case: Case, index: int, coupling: Coupling) -> sympy.Expr | None:
    """Returns the ratio of the coupling to the compartment at every steady state, if that is a constant."""
    reaction, own = case.model.reactions[index], case.model.symbols[index]
    unknowns = {*case.compartments, *(each.name for each in case.couplings)}
    losses = (-term / own for term in terms(reaction) if _is_loss(term))
    death = sympy.Add(*(loss for loss in losses if names_in(loss).isdisjoint(unknowns)))
    if at_rest(case, reaction) == 0:
        size = waiting(case, reaction)
    else:
        size = at_rest(case, reaction + death * own) / death if death != 0 else None
    if size is None or size == 0:
        return None
    rate = sympy.cancel(at_rest(case, coupling.local) / size)
    return rate if names_in(rate).isdisjoint(unknowns) else None


def _if_stuck(case: Case, index: int) -> Remarks:
    own = case.model.symbols[index]
    stuck = site_mean(case, offset(case, own, case.model.reactions[index]))
    if abs(stuck) <= _MISMATCH * site_mean(case, at_start(case, own)):
        return ()
    return (Why.STUCK(name=own, gap=abs(stuck), side="above" if stuck > 0 else "below"),)
