"""How R0 answers to each parameter, from the left and right eigenvectors."""

from contextlib import suppress
from functools import cache, partial

from fem_epi.analysis.equilibria.settling import Settler
from fem_epi.analysis.problem.kinetics import exponent_names
from fem_epi.analysis.problem.newton import derivative
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.reproduction.principal import Principal, operators
from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in

_STEP = 2e-4


def elasticities(problem: Problem, state: Floats, found: Principal) -> dict[str, float]:
    """Returns (p / R0) ∂R0/∂p at the same initial population. A p that varies is scaled everywhere alike."""
    if found.left is None or found.right is None:
        return {}
    case, left, right = problem.case, found.left, found.right
    used = set(case.parameters.needed_by(names_in(*case.expressions))) - exponent_names(problem.typed.model)
    settler = Settler(problem, problem.uninfected)
    length = settler.longest_step(state)
    stepper = cache(lambda: settler.linearised(state, length, "full"))
    own_rate, births = problem.rate(state), left @ (operators(problem, state)[0] @ right)

    def imbalance(name: str, factor: float) -> float:
        changed = problem.scaled(name, factor)
        held = changed.imposed(state, problem.uninfected)
        push = changed.rate(held) - own_rate
        if push[:, problem.uninfected].any():  # most parameters leave the uninfected where they are
            # Two steps, as births and deaths can be too slow to finish in even the longest one.
            held = held + stepper()(push + stepper()(push) / length)
        new, transitions = operators(changed, held)
        return float(left @ (new @ right) - found.value * left @ (transitions @ right))

    result = {}
    for name in case.tables.get("parameters", {}) if births > 0 else ():
        with suppress(InputError):  # the parameter is at the edge of what it may be
            if name in used:
                result[name] = (
                    round(float(derivative(partial(imbalance, name), 1.0, _STEP) / births), 6) + 0.0
                )
    return result
