"""The steady state that the initial population reaches with no infection in it."""

from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.analysis.equilibria.finding import Roots, find_roots, require_population
from fem_epi.analysis.equilibria.settling import Settler
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.totals import reached
from fem_epi.arrays import Floats
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.model.program import Program

_MOST_STEPS = 200
_ALGEBRA = 3.0  # seconds of CPU time for the model with mean coefficients
_KNOWN: WeakKeyDictionary[Problem, Floats | None] = WeakKeyDictionary()


def disease_free_state(problem: Problem) -> Floats | None:
    """Returns the disease-free state by site, for a problem without delays; None if there is none.

    One site is solved exactly. On a mesh, infection that enters from outside is left out.
    """
    if problem.case.mesh is None:
        root = find_roots(problem.kinetics, problem.start[0], endemic=False).disease_free
        return None if root is None else root.state[None]
    if problem not in _KNOWN:
        _KNOWN[problem] = _settled(problem)
    return _KNOWN[problem]


def mean_roots(problem: Problem) -> Roots:
    """Returns the constant equilibria that the problem would have with its mean coefficients."""
    return find_roots(problem.kinetics, problem.mean(problem.start), _ALGEBRA)


def _settled(problem: Problem) -> Floats | None:
    start = without_infection(problem.case.model, problem.start, problem.reaction_laws)
    state = _peopled(problem, start)
    if diffuses := _only_diffuses(problem):
        state = _evened_out(problem, state)
    if not (diffuses and _is_at_rest(problem, state)):
        if (reached_state := Settler(problem, problem.uninfected).run(state, _MOST_STEPS)) is None:
            return None
        state = reached_state
    return np.where(problem.peaks(state) < 1e-13 * max(start.max(), state.max()), 0.0, state)


def imports_infection(problem: Problem, state: Floats) -> bool:
    """Tells whether infection appears where there is none, so that no state is free of it."""
    held = problem.imposed(state, problem.infected)
    return bool((held + np.abs(problem.rate(state)) > 1e-80)[:, problem.infected].any())


def _peopled(problem: Problem, start: Floats) -> Floats:
    """Returns `start`, or for a case without initial data the population that its births sustain."""
    if problem.start.any():
        return start
    if not any(term.balance for term in problem.case.terms):
        found = mean_roots(problem)
        require_population(problem.kinetics, found)
        if found.disease_free is not None and found.disease_free.state.any():
            return start + found.disease_free.state
    free = [
        index for index in problem.uninfected if not (np.abs(problem.reaction_laws[:, index]) > 1e-9).any()
    ]
    start[:, free] = 1.0
    return start


def _only_diffuses(problem: Problem) -> bool:
    """Tells whether all movement is scalar diffusion, perhaps relative to a density that does not change."""
    others = [term for term in problem.case.terms if not term.plain]
    relative = all(isinstance(term, Diffusion) and term.tensor is None for term in others)
    return not others or (relative and not problem.system.fluxes)


def _is_at_rest(problem: Problem, evened: Floats) -> bool:
    """Tells whether nothing reacts, and diffusion has nothing left to do."""
    reacts = problem.evaluated(Program(problem.case.sources), evened)[:, problem.uninfected].any()
    return problem.dissipates and not reacts


def _evened_out(problem: Problem, start: Floats) -> Floats:
    """Spreads each compartment as far as it can move, which is where diffusion alone would end."""
    mass, edges, result = problem.mass, problem.system.transport, start.copy()
    for index, groups in zip(
        problem.uninfected, np.array(reached(problem.system, problem.t))[problem.uninfected], strict=True
    ):
        shape = 1.0 if edges.density is None else edges.density[:, min(index, edges.density.shape[1] - 1)]
        levels = np.bincount(groups, mass * start[:, index]) / np.bincount(groups, mass * shape)
        result[:, index] = levels[groups] * shape
    return result
