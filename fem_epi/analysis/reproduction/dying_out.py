"""The chance that a few cases start no large outbreak, from the branching process of the model's flows.

While cases are few, each one moves, progresses and infects by itself. With B the linearised births of new
cases and J - B all else, the chance p that one case's line goes on for ever is the largest solution of

    (J - B)* p + (1 - p)·B* p = 0,

where * is the adjoint (Allen and Lahodny, J. Biol. Dyn. 6, 2012). On a mesh this is an elliptic problem. Its
left side is concave, so Newton's method falls to that solution from p = 1.
"""

from dataclasses import replace

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import solver
from fem_epi.analysis.problem.newton import Map, newton
from fem_epi.analysis.problem.next_generation import populations_of, without_infection
from fem_epi.analysis.problem.problem import BOUNDLESS, Problem
from fem_epi.analysis.remarks import Undefined, Why
from fem_epi.analysis.reproduction.carriers import counted
from fem_epi.analysis.results import DyingOut
from fem_epi.arrays import Floats
from fem_epi.model.expressions import names_in

_LEAST_CASES, _LEAST_PEOPLE = 0.99, 20  # below these, densities are not head counts
_FEW = 0.1  # the largest share of the people that the first cases may be
_LEAK = 1e-11  # of the reactions' pace: a way out of a last stage that has none


def dying_out(problem: Problem, rest: Floats, even: bool) -> DyingOut:
    """Returns the chance for the cases of the start, and for one new case at each site.

    They meet the population of the start, or the disease-free state `rest` if the start is empty. If `even`,
    all sites are alike.
    """
    try:
        _require_branching(problem)
        start = without_infection(problem.case.model, problem.start, problem.reaction_laws)
        counting, state, _ = counted(problem.steady, start if start.any() else rest)
        start = without_infection(counting.case.model, problem.start, problem.reaction_laws)
        state = start if start.any() else state
        if even and np.ptp(state, axis=0).max() <= 1e-12 * state.max():
            found = _chances(counting.one_site(state[0]).steady, state[:1])
        else:
            found = _chances(counting, state)
    except Undefined as missing:
        return DyingOut(reason=missing.remark)
    chances, of_new = (np.broadcast_to(each, (len(state), *each.shape[1:])) for each in found)
    cases, people = (
        (problem.mass[:, None] * problem.start)[:, counting.infected],
        problem.mass @ state.sum(axis=1),
    )
    result = DyingOut(cases=float(cases.sum()), by_site=of_new)
    if not cases.any():
        return result._replace(reason=Why.NO_CASES())
    if result.cases < _LEAST_CASES or people < _LEAST_PEOPLE:
        return result._replace(reason=Why.NO_HEAD_COUNTS(cases=result.cases, people=people))
    if result.cases > _FEW * people:
        return result._replace(reason=Why.NOT_FEW())
    return result._replace(chance=float(np.prod(chances[:, counting.infected] ** cases)))


def _require_branching(problem: Problem) -> None:
    case = problem.case
    if problem.has_delays:
        raise Undefined(Why.NO_CHANCE(cause="a delay makes a case's fate depend on its past"))
    if names_in(*case.expressions) & case.parameters.temporal:
        raise Undefined(Why.NO_CHANCE(cause="the coefficients vary in time"))
    if not case.model.flows:
        raise Undefined(
            Why.NO_CHANCE(cause="equations do not say what happens to one person. Write them as flows")
        )


def _chances(problem: Problem, state: Floats) -> tuple[Floats, Floats]:
    """Returns the chance that a line dies out: from one case in each compartment, and from one new case."""
    births = _births(problem, state)
    others = problem.jacobian(state, problem.infected) - births
    layout, new = births.layout, births @ births.layout.gathered(np.ones(state.shape))
    births, others = births.adjoint(), (others - others.diagonal_operator(_LEAK * others.pace)).adjoint()

    def linearised(p: Floats) -> Map:
        spared = sparse.diags_array(1 - p)
        distant = None if births.distant is None else aslinearoperator(spared) @ births.distant
        gains = replace(births, local=(spared @ births.local).tocsr(), distant=distant)
        return solver(others.diagonal_operator(births @ p) - others - gains, "rough")

    found = newton(
        lambda p: -(others @ p) - (1 - p) * (births @ p),
        linearised,
        np.ones(layout.size),
        admissible=lambda p: np.clip(p, 0, 1),
        tolerance=1e-7,
        most_steps=60,
        damped=False,
    )
    if not found.converged:
        raise Undefined(Why.NO_CHANCE(cause="its equation could not be solved on this mesh"))
    chances = 1 - layout.spread(np.where(found.x < 1e-6, 0.0, found.x), state.shape)
    entering = _entering(problem, layout.spread(new, state.shape))
    return chances, (chances * entering).sum(axis=1)


def _births(problem: Problem, state: Floats) -> Operator:
    """Returns B, from the flows into infected compartments that take no one out of another."""
    model, rates = problem.case.model, [sympy.S.Zero] * problem.width
    slopes = problem.slopes(problem.as_local([flow.rate for flow in model.flows]), state, infinite=np.inf)
    acts = np.abs(np.where(problem.live[:, None], slopes, 0)).max(axis=0)[:, problem.infected]
    if (acts > BOUNDLESS).any():
        raise Undefined(Why.NO_CHANCE(cause="a rate is infinitely steep at zero infection"))
    for flow, causes in zip(model.flows, acts > 0, strict=True):
        if flow.source in model.infected and (causes & (np.array(model.infected) != flow.source)).any():
            raise Undefined(Why.NO_CHANCE(cause=f"{flow.source} is left at a rate that others set"))
        if flow.target in model.infected and flow.source not in model.infected:
            rates[model.compartments.index(flow.target)] += flow.rate
    return problem.linearised(rates, state, problem.infected, moving=False)


def _entering(problem: Problem, new: Floats) -> Floats:
    """Returns the share of a new case that falls to each compartment at each site.

    With a vector, it is a case of the kind that the start holds, or else of the first kind listed.
    """
    case, labels = problem.case, populations_of(problem.case.model)
    for members in case.group_columns.T if case.groups else ():  # all groups of hosts are of one kind
        labels[np.isin(labels, labels[members])] = labels[members[0]]
    infected = np.isin(np.arange(problem.width), problem.infected)
    fed = np.flatnonzero(new.any(axis=0) if new.any() else infected)
    seeded = fed[np.isin(labels[fed], labels[infected & problem.start.any(axis=0)])]
    kind = np.isin(np.arange(problem.width), fed) & (labels == labels[[*seeded, *fed][0]])
    shares = np.where(new[:, kind].any(axis=1, keepdims=True), new, problem.mass @ new + 1e-300) * kind
    return shares / shares.sum(axis=1, keepdims=True)
