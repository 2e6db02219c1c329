"""A disease-free state in which all that moves is absent, under a boundary that holds those at zero.

It is constant, so the modes that vanish on that boundary decide it, and R0 is the lowest one's number.
"""

from contextlib import suppress

import numpy as np

from fem_epi.analysis.equilibria.finding import Root
from fem_epi.analysis.findings import Reproduction
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Undefined
from fem_epi.analysis.reproduction.numbers import next_generation
from fem_epi.analysis.spectrum.eigenpairs import Laplacian
from fem_epi.analysis.uniform.linearisation import about
from fem_epi.analysis.uniform.populations import populations
from fem_epi.analysis.uniform.routing import has_modes
from fem_epi.arrays import Floats

_SAME_STATE = 1e-6  # of the largest density


def constant_root(problem: Problem, state: Floats) -> Root | None:
    """Returns the disease-free `state` as a constant root; None unless the case is of this kind."""
    case = problem.case
    if case.symbol is None or not case.symbol.zeroed or not has_modes(case) or not problem.live.all():
        return None
    group, *others = populations(problem, endemic=False)
    if others or (root := group.found.disease_free) is None:
        return None
    held = root.state[np.isin(case.compartments, case.symbol.zeroed)].any()
    return None if held or np.abs(state - root.state).max() > _SAME_STATE * root.state.max() else root


def by_modes(problem: Problem, root: Root, domain: Laplacian, k: int) -> Reproduction | None:
    """Returns R0 and the numbers of the first k modes; None where a mode has no number of its own."""
    pairs = domain.lowest(max(k, 1))
    values = np.append(pairs.eigenvalues[0] - pairs.errors[0], pairs.eigenvalues)
    with suppress(Undefined):
        numbers = next_generation(problem.kinetics, root.state, root.state)
        if len(found := numbers.of_modes(problem.case, values, about(problem, root).diffusion)):
            error = float(np.ptp(found[:2])) if np.isfinite(found).all() else 0.0
            return Reproduction(float(found[1]), error=error, of_modes=found[1:])
    return None
