"""The reactions, written out again so that the peers share no model code with us.

Each function takes the contact rate and the densities, as numbers, arrays or UFL expressions.
"""

from collections.abc import Callable
from typing import Any

Reaction = Callable[[Any, Any], tuple[Any, ...]]


def sirs(beta: Any, u: Any) -> tuple[Any, ...]:
    infection, recovery, waning = beta * u[0] * u[1] / (u[0] + u[1] + u[2]), 0.2 * u[1], 0.01 * u[2]
    return waning - infection, infection - recovery, recovery - waning


def si_saturated(beta: Any, u: Any) -> tuple[Any, ...]:
    infection = beta * 3.25 * u[0] * u[1] / (1 + 0.5 * u[1])
    return 8.25 - infection - 1.25 * u[0], infection - 2.25 * u[1]


def seir(beta: Any, u: Any) -> tuple[Any, ...]:
    infection = beta * u[0] * u[2] / (u[0] + u[1] + u[2] + u[3] + 1e-100)  # 0 on empty land
    onset, recovery = u[1] * (1 / 5), u[2] * (1 / 7)
    return -infection, infection - onset, onset - recovery, recovery


# By family of problems: the reactions, then the duration and contact rate of each stretch of time.
KINETICS: dict[str, tuple[Reaction, list[tuple[float, float]]]] = {
    "front": (sirs, [(60, 0.9)]),
    "cube": (sirs, [(20, 0.9)]),
    "towns": (sirs, [(60, 0.9)]),
    "stiff": (si_saturated, [(1, 7 / 12)]),
    "lombardy": (seir, [(50, 0.9), (190, 0.3)]),
}
