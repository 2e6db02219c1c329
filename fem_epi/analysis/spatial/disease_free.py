"""The steady state that the initial population reaches with no infection in it."""

import numpy as np

from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.settling import Settler
from fem_epi.analysis.uniform.populations import require_population
from fem_epi.arrays import Floats
from fem_epi.domain.mesh import linked

_MOST_STEPS = 200


def disease_free_state(frozen: Frozen) -> Floats | None:
    """None if the uninfected never settle. Infection that enters from outside is left out."""
    case = frozen.case
    start = without_infection(case.model, case.initial, frozen.reaction_laws)
    state = Settler(frozen, frozen.uninfected).run(_evened_out(frozen, _peopled(frozen, start)), _MOST_STEPS)
    if state is None:
        return None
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


def _evened_out(frozen: Frozen, start: Floats) -> Floats:
    """Each compartment spread evenly as far as it can move, which is where diffusion alone would end."""
    if not all(term.plain for term in frozen.case.terms):
        return start
    mass, result = frozen.mesh.node_measures, start.copy()
    reached = np.tile(frozen.mean(start), (len(start), 1))  # as when people have reached the empty land
    jacobian = frozen.jacobian(reached)
    rows, others = jacobian.movement.nonzero()
    nodes, columns = jacobian.layout.nodes, jacobian.layout.columns
    for index in frozen.uninfected:
        used = (columns[rows] == index) & (columns[others] == index)
        groups = linked(nodes[rows[used]], nodes[others[used]], len(start))
        result[:, index] = (np.bincount(groups, mass * start[:, index]) / np.bincount(groups, mass))[groups]
    return result
