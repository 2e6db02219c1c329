"""[advection]:  -∇·(velocity·u)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fem_epi.case.quantities import require_mesh
from fem_epi.case.terms.carrying import carried, convection
from fem_epi.case.terms.edge import ZERO, Edge, Flux
from fem_epi.case.terms.term import Reader, Term
from fem_epi.domain.mesh import vector_components
from fem_epi.errors import InputError
from fem_epi.toml_tables import as_table

SECTION = "advection"


@dataclass(frozen=True, eq=False)
class Advection(Term):
    velocity: tuple[sympy.Expr, ...]

    @property
    def carries(self) -> bool:
        return True

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return self.velocity

    def flux(self, edge: Edge) -> Flux:
        """velocity·u is interpolated as a whole, so that nothing is assembled again when it changes."""
        inward = outward = ZERO
        for axis, component in enumerate(self.velocity):
            form, (here, there) = convection(axis, len(self.velocity)), edge.rates(component)
            inward += edge.entry(form, "ij") * there
            outward += edge.entry(form, "ji") * here
        return carried(edge, self.compartment, len(self.velocity), outward - inward, (inward + outward) / 2)


def read(entry: Any, reader: Reader) -> Iterator[Advection]:
    for name, typed in as_table(entry, SECTION, reader.model.compartments).items():
        key = f"{SECTION}.{name}"
        components = enumerate(_components(typed, key, reader), 1)
        yield Advection(name, key, tuple(reader.coefficient(part, f"{key}[{k}]") for k, part in components))


def _components(typed: Any, key: str, reader: Reader) -> list[Any]:
    mesh, axes = require_mesh(reader.mesh, key), reader.axes
    if isinstance(typed, str) and len(fields := vector_components(mesh, typed)) >= axes:
        return list(fields[:axes])
    if isinstance(typed, np.ndarray) and typed.ndim == 2:  # a vector for each node or cell
        typed = list(typed.T)
    elif isinstance(typed, np.ndarray) and typed.size <= 3:
        typed = typed.tolist()
    components = list(typed) if isinstance(typed, list | tuple) else [typed]
    if len(components) != axes:
        raise InputError(
            f"{key}: a velocity on this mesh needs {axes} {'entries' if axes > 1 else 'entry'}, but has "
            f"{len(components)}. Write it as {[0.5, 0, 0][:axes]}, or name a vector field of the mesh."
        )
    return components
