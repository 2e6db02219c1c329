"""For R0, rewrites infected compartments that a delay empties, as in E' = g(t) - g(t - τ).

Taken as it stands, that loss would count against the compartments that g reads.
"""

from dataclasses import replace
from typing import NamedTuple

import sympy

from fem_epi.analysis.delays.waiting import (
    delayed,
    here,
    here_and_now,
    mean_at_start,
    waiting,
    waiting_at_start,
)
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling
from fem_epi.model.expressions import names_in
from fem_epi.model.structure import terms

_MISMATCH = 1e-3  # of the compartment


class StandIn(NamedTuple):
    """A case to analyse in place of another.

    Attributes:
        held: how many totals are conserved only with an integral over the past. Each adds a neutral root.
        notes: where it falls short.
    """

    case: Case
    held: int = 0
    notes: tuple[str, ...] = ()


def with_stages(case: Case, in_space: bool = False) -> StandIn:
    """The same R0 and constant equilibria, with the couplings that are not rewritten still in place."""
    result = StandIn(_without_latent(case))
    for index, coupling in _emptied(result.case):
        name, own = case.compartments[index], case.model.symbols[index]
        moves = coupling.kind != "here" or case.diffusion[index] != 0
        rate = None if in_space and moves else _leaving_rate(case, index, coupling)
        if rate is not None:
            result = result._replace(case=rewritten(result.case, {sympy.Symbol(coupling.name): rate * own}))
            if here_and_now(case, case.model.reactions[index]) == 0:
                result = StandIn(result.case, result.held + 1, (*result.notes, *_if_stuck(case, index)))
        elif names_in(here_and_now(case, coupling.local)).intersection(case.compartments) != {name}:
            note = (
                f"R0 is not given: {name} loses {coupling.name}, which depends on the past of others, and "
                f"{name} is not just those who entered it on the spot. Write that loss as a rate."
            )
            return StandIn(replace(case, model=replace(case.model, new_infections=None)), notes=(note,))
    return result


def rewritten(case: Case, rule: dict[sympy.Symbol, sympy.Expr]) -> Case:
    model = case.model
    flows = tuple(replace(flow, rate=flow.rate.xreplace(rule)) for flow in model.flows)
    new = model.new_infections and tuple(rate.xreplace(rule) for rate in model.new_infections)
    reactions = tuple(rate.xreplace(rule) for rate in model.reactions)
    return replace(case, model=replace(model, flows=flows, reactions=reactions, new_infections=new))


def _slope(case: Case, expression: sympy.Expr, name: str) -> sympy.Expr:
    """At no infection."""
    absent = {sympy.Symbol(each): sympy.S.Zero for each in case.model.infected}
    return here_and_now(case, expression.diff(sympy.Symbol(name))).xreplace(absent)


def _is_loss(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _emptied(case: Case) -> list[tuple[int, Coupling]]:
    """Each infected compartment with the delayed value that it loses, unless that is its own past."""
    model = case.model
    return [
        (index, coupling)
        for index in model.infected_indices
        for coupling in delayed(case)
        if coupling.local != model.symbols[index]
        and all(map(_is_loss, terms(_slope(case, here(case, model.reactions[index]), coupling.name))))
    ]


def _without_latent(case: Case) -> Case:
    """One that infects no one only keeps count. New infections are then those who come out of it."""
    model, latent, leaving = case.model, set(), set()
    for index, coupling in _emptied(case):
        others = [model.reactions[other] for other in model.infected_indices if other != index]
        name = model.compartments[index]
        if others and all(_slope(case, here_and_now(case, f), name) == 0 for f in (*others, coupling.local)):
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


def _leaving_rate(case: Case, index: int, coupling: Coupling) -> sympy.Expr | None:
    """The ratio of the coupling to the compartment at every equilibrium, if that is a constant."""
    reaction, own = case.model.reactions[index], case.model.symbols[index]
    unknowns = {*case.compartments, *(each.name for each in case.couplings)}
    losses = (-term / own for term in terms(reaction) if _is_loss(term))
    death = sympy.Add(*(loss for loss in losses if names_in(loss).isdisjoint(unknowns)))
    if here_and_now(case, reaction) == 0:
        size = waiting(case, reaction)
    else:
        size = here_and_now(case, reaction + death * own) / death if death != 0 else None
    if size is None or size == 0:
        return None
    rate = sympy.cancel(here_and_now(case, coupling.local) / size)
    return rate if names_in(rate).isdisjoint(unknowns) else None


def _if_stuck(case: Case, index: int) -> list[str]:
    model = case.model
    stuck = mean_at_start(case, model.symbols[index]) - waiting_at_start(case, model.reactions[index])
    if abs(stuck) <= _MISMATCH * mean_at_start(case, model.symbols[index]):
        return []
    return [
        f"{case.compartments[index]} starts {abs(stuck):.3g} {'above' if stuck > 0 else 'below'} what the "
        "history puts into it, and keeps that difference for ever. R0 and the equilibria are those of a "
        "start that matches the history."
    ]
