"""Building SymPy expressions within limits: no step may make a huge or non-real number."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import sympy

from fem_epi import limits
from fem_epi.errors import InputError
from fem_epi.model.functions import Absolute, Cos, Floor, Maximum, Minimum, Modulo, Sin, Tan, Tanh, Where

_EXACT_BITS = 1100  # holds any decimal that a double can


def number(value: float) -> sympy.Rational:
    """The decimal that prints as `value`. All numbers are rational, so that equilibria can be exact."""
    if not math.isfinite(value):
        raise InputError(f"{value} is not a finite number. Give one between -1e308 and 1e308.")
    return sympy.Rational(repr(float(value)))


def bounded(expression: sympy.Expr) -> sympy.Expr:
    """`expression` with its numeric factor rounded to a double if it has grown long."""
    factor, rest = expression.as_coeff_Mul()
    if not factor.is_Rational or max(factor.p.bit_length(), factor.q.bit_length()) < _EXACT_BITS - 80:
        return expression
    return _folded("a number", lambda: factor.p / factor.q) * rest


def product(factors: Sequence[sympy.Expr]) -> sympy.Expr:
    if len(factors) > limits.PRODUCT_FACTORS:
        raise InputError(
            f"a product has more than the limit of {limits.PRODUCT_FACTORS} factors. Use a power."
        )
    return bounded(sympy.Mul(*factors))


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base == 0 and exponent.is_number and exponent.is_negative:
        raise InputError("divides by zero. Change the denominator.")
    if base.is_number and exponent.is_number:
        if base.is_Rational and exponent.is_Integer and abs(exponent) <= limits.EXPONENT:
            return bounded(base**exponent)
        return _folded("a power", math.pow, base, exponent)
    if exponent.is_number:
        _require_modest(exponent)
        if not exponent.is_Integer:  # SymPy would search the numeric factor for exact roots
            factor, rest = base.as_coeff_Mul()
            return (
                power(abs(factor), exponent) * (base / abs(factor)) ** exponent
                if rest != base
                else base**exponent
            )
    return bounded(base**exponent)


def _require_modest(exponent: sympy.Expr) -> None:
    if abs(float(exponent)) > limits.EXPONENT:
        raise InputError(f"an exponent is beyond the limit of {limits.EXPONENT}. Use a smaller one.")


def _exp(argument: sympy.Expr) -> sympy.Expr:
    for term in sympy.Add.make_args(argument):  # SymPy turns exp(n*log(a)) into the power a**n
        factor, rest = term.as_coeff_Mul()
        if rest.has(sympy.log) and (abs(factor) > limits.EXPONENT or factor.q > limits.EXPONENT):
            return sympy.exp(argument, evaluate=False)
    return bounded(sympy.exp(argument))


def _folded(what: str, function: Callable[..., float], *arguments: sympy.Expr) -> sympy.Rational:
    try:
        return number(function(*map(float, arguments)))
    except OverflowError:
        raise InputError(f"{what} is beyond the limit of 1e308. Use smaller numbers or exponents.") from None
    except ValueError:
        raise InputError(f"{what} has no finite real value. Check the sign and size of its parts.") from None


_SMOOTH: dict[str, tuple[Callable[[float], float], Callable[[sympy.Expr], sympy.Expr]]] = {
    "exp": (math.exp, _exp),
    "log": (math.log, sympy.log),
    "sqrt": (math.sqrt, lambda value: power(value, sympy.S.Half)),
    "sin": (math.sin, Sin),
    "cos": (math.cos, Cos),
    "tan": (math.tan, Tan),
    "tanh": (math.tanh, Tanh),
    "abs": (abs, Absolute),
}
RESERVED_FUNCTIONS = (*_SMOOTH, "min", "max", "where")
FUNCTIONS = (*RESERVED_FUNCTIONS, "floor", "mod", "volterra")  # the others are functions only before a (


def call(name: str, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    if name in ("min", "max"):
        if not 2 <= len(arguments) <= limits.EXPRESSION_DEPTH:
            raise InputError(f"{name} takes 2 to {limits.EXPRESSION_DEPTH} arguments, as in {name}(a, b).")
        return reduce(Minimum if name == "min" else Maximum, arguments)
    if name == "where":
        if len(arguments) != 3:
            raise InputError("where takes three arguments, as in where(t < 30, 0.6, 0.2).")
        return Where(*arguments)
    if name == "mod":
        if len(arguments) != 2:
            raise InputError("mod takes two arguments, as in mod(t, 365).")
        return Modulo(*arguments)
    if len(arguments) != 1:
        raise InputError(f"{name} takes one argument. Decimals take a point, not a comma.")
    (argument,) = arguments
    if name == "volterra":
        return argument - 1 - call("log", arguments)
    if name == "floor":
        return Floor(argument)
    numeric, symbolic = _SMOOTH[name]
    if argument.is_number and name != "abs":
        return _folded(f"{name}({float(argument):g})", numeric, argument)
    return symbolic(argument)


def require_small(expression: sympy.Expr) -> None:
    """Definitions that use each other twice double in size at each level."""
    known: dict[int, tuple[int, int]] = {}

    def measure(node: sympy.Expr) -> tuple[int, int]:
        if id(node) not in known:
            parts = [measure(part) for part in node.args]
            known[id(node)] = 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)
        return known[id(node)]

    size, depth = measure(expression)
    if size > limits.EXPRESSION_TERMS or depth > limits.EXPRESSION_DEPTH:
        raise InputError(
            f"written out, it is beyond the limit of {limits.EXPRESSION_TERMS:,} operations or "
            f"{limits.EXPRESSION_DEPTH} levels of nesting. Simplify it."
        )
