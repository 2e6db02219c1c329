"""What every term can be asked, and what it is read with."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.quantities import Quantity
from fem_epi.case.terms.edge import Edge, Flux
from fem_epi.case.terms.edge import Form as Form
from fem_epi.case.terms.edge import Matrix as Matrix
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.model import Model
from fem_epi.model.program import EMPTY

SINGULAR = 1e-10 / EMPTY  # a value this large can only come from dividing by zero


class Reader(Protocol):
    """`axes` is the number of coordinates that the mesh needs: 1 along x, 2 on the x-y plane, else 3."""

    model: Model
    mesh: Mesh | None
    axes: int
    terms: list["Term"]  # those read so far; files are read in the order of their names

    def coefficient(self, entry: Any, key: str) -> sympy.Expr:
        """Any form that a coefficient can take, as an expression."""

    def field(self, key: str, quantity: Quantity) -> sympy.Symbol:
        """A name for values that the term has worked out itself."""


class Probe(NamedTuple):
    """A case at one state and time, for checks."""

    values: Callable[[Sequence[sympy.Expr]], Floats]  # (nodes, expressions)
    place: Callable[[int], str]  # of a node (-1 for all) and the time, as words to follow a statement


@dataclass(frozen=True, eq=False)
class Term:
    """One summand in the equation of `compartment`, typed under `key`. The defaults add nothing."""

    compartment: str
    key: str

    # The entry of the population balance that counts what it adds. None if it only moves people about.
    balance: ClassVar[str | None] = None
    joins_districts: ClassVar[bool] = False  # whether it has a meaning when each district is well mixed

    @property
    def carries(self) -> bool:
        """Whether its flux is `carrying.carried`."""
        return False

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        """All that it reads."""
        return ()

    @property
    def plain(self) -> bool:
        """Whether it is scalar diffusion or a flux through the boundary, which is all that theorems cover."""
        return False

    @property
    def source(self) -> sympy.Expr:
        """Its part that acts node by node, as a density."""
        return sympy.S.Zero

    @property
    def fixes(self) -> sympy.Expr:
        """1 on the nodes where it holds the compartment at a value, and 0 elsewhere."""
        return sympy.S.Zero

    def flux(self, edge: Edge) -> Flux | None:
        """Its part that acts along edges."""
        return None

    def symbol(self, compartments: Sequence[str]) -> dict[str, sympy.Expr] | None:
        """Its entries in its row of D, if it turns a mode with the eigenvalue λ into -λD times that mode."""
        return None

    def require_sound(self, probe: Probe) -> None:
        """Raises InputError if its coefficients make no sense there."""
        for node in np.flatnonzero(~(np.abs(probe.values(self.expressions)) < SINGULAR).all(axis=1))[:1]:
            raise InputError(
                f"{self.key}: NaN or infinite{probe.place(node)}. Check its denominators, roots and "
                "logarithms."
            )

    def cautions(self) -> Iterator[str]:
        yield from ()
