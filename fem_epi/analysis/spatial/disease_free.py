"""The steady state that the initial population reaches with no infection in it."""

import numpy as np

from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.settling import Settler
from fem_epi.analysis.uniform.populations import require_population
from fem_epi.arrays import Floats
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.sites import linked
from fem_epi.model.program import Program

_MOST_STEPS = 200


def disease_free_state(frozen: Frozen) -> Floats | None:
    """None if the uninfected never settle. Infection that enters from outside is left out."""
    case = frozen.case
    start = without_infection(case.model, case.initial, frozen.reaction_laws)
    state = _peopled(frozen, start)
    if diffuses := _only_diffuses(frozen):
        state = _evened_out(frozen, state)
    if not (diffuses and _is_at_rest(frozen, state)):
        if (settled := Settler(frozen, frozen.uninfected).run(state, _MOST_STEPS)) is None:
            return None
        state = settled
    return np.where(frozen.peaks(state) < 1e-13 * max(start.max(), state.max()), 0.0, state)


def imports_infection(frozen: Frozen, state: Floats) -> bool:
    """Whether infection appears where there is none, so that no state is free of it."""
    held = frozen.imposed(state, frozen.infected)
    return bool((held + np.abs(frozen.rate(state)) > 1e-80)[:, frozen.infected].any())


def _peopled(frozen: Frozen, start: Floats) -> Floats:
    """A case without initial data still has the population that its births sustain."""
    if frozen.case.initial.any():
        return start
    if not any(term.balance for term in frozen.case.terms):
        found = frozen.averaged_roots
        require_population(frozen.averaged, found)
        if found.disease_free is not None and found.disease_free.state.any():
            return start + found.disease_free.state
    free = [index for index in frozen.uninfected if not (np.abs(frozen.reaction_laws[:, index]) > 1e-9).any()]
    start[:, free] = 1.0
    return start


def _only_diffuses(frozen: Frozen) -> bool:
    """Whether all movement is scalar diffusion, perhaps relative to a density that does not change."""
    others = [term for term in frozen.case.terms if not term.plain]
    relative = all(isinstance(term, Diffusion) and term.tensor is None for term in others)
    return not others or (relative and not frozen.system.fluxes)


def _is_at_rest(frozen: Frozen, evened: Floats) -> bool:
    """Whether nothing reacts, and diffusion has nothing left to do."""
    reacts = frozen.evaluated(Program(frozen.case.sources), evened)[:, frozen.uninfected].any()
    return frozen.dissipates and not reacts


def _evened_out(frozen: Frozen, start: Floats) -> Floats:
    """Each compartment spread as far as it can move, which is where diffusion alone would end."""
    mass, edges, result = frozen.mesh.node_measures, frozen.system.transport, start.copy()
    reached = np.tile(frozen.mean(start), (len(start), 1))  # as when people have reached the empty land
    conducts = frozen.system.conductance(frozen.t, reached) != 0
    for index in frozen.uninfected:
        shape = 1.0 if edges.density is None else edges.density[:, index]
        groups = linked(edges.rows[conducts[:, index]], edges.indices[conducts[:, index]], len(start))
        levels = np.bincount(groups, mass * start[:, index]) / np.bincount(groups, mass * shape)
        result[:, index] = levels[groups] * shape
    return result
