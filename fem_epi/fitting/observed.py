"""The key `observed`: which quantity of the model a series reports."""

import re
from dataclasses import dataclass
from typing import Any

import sympy

from fem_epi.case.case import Case
from fem_epi.case.quantities import Formula
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import TIME, names_in, words_in
from fem_epi.stepping.incidence import counted_rates

_QUALIFIED = re.compile(r"\b(counts|compartments)\.(\w+)")


@dataclass(frozen=True)
class Observed:
    """What a series reports.

    Attributes:
        expression: in which a compartment stands for its integral, and a count for its sum since t = 0.
        is_count: whether its names are counts or compartments. A count may have a compartment's name.
        is_share: whether it is a ratio or another formula whose values in districts do not add up.
    """

    expression: sympy.Expr
    is_count: bool
    warnings: tuple[str, ...] = ()
    is_share: bool = False


def read_observed(entry: Any, key: str, case: Case, group: str | None = None) -> Observed:
    """Reads a formula of counts or of compartments. `counts.H` and `compartments.H` say which H is meant.

    In a case with groups, a bare name is that of `group`, and without one the sum over the groups.
    """
    known = {"counts": set(counted_rates(case)), "compartments": set(case.compartments)}
    stated = _QUALIFIED.findall(entry) if isinstance(entry, str) else []
    for kind, name in stated:
        if known[kind].isdisjoint([name, *(case.groups.members(name) if case.groups else ())]):
            raise InputError(
                f"{key}: '{name}' is not among the {kind}. {suggestion(name, sorted(known[kind]))}"
            )
    expression = _parsed(_QUALIFIED.sub(r"\2", entry) if stated else entry, key, case, group)
    variables = known["counts"] | known["compartments"]
    for name in sorted(names_in(expression) - variables - case.parameters.constants.keys()):
        if name in case.parameters.quantities or name == TIME:
            raise InputError(
                f"{key}: '{name}' varies in time or space, so it cannot multiply a total. Put the whole "
                "rate under [counts], and observe that count."
            )
        raise InputError(f"{key}: '{name}' is no compartment or count. {suggestion(name, sorted(variables))}")
    used = names_in(expression) & variables
    kinds = [kind for kind in known if used <= known[kind] and all(kind == said for said, _ in stated)]
    if not used or not kinds:
        raise InputError(f'{key}: give either counts, as in "cases", or compartments, as in "I + H".')
    is_count = kinds[0] == "counts"
    if (is_count or case.mesh is not None) and not _holds_for_integrals(expression, used, is_count):
        raise InputError(
            f"{key}: is not a sum of terms such as rho*I, so it cannot be taken from totals. Put a rate "
            "under [counts], and observe that count."
        )
    clashes = tuple(
        f"'{name}' is both a count and a compartment, and is taken as the count. Say which is observed: "
        f"counts.{name} or compartments.{name}."
        for name in sorted(used if len(kinds) > 1 else ())
    )
    return Observed(
        _in_plain_constants(expression, variables, case), is_count, clashes, not _is_sum(expression, used)
    )


def _parsed(entry: Any, key: str, case: Case, group: str | None) -> sympy.Expr:
    if (groups := case.groups) is None or not isinstance(entry, str):
        return case.model.parse(entry, key)
    if group is not None:
        return case.model.parse(groups.own(entry, group), key)
    if not words_in(entry).isdisjoint(groups.parameters):  # rho*I, where each group has its own rho
        terms = [case.model.parse(groups.own(entry, name), key) for name in groups.names]
        own = [
            frozenset(f"{bare}_{name}" for bare in (*groups.compartments, *groups.counts))
            for name in groups.names
        ]
        if all(map(_is_sum, terms, own)):
            return sympy.Add(*terms)
    return case.model.parse(groups.summed(entry, key), key)


def _is_sum(expression: sympy.Expr, used: frozenset[str]) -> bool:
    """Whether it is a sum of the `used` names, each with a factor."""
    slopes = {symbol: expression.diff(symbol) for symbol in map(sympy.Symbol, used)}
    rest = sympy.expand(expression - sum(symbol * slope for symbol, slope in slopes.items()))
    return rest == 0 and used.isdisjoint(names_in(*slopes.values()))


def _holds_for_integrals(expression: sympy.Expr, used: frozenset[str], is_count: bool) -> bool:
    """Whether it is a sum, or for compartments a ratio of sums such as I/(S + I + R), taken of totals."""
    if _is_sum(expression, used):
        return True
    return not is_count and all(_is_sum(part, used) for part in sympy.fraction(expression.together()))


def _in_plain_constants(expression: sympy.Expr, variables: set[str], case: Case) -> sympy.Expr:
    """Writes out parameters that are formulas, so that it follows the free ones inside them."""
    for name in reversed(case.parameters.needed_by(names_in(expression) - variables)):
        quantity = case.parameters.quantities[name]
        if isinstance(quantity, Formula) and names_in(quantity.expression):
            expression = expression.xreplace({sympy.Symbol(name): quantity.expression})
    return expression
