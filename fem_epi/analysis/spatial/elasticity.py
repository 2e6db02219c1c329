"""How R0 answers to each parameter, from the left and right eigenvectors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.reproduction import Principal, operators
from fem_epi.analysis.spatial.settling import Settler
from fem_epi.arrays import Floats
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import Quantity
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Value

_STEP = 2e-4


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A quantity times a factor."""

    parts: tuple[Quantity]
    factor: float

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        return self.factor * self.parts[0].evaluate(values, on_cells)


def elasticities(frozen: Frozen, state: Floats, found: Principal) -> dict[str, float]:
    """(p / R0) ∂R0/∂p at the same initial population; a p that varies is scaled everywhere alike."""
    if found.left is None or found.right is None:
        return {}
    case, left, right = frozen.case, found.left, found.right
    used = case.parameters.needed_by(names_in(*case.expressions))
    names = [name for name in case.document.get("parameters", {}) if name in used]
    settler = Settler(frozen, frozen.uninfected)
    length = settler.longest_step(state)
    step = settler.linearised(state, length, "full") if frozen.uninfected else np.zeros_like
    own_rate, births = frozen.rate(state), left @ (operators(frozen, state)[0] @ right)

    def imbalance(name: str, factor: float) -> float:
        changed = _scaled(frozen, name, factor)
        held = changed.imposed(state, frozen.uninfected)
        push = changed.rate(held) - own_rate
        # Two steps, as births and deaths can be too slow to finish in even the longest one.
        new, transitions = operators(changed, held + step(push + step(push) / length))
        return float(left @ (new @ right) - found.value * left @ (transitions @ right))

    result = {}
    for name in names if births > 0 else ():
        try:
            slope = (imbalance(name, 1 + _STEP) - imbalance(name, 1 - _STEP)) / (2 * _STEP * births)
        except InputError:  # the parameter is at the edge of what it may be
            continue
        result[name] = round(float(slope), 6) + 0.0
    return result


def _scaled(frozen: Frozen, name: str, factor: float) -> Frozen:
    quantities: dict[str, Any] = dict(frozen.case.parameters.quantities)
    quantities[name] = _Scaled((quantities[name],), factor)
    parameters = Parameters(quantities, frozen.mesh)
    case = replace(frozen.case, parameters=parameters)
    return Frozen(case, frozen.t, frozen.system.revalued(case))
