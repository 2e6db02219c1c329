"""The rate at which a few cases grow or die out."""

import math

import numpy as np

from fem_epi.analysis.equilibria.finding import as_root
from fem_epi.analysis.problem.problem import pose
from fem_epi.analysis.reproduction.carriers import with_hidden_infected
from fem_epi.analysis.results import Stability
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.case.case import Case

_ROUNDING = 1e-8  # of R0, and of the largest density


def early_growth(case: Case, found: Stability) -> float | None:
    """Returns the growth rate of the infected alone, given the case's `stability`; None if it is not known.

    The disease-free state's own rate may be the uninfected's, who are often slower to settle.
    """
    if found.periodic is not None:
        return found.periodic.growth
    if (free := found.disease_free) is None or not case.model.infected:
        return None
    if found.R0 is not None and abs(found.R0 - 1) <= _ROUNDING:  # both routes leave out a rate of 0
        return 0.0
    if found.R0 == free.growth == math.inf:
        return math.inf
    problem, state = pose(case, found.at), free.densities
    kinetics, empty = problem.kinetics, state <= _ROUNDING * state.max()
    model = with_hidden_infected(kinetics.typed, kinetics.jacobian(state * ~empty) != 0, empty)[0]
    columns = np.flatnonzero(np.isin(model.compartments, model.infected))
    if free.jacobian is None and free.by_site is not None:
        from fem_epi.analysis.spatial.verdicts import judge_state

        cases = judge_state(problem, free.by_site, columns.tolist())
    else:
        domain = Domains(case.mesh).of(problem.case, free.piece)
        cases = judge(problem, as_root(kinetics, state, searched=True), domain, 0, columns, with_rate=True)
    return cases.growth if cases.judged else None
