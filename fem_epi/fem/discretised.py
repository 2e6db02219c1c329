"""What the parts of a system may ask of it. `System` is the one class that answers."""

from collections.abc import Callable, Sequence
from typing import Protocol

import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fem.communicator import Communicator
from fem_epi.fem.transport import Transport


class Discretised(Protocol):
    case: Case
    mass: Floats
    shape: tuple[int, ...]
    comm: Communicator
    on_edges: Callable[..., Floats]

    @property
    def transport(self) -> Transport: ...

    @property
    def mobility_derivatives(self) -> list[sympy.Expr]: ...

    def evaluate(self, expressions: Sequence[sympy.Expr], t: float, state: Floats) -> Floats: ...

    def blocks(self, what: str, t: float, state: Floats) -> Floats: ...

    def conductance(self, t: float, state: Floats) -> Floats: ...
