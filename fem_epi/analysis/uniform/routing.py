"""Which cases have constant equilibria, and which of those can be judged mode by mode."""

import numpy as np

from fem_epi.analysis.equilibria.disease_free import disease_free_state
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spectrum.medium import shared_medium
from fem_epi.case.case import Case
from fem_epi.case.soundness import at_start
from fem_epi.model.expressions import names_in


def is_uniform(problem: Problem) -> bool:
    """Tells whether the route by modes applies. It does not if an uneven population stays so."""
    case = problem.case
    if case.mesh is None or not (keeps_constants(case) and has_modes(case)):
        return case.mesh is None
    model, start = problem.mixed.case.model, problem.start
    evens_out = (
        at_start(case, case.diffusion, problem.t)[:, problem.uninfected].all()
        or not np.ptp(without_infection(model, start, problem.kinetics.laws), axis=0).any()
    )
    if problem.mixed.held and np.ptp(start, axis=0).any():  # each place then has a total of its own
        if case.mesh.components > 1:
            return False
    elif evens_out:
        return True
    if (state := disease_free_state(problem.steady)) is None:  # which does not show that totals even out
        return bool(evens_out or not (problem.mixed.held or len(problem.kinetics.laws)))
    acting = np.isin(case.compartments, list(names_in(*model.reactions, *case.diffusion)))
    spreads = (np.ptp(state[sites][:, acting], axis=0).max(initial=0) for sites in problem.piece_sites)
    return max(spreads) <= 1e-8 * state.max()


def keeps_constants(case: Case) -> bool:
    """Tells whether a population that is the same everywhere stays so."""
    if case.mesh is None:
        return True
    gathered = (part for coupling in case.couplings for part in coupling.inputs)
    if names_in(*case.sources, *gathered) & case.parameters.spatial:
        return False
    if not all(coupling.keeps_constants for coupling in case.couplings):
        return False
    return all(term.symbol(case.compartments) is not None and term.fixes == 0 for term in case.terms)


def has_modes(case: Case) -> bool:
    """Tells whether J - λD governs each mode of one operator, about a constant state that the boundary
    allows.
    """
    if case.mesh is None:
        return True
    if case.mesh.mixed or case.symbol is None or not all(coupling.has_symbol for coupling in case.couplings):
        return False
    gathered = (part for coupling in case.couplings for part in coupling.inputs)
    if names_in(*case.sources, *case.symbol.matrix, *gathered) & case.parameters.spatial:
        return False
    if case.symbol.tensor is not None and not shared_medium(case).has_spectrum:
        return False
    # These couplings act on the modes of the plain Laplacian, and a mean also joins separate pieces.
    kinds = {coupling.kind for coupling in case.couplings}
    if "domain" in kinds and (case.mesh.components > 1 or case.symbol.zeroed):
        return False
    return "range" not in kinds or (case.symbol.tensor is None and not case.symbol.zeroed)
