"""The base of any term that is one bilinear form on the left side of a compartment's weak equation."""

from dataclasses import dataclass
from itertools import chain

import sympy

from fem_epi.case.terms.edge import Edge, Flux
from fem_epi.case.terms.term import Form, Term
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in


@dataclass(frozen=True, eq=False)
class LinearTerm(Term):
    form: Form

    balance = "outflow"

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return tuple(chain(*self.form.coefficient or ()))

    def flux(self, edge: Edge) -> Flux:
        """-(A·u)_i = -Σ_j A_ij·(u_j - u_i) - (Σ_j A_ij)·u_i."""
        for name in sorted(names_in(*self.expressions) & edge.changing):
            raise InputError(f"{self.key}: is assembled once, so it cannot use {name}. Give a steady value.")
        here, there = edge.ends(sympy.Symbol(self.compartment))
        return Flux(-edge.entry(self.form, "ij") * (there - here) - edge.entry(self.form, "sum") * here)
