"""A model as R0 sees it: who carries infection, and what counts as a new one."""

from dataclasses import replace

import numpy as np
import sympy

from fem_epi.analysis.problem.next_generation import mend, split, taken, with_infected
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.waiting import rewritten
from fem_epi.analysis.remarks import Remarks, Undefined, Why
from fem_epi.arrays import Floats, Mask
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model

_EMPTY = 1e-8  # of the largest density


def counted(problem: Problem, state: Floats) -> tuple[Problem, Floats, Remarks]:
    """Returns the problem with all carriers counted as infected, the state without traces, and what was
    assumed.

    `state` is free of infection. Raises `Undefined` if the model does not say what a new infection is.
    """
    empty = np.abs(state).max(axis=0) <= _EMPTY * state.max()
    slopes = problem.slopes(problem.as_local(problem.case.sources), state * ~empty)
    model, remarks = with_hidden_infected(problem.case.model, np.abs(slopes).sum(axis=0) != 0, empty)
    state = state * ~empty if remarks else state
    model, more = _through_couplings(replace(problem.case, model=model))
    problem = problem if model is problem.case.model else problem.with_model(model)
    return problem, state, (*remarks, *more, *assumptions(problem.case.model))


def assumptions(model: Model) -> Remarks:
    """Returns what F and V assume. Raises `Undefined` if the model does not say what a new infection is."""
    if not (parts := split(model)).known:
        raise Undefined(parts.remarks[0])
    return parts.remarks


def require_no_delayed_loss(remarks: Remarks) -> None:
    """Raises `Undefined` if a stand-in's remarks say that it does not have the R0 of its case."""
    for each in remarks:
        if each.why is Why.DELAYED_LOSS:
            raise Undefined(each)


def with_hidden_infected(model: Model, feeds: Mask, empty: Mask) -> tuple[Model, Remarks]:
    """Counts as infected each compartment from which people relapse, whether or not it is listed.

    `feeds` marks the Jacobian's entries at the disease-free state, and `empty` its empty compartments.
    """
    listed = np.isin(model.compartments, model.infected)
    carrying = listed.copy()
    for _ in model.compartments:
        carrying |= feeds[carrying].any(axis=0) & empty
    if not (added := tuple(np.array(model.compartments)[carrying & ~listed].tolist())):
        return model, ()
    return with_infected(model, (*model.infected, *added)), (Why.HIDDEN(names=", ".join(added)),)


def _through_couplings(case: Case) -> tuple[Model, Remarks]:
    """Infers the new infections of equations, where a coupling stands for the infected whom it gathers."""
    model = case.model
    if not case.couplings or any(rate != 0 for rate in model.new_infections or ()):
        return model, ()
    gathered = {}
    for symbol in (sympy.Symbol(each.name) for each in case.couplings):
        for name in sorted(names_in(as_local(symbol, case.couplings)).intersection(model.infected)):
            gathered[symbol] = sympy.Symbol(name)
    parts = split(rewritten(case, {z: z * carrier for z, carrier in gathered.items()}).model)
    if not parts.known:
        return model, ()
    new = tuple(rate.xreplace({z: z / u for z, u in gathered.items()}) for rate in parts.new_infections)
    cause = "The model does not say which terms are new infections"
    return replace(model, new_infections=new), (
        Why.INFERRED(cause=cause, taken=taken(model, new), mend=mend(model)),
    )
