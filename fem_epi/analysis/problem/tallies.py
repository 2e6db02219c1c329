"""Tallies: compartments, such as the dead or the cases so far, that only count and can grow for ever.

They act on nothing, so the other compartments can come to rest while they grow. The analysis is that of
the model without them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fem_epi.analysis.problem.switches import without_guards
from fem_epi.analysis.remarks import Remarks, Why
from fem_epi.analysis.results import Equilibrium
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.model.expressions import names_in
from fem_epi.model.loading import build_model
from fem_epi.model.lyapunov import formula_words
from fem_epi.model.model import Model
from fem_epi.model.program import Program
from fem_epi.model.structure import conservation_laws, terms


def tally_names(case: Case) -> tuple[str, ...]:
    acting = names_in(*case.sources, *(part for each in case.couplings for part in each.expressions))
    for term in case.terms:
        acting |= names_in(*term.expressions) - {term.compartment}
    names = tuple(name for name in _unbounded(case.model) if name not in acting)
    return names if len(names) < len(case.compartments) else ()


@lru_cache(maxsize=16)
def _unbounded(model: Model) -> tuple[str, ...]:
    """Finds the tallies by the form of the rates and not their values, so they are the same along a sweep."""
    acting = names_in(*model.reactions, *(model.new_infections or ())).union(model.infected)
    idle = [i for i, name in enumerate(model.compartments) if name not in acting and model.reactions[i] != 0]
    if not idle:
        return ()
    laws = conservation_laws(model.reactions, {})
    return tuple(model.compartments[index] for index in idle if not _is_capped(index, laws))


def _is_capped(index: int, laws: Floats) -> bool:
    """Tells whether it is part of a conserved total that has no negative weight, as R is in a closed SIR."""
    if np.abs(laws[:, index]).max(initial=0.0) < 1e-9:
        return False
    if len(laws) == 1:
        return bool((laws[0] / laws[0, index] > -1e-9).all())
    from scipy.optimize import linprog

    least = 1.0 * (np.arange(laws.shape[1]) == index)
    return bool(linprog(np.zeros(len(laws)), A_ub=-laws.T, b_ub=-least, bounds=(None, None)).success)


def acting_part(case: Case) -> Case:
    """Returns the case as it is analysed: without its tallies, and with its guards decided."""
    case = _without_tallies(case)
    return case if (model := without_guards(case.model)) is case.model else replace(case, model=model)


def _without_tallies(case: Case) -> Case:
    if not (names := tally_names(case)):
        return case
    kept = [index for index, name in enumerate(case.compartments) if name not in names]
    acting = tuple(term for term in case.terms if term.compartment not in names)
    return replace(
        case, model=_reduced(case.model, names), start=case.start[:, kept], terms=acting, counts={}
    )


def _without(table: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in names}


@lru_cache(maxsize=16)
def _reduced(model: Model, names: tuple[str, ...]) -> Model:
    table = {**model.table, "compartments": [name for name in model.compartments if name not in names]}
    if model.flows:
        typed = [table["flows"]] if isinstance(table["flows"], str) else table["flows"]
        ends = [["" if end in (None, *names) else end for end in (f.source, f.target)] for f in model.flows]
        table["flows"] = [
            f"{source} -> {target}:{text.partition(':')[2]}"
            for (source, target), text in zip(ends, typed, strict=True)
            if source or target
        ]
    else:
        table["equations"] = _without(table["equations"], names)
    if _in_functionals(model, names):
        del table["lyapunov"]
    return build_model(table, model.name)


def _in_functionals(model: Model, names: tuple[str, ...]) -> bool:
    words = formula_words(model)
    words |= names_in(*(model.definitions[word] for word in words if word in model.definitions))
    return any(form.format(name) in words for name in names for form in ("{}", "{}_eq", "d_{}", "m_{}"))


def on_tallies(case: Case) -> Remarks:
    """Says that the analysis leaves out the tallies, if there are any."""
    if not (names := tally_names(case)):
        return ()
    left_out = Why.TALLIES(names=", ".join(names), count="counts" if len(names) == 1 else "count")
    return left_out, *Why.TALLIES_IN_FUNCTIONALS(names=", ".join(names)).when(
        _in_functionals(case.model, names)
    )


def with_tallies(each: Equilibrium, case: Case, t: float) -> Equilibrium:
    """Puts the tallies back into a state.

    One that grows is infinite, and one at rest has its mean at the start.
    """
    if not (names := tally_names(case)):
        return each
    weights = np.ones(1) if case.sites is None else case.sites.measures
    if case.sites is not None and each.piece is not None:
        weights = weights * (case.sites.pieces == each.piece)
    weights = weights / weights.sum()
    values = dict(zip(each.state, each.densities if each.by_site is None else each.by_site.T, strict=True))
    state, rates = dict(each.state), {}
    for name in names:
        index = case.compartments.index(name)
        parts = terms(as_local(case.sources[index], case.couplings))
        known = case.parameters.at(t, names_in(*parts).difference(case.compartments))
        means = weights @ Program(parts).stacked({**known, **values}, weights.shape)
        rates[name] = float(means.sum()) if abs(means.sum()) > 1e-11 * np.abs(means).sum() else 0.0
        state[name] = rates[name] * np.inf if rates[name] else float(weights @ case.start[:, index])
    return replace(each, state={name: state[name] for name in case.compartments}, tallies=rates)
