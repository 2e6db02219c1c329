"""[cross_diffusion]:  ∇·(coefficient·∇driver),  where the driver is another compartment or a field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from fem_epi.case.quantities import require_mesh
from fem_epi.case.terms.carrying import carried
from fem_epi.case.terms.diffusion import laplace
from fem_epi.case.terms.edge import Edge, Flux
from fem_epi.case.terms.term import Form, Reader, Term
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import derivative
from fem_epi.toml_tables import as_table

SECTION = "cross_diffusion"


@dataclass(frozen=True, eq=False)
class CrossDiffusion(Term):
    coefficient: sympy.Expr
    driver: sympy.Expr
    axes: int

    joins_districts = True

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return self.coefficient, self.driver

    @property
    def carries(self) -> bool:
        """Whether it is taxis: the flux vanishes with the compartment, which therefore never runs out."""
        return bool(self.coefficient.xreplace({sympy.Symbol(self.compartment): sympy.S.Zero}) == 0)

    def flux(self, edge: Edge) -> Flux:
        gradient = edge.weight(Form(laplace)) * edge.difference(self.driver)
        if not self.carries:
            return Flux(edge.mean(self.coefficient) * gradient)
        sensitivity = sympy.factor_terms(self.coefficient) / sympy.Symbol(self.compartment)
        return carried(edge, self.compartment, self.axes, -edge.mean(sensitivity) * gradient)

    def slopes(self, compartments: Sequence[str]) -> dict[str, sympy.Expr]:
        """The coefficient of each compartment's gradient."""
        driving = [name for name in compartments if name in names_in(self.driver)]
        return {name: self.coefficient * derivative(self.driver, sympy.Symbol(name)) for name in driving}

    def symbol(self, compartments: Sequence[str]) -> dict[str, sympy.Expr] | None:
        return self.slopes(compartments) if names_in(self.driver) <= set(compartments) else None

    def cautions(self) -> Iterator[str]:
        if not self.carries:
            name = self.compartment
            yield (
                f"{self.key} can drive {name} negative: its coefficient does not vanish when {name} is 0, so "
                f"it moves people who are not there. The run stops if that happens. A factor {name} "
                "prevents it."
            )


def read(entry: Any, reader: Reader) -> Iterator[CrossDiffusion]:
    for name, table in as_table(entry, SECTION, reader.model.compartments).items():
        for driver, typed in as_table(table, f"{SECTION}.{name}").items():
            key = f"{SECTION}.{name}.{driver}"
            require_mesh(reader.mesh, key)
            if driver == name:
                raise InputError(f"{key}: a compartment's own gradient is diffusion. Move it to [diffusion].")
            coefficient = reader.coefficient(typed, key)
            yield CrossDiffusion(name, key, coefficient, reader.coefficient(driver, key), reader.axes)
