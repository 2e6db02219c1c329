"""What the routes return. `combining.py` makes one result of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_epi.analysis.remarks import Remark, Remarks
from fem_epi.analysis.results import Equilibrium, Formula, GroupPart, Piece, Verdict
from fem_epi.arrays import Floats


@dataclass(frozen=True)
class Growth:
    """The rightmost eigenvalue that was found; -inf if every one is 0.

    Attributes:
        doubt: if one with a positive real part could not be ruled out, why.
        is_rightmost: False if one could lie further right.
    """

    value: complex = -np.inf
    error: float = 0.0
    doubt: Remark | None = None
    is_rightmost: bool = True

    @property
    def verdict(self) -> Verdict:
        if self.value.real > self.error:
            return "unstable"
        return "stable" if -np.inf < self.value.real < -self.error and not self.doubt else "marginal"

    def __or__(self, other: "Growth") -> "Growth":
        """Returns the growth of two operators together."""
        faster = max(self, other, key=lambda each: each.value.real - each.error)
        doubt, is_rightmost = self.doubt or other.doubt, self.is_rightmost and other.is_rightmost
        return Growth(faster.value, faster.error, doubt, is_rightmost and not doubt)


@dataclass(frozen=True, eq=False)
class Reproduction:
    """R0 and what goes with it. `Stability` and `SpatialAnalysis` describe the attributes."""

    value: float | None = None
    remarks: Remarks = ()
    error: float | None = 0.0
    pieces: tuple[Piece, ...] = ()
    start: float | None = None
    initial: float | None = None
    cycle: float | None = None
    formula: Formula | None = None
    elasticities: dict[str, float] = field(default_factory=dict)
    of_modes: Floats = field(default_factory=lambda: np.zeros(0))
    groups: dict[str, GroupPart] = field(default_factory=dict)
    maps: dict[str, Floats] = field(default_factory=dict)


class Survey(NamedTuple):
    """The steady states of a problem with frozen coefficients, each judged by its own growth rate.

    Attributes:
        disease_free: the one of `states` to which R0 refers.
        hosts: judges that state against disturbances of the uninfected alone.
        complete: whether `states` holds every constant steady state.
    """

    reproduction: Reproduction
    states: list[Equilibrium]
    disease_free: Equilibrium | None
    hosts: Callable[[], Equilibrium]
    remarks: Remarks
    complete: bool = False
    in_space: bool = False
