"""How R0 in space changes near one set of values, without solving an eigenproblem for each.

With the left and right eigenvectors w and v at that set, w·Fv / w·Vv is R0 to first order in any change of F
and V: the two-sided Rayleigh quotient (Ostrowski, Arch. Rational Mech. Anal. 3, 1959).
"""

from collections.abc import Mapping

from fem_epi.analysis.equilibria.disease_free import disease_free_state
from fem_epi.analysis.problem.problem import Problem, pose
from fem_epi.analysis.remarks import Undefined
from fem_epi.analysis.reproduction.carriers import counted
from fem_epi.analysis.reproduction.principal import operators, principal
from fem_epi.arrays import Floats
from fem_epi.case.case import Case


class NearbyNumber:
    """Called with other values of parameters, it returns the quotient; None where that cannot be had."""

    def __init__(self, case: Case) -> None:
        self._problem = pose(case, 0.0)
        try:
            resting = _resting(self._problem)
            self._found = resting and principal(*resting, with_left=True)
        except Undefined:
            self._found = None

    def __call__(self, values: Mapping[str, float]) -> float | None:
        if not (found := self._found) or found.left is None or found.right is None:
            return None
        try:
            if (resting := _resting(self._problem.with_values(values))) is None:
                return None
            new, transitions = operators(*resting)
        except Undefined:
            return None
        if new.layout.size != len(found.right):  # other places can now hold the infection
            return None
        return float(found.left @ (new @ found.right) / (found.left @ (transitions @ found.right)))


def _resting(problem: Problem) -> tuple[Problem, Floats] | None:
    """The problem on which R0 is counted, and its disease-free state."""
    state = disease_free_state(problem.steady)
    return None if state is None else counted(problem.steady, state)[:2]
