"""The key `observed`: which quantity of the model a series reports."""

from dataclasses import dataclass
from typing import Any

import sympy

from fem_epi.case.case import Case
from fem_epi.case.quantities import Formula
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import TIME, names_in
from fem_epi.stepping.incidence import counted_rates


@dataclass(frozen=True)
class Observed:
    """In `expression` a compartment stands for its integral, and a count for its sum since t = 0."""

    expression: sympy.Expr
    is_count: bool


def read_observed(entry: Any, key: str, case: Case) -> Observed:
    expression = case.model.parse(entry, key)
    counts = set(counted_rates(case))
    variables = counts | set(case.compartments)
    for name in sorted(names_in(expression) - variables - case.parameters.constants.keys()):
        if name in case.parameters.quantities or name == TIME:
            raise InputError(
                f"{key}: '{name}' varies in time or space, so it cannot multiply a total. Put the whole "
                "rate under [counts], and observe that count."
            )
        raise InputError(f"{key}: '{name}' is no compartment or count. {suggestion(name, sorted(variables))}")
    used = names_in(expression) & variables
    if not used or not (used <= counts or used.isdisjoint(counts)):
        raise InputError(f'{key}: give either counts, as in "cases", or compartments, as in "I + H".')
    is_count = used <= counts
    if (is_count or case.mesh is not None) and not _holds_for_integrals(expression, used, is_count):
        raise InputError(
            f"{key}: is not a sum of terms such as rho*I, so it cannot be taken from totals. Put a rate "
            "under [counts], and observe that count."
        )
    return Observed(_in_plain_constants(expression, variables, case), is_count)


def _holds_for_integrals(expression: sympy.Expr, used: frozenset[str], is_count: bool) -> bool:
    """A sum, or for compartments also a share such as I/(S + I + R), which is then that of the totals."""

    def is_sum(part: sympy.Expr) -> bool:
        slopes = {symbol: part.diff(symbol) for symbol in map(sympy.Symbol, used)}
        rest = sympy.expand(part - sum(symbol * slope for symbol, slope in slopes.items()))
        return rest == 0 and used.isdisjoint(names_in(*slopes.values()))

    return is_sum(expression) or (not is_count and all(map(is_sum, sympy.fraction(expression.together()))))


def _in_plain_constants(expression: sympy.Expr, variables: set[str], case: Case) -> sympy.Expr:
    """Writes out parameters that are formulas, so that it follows the free ones inside them."""
    for name in reversed(case.parameters.needed_by(names_in(expression) - variables)):
        quantity = case.parameters.quantities[name]
        if isinstance(quantity, Formula) and names_in(quantity.expression):
            expression = expression.xreplace({sympy.Symbol(name): quantity.expression})
    return expression
