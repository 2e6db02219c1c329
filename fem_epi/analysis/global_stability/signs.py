"""Proofs, in exact arithmetic, that an expression has one sign at all positive states.

Three arguments are tried: a fraction whose coefficients have one sign; a polynomial in one variable
without a positive root; and a function of one variable that starts at 0 or above and never falls.
Failing to prove something says nothing about whether it is true.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cache
from typing import Any

import sympy
from sympy.polys.rings import ring

from fem_epi.model.functions import Opaque, Tanh
from fem_epi.model.program import evaluate

_MOST_PRODUCTS = 50_000
_MOST_DEGREE = 24


class TooHardError(Exception):
    """The expression is too large for exact arithmetic, or has no finite value."""


def rational(value: float) -> sympy.Rational:
    """Returns the short fraction that a double stands for, such as 7/12, or else its decimal."""
    if not math.isfinite(value):
        raise TooHardError
    short = Fraction(value).limit_denominator(10**6)
    return sympy.Rational(short) if float(short) == value else sympy.Rational(repr(float(value)))


def exact(expression: sympy.Expr, values: Mapping[str, Any]) -> sympy.Expr:
    """Puts fractions, or other expressions, in place of the names that have values."""
    if expression.is_Symbol:
        value = values.get(expression.name, expression)
        return rational(value) if isinstance(value, float) else value
    if not expression.args:
        return expression
    parts = [exact(part, values) for part in expression.args]
    if expression.is_Pow and parts[1].is_Rational and max(abs(parts[1]), parts[1].q / 100) > _MOST_DEGREE:
        raise TooHardError
    result = expression.func(*parts)
    if result.is_Rational and max(result.p.bit_length(), result.q.bit_length()) > 20_000:
        raise TooHardError
    if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
        raise TooHardError
    if not result.free_symbols and not result.is_Rational:  # such as exp(-mu*tau): one more parameter
        return rational(float(evaluate(result, {}, guarded=False)))
    return result


def proves_positive(expression: sympy.Expr, values: Mapping[str, Any], strict: bool = False) -> bool:
    """True only if `expression` is >= 0 (or > 0) whenever the names without `values` are positive."""
    try:
        return _proves(exact(expression, values), strict, derivatives=2)
    except TooHardError:
        return False


def _proves(expression: sympy.Expr, strict: bool, derivatives: int = 0) -> bool:
    sign = _sign(expression) or (
        _sign(expression, by_tangent=True) if expression.has(sympy.Function) else None
    )
    if sign == "+" or (sign in ("0", "0+") and not strict):
        return True
    if not derivatives or len(expression.free_symbols) != 1 or not _smooth(expression):
        return False
    (variable,) = expression.free_symbols
    start = exact(expression, {variable.name: sympy.S.Zero})
    if not (start.is_Rational and start >= 0):
        return False
    return _proves(expression.diff(variable), strict and start == 0, derivatives - 1)


def _smooth(expression: sympy.Expr) -> bool:
    """Whether an expression has no jump, kink or pole at any positive value."""
    if any(not isinstance(part, Tanh) for part in expression.atoms(Opaque)):
        return False
    roots = [p.base for p in expression.atoms(sympy.Pow) if not (p.exp.is_Integer and p.exp > 0)]
    return all(_sign(part) == "+" for part in [*roots, *(log.args[0] for log in expression.atoms(sympy.log))])


def _sign(expression: sympy.Expr, by_tangent: bool = False) -> str | None:
    """Returns the sign at positive states, as one of + 0+ 0 0- -, or None if it is unknown."""
    plain = _without_functions(expression, cache(_under_tangent if by_tangent else _range_of))
    if plain is None:
        return None
    variables = sorted(plain.free_symbols, key=sympy.default_sort_key)
    polynomials, *generators = ring(variables or [sympy.Dummy()], sympy.QQ)
    top, bottom = _fraction(plain, polynomials, dict(zip(variables, generators, strict=False)))
    above, below = _polynomial_sign(top), _polynomial_sign(bottom)
    if above is None or below not in ("+", "-"):
        return None
    return above if below == "+" else above.translate(str.maketrans("+-", "-+"))


def _without_functions(node: sympy.Expr, cover: Callable[[sympy.Expr], Any]) -> sympy.Expr | None:
    """Each function becomes a fraction in new positive variables that covers the function's range."""
    if node.is_Symbol or node.is_Rational:
        return node
    if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
        parts = [_without_functions(part, cover) for part in node.args]
        return None if None in parts else node.func(*parts)
    return cover(node)


def _under_tangent(node: sympy.Expr) -> sympy.Expr | None:
    """For p > 0, each of log(1 + p), tanh(p) and 1 - exp(-p) lies between 0 and p."""
    if not isinstance(node, sympy.log | Tanh | sympy.exp):
        return _range_of(node)
    inner = {sympy.log: node.args[0] - 1, Tanh: node.args[0], sympy.exp: -node.args[0]}[node.func]
    if inner.has(sympy.Function) or _sign(inner) != "+" or _without_functions(inner, lambda _: None) is None:
        return _range_of(node)
    share = inner / (1 + sympy.Dummy())
    return 1 - share if isinstance(node, sympy.exp) else share


def _range_of(node: sympy.Expr) -> sympy.Expr | None:
    new = sympy.Dummy()
    if node in (sympy.pi, sympy.E):
        return new
    if isinstance(node, sympy.exp):
        return {"+": 1 + new, "-": 1 / (1 + new), None: None}.get(_sign(node.args[0]), new)
    if isinstance(node, sympy.log):
        return new if _sign(node.args[0] - 1) == "+" else None
    if isinstance(node, Tanh):
        return new / (1 + new) if _sign(node.args[0]) == "+" else None
    return new if node.is_Pow and _sign(node.base) == "+" else None


def _fraction(node: sympy.Expr, polynomials: Any, generators: dict[sympy.Expr, Any]) -> tuple[Any, Any]:
    """Returns numerator and denominator. Common factors stay: cancelling is slow, and would hide a pole."""
    if not node.args:
        return generators[node] if node.is_Symbol else polynomials(node), polynomials.one
    if node.is_Pow:
        pair = _fraction(node.base, polynomials, generators)
        parts = [pair if node.exp > 0 else pair[::-1]] * min(abs(int(node.exp)), _MOST_DEGREE + 1)
        if len(parts) > _MOST_DEGREE:
            raise TooHardError
    else:
        parts = [_fraction(part, polynomials, generators) for part in node.args]
    top, bottom = parts[0]
    for above, below in parts[1:]:
        if (len(top) + len(bottom)) * (len(above) + len(below)) > _MOST_PRODUCTS:
            raise TooHardError
        if not node.is_Add:
            top, bottom = top * above, bottom * below
        elif below == bottom:
            top += above
        else:
            top, bottom = top * below + above * bottom, bottom * below
    return top, bottom


def _polynomial_sign(polynomial: Any) -> str | None:
    signs = {"+" if coefficient > 0 else "-" for coefficient in polynomial.values()}
    if len(signs) < 2:
        return signs.pop() if signs else "0"
    if polynomial.ring.ngens > 1 or polynomial.degree() > _MOST_DEGREE:
        return None
    single = sympy.Poly(polynomial.as_expr()).terms_gcd()[1]  # without its roots at 0
    orders = [order for factor, order in single.sqf_list()[1] if factor.count_roots(0)]
    if any(order % 2 for order in orders):
        return None
    return ("0" if orders else "") + ("+" if polynomial.LC > 0 else "-")
