"""A model: compartments and their reactions as symbolic expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy

from fem_epi.model.expressions import SPACE, TIME, names_in, parse
from fem_epi.model.functions import derivative, symbols_in
from fem_epi.toml_tables import Table
from fem_epi.words import listed


@dataclass(frozen=True)
class Flow:
    """People per unit of time and space. No source means an inflow, and no target an outflow."""

    source: str | None
    target: str | None
    rate: sympy.Expr


@dataclass(frozen=True, eq=False)
class Model:
    """All expressions have their definitions written out, and use plain `sympy.Symbol(name)`.

    Attributes:
        name: the built-in name, the file's stem or "custom"; for display only.
        flows: empty for a model given by equations.
        new_infections: one rate for each infected compartment, or None if the model does not say.
        table: the [model] table with the case's [define] merged in.
        template: that table before [groups] and [campaigns] were written out; None without them.
    """

    name: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    definitions: dict[str, sympy.Expr]
    flows: tuple[Flow, ...]
    reactions: tuple[sympy.Expr, ...]
    new_infections: tuple[sympy.Expr, ...] | None
    table: Table
    template: Table | None = None

    @property
    def typed(self) -> Table:
        """The [model] table as typed, for one group, with the case's [define] merged in."""
        return self.table if self.template is None else self.template

    @property
    def title(self) -> str:
        described = f"A model of {listed(self.typed['compartments'], 8, ' and ')}"
        return str(self.table.get("title", described if self.name == "custom" else self.name))

    @cached_property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        return tuple(map(sympy.Symbol, self.compartments))

    @property
    def infected_indices(self) -> list[int]:
        return [self.compartments.index(name) for name in self.infected]

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names to which a case must give values."""
        names = names_in(*self.reactions, *(self.new_infections or ()), *(flow.rate for flow in self.flows))
        return tuple(sorted(names - {*self.compartments, *SPACE, TIME}))

    @cached_property
    def jacobian(self) -> sympy.ImmutableMatrix:
        size = len(self.compartments)
        return sympy.ImmutableMatrix(size, size, derivatives(self.reactions, self.symbols))

    def parse(self, value: Any, key: str) -> sympy.Expr:
        """An expression that may use this model's definitions."""
        return parse(value, key, self.definitions)


def derivatives(expressions: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
    """The Jacobian's entries, row after row."""
    rows = [(expression, symbols_in(expression)) for expression in expressions]
    return [
        derivative(row, symbol) if symbol in used else sympy.S.Zero
        for row, used in rows
        for symbol in symbols
    ]
