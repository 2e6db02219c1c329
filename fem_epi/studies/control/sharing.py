"""A budget shared by population: the same value of each control for everyone, everywhere."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from fem_epi.arrays import Floats
from fem_epi.studies.control.descent import Solver, outputs_at

_PRECISION = 1e-6


def shared_evenly(solver: Solver, budgets: Floats) -> Floats | None:
    """Returns the cheaper of two such schedules that use the budget: at a steady pace, or as early as may be.

    Controls that do not spend it keep the case's own values. It is None if no count is limited, or if
    even the lowest values overspend.
    """
    problem = solver.problem
    if not len(budgets) or (budgets <= 0).any():
        return None
    begins, lengths = problem.edges[:-1, None], np.diff(problem.edges)[:, None]
    spends = np.array([name in problem.spending for name, _ in problem.controls])[:, None, None]

    def schedule(shares: Floats | float) -> Floats:
        return np.where(spends, problem.low + shares * (problem.high - problem.low), problem.start)

    def early(share: float) -> Floats:
        return schedule(np.clip((share * problem.edges[-1] - begins) / lengths, 0, 1))

    def outputs(values: Floats) -> Floats:
        found = outputs_at(solver, values)
        return np.append(np.inf, 2 * budgets) if found is None else found

    def spent(family: Callable[[float], Floats]) -> Floats | None:
        def excess(share: float) -> float:
            return float((outputs(family(share))[1 : 1 + len(budgets)] / budgets).max() - 1)

        if excess(0.0) > 0:
            return None
        return family(1.0 if excess(1.0) <= 0 else optimize.brentq(excess, 0, 1, xtol=1e-12, rtol=_PRECISION))

    found = [values for values in map(spent, (schedule, early)) if values is not None]
    return min(found, key=lambda values: outputs(values)[0], default=None)
