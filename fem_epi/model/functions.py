"""The functions of the expression language that SymPy must differentiate but never simplify.

SymPy's own Max, Piecewise and trigonometric functions reason about their arguments as complex
numbers, which takes time exponential in their nesting. These only know their derivatives.
"""

import math
import operator
from functools import lru_cache
from typing import ClassVar

import sympy
from sympy.printing.printer import Printer


def _is_real(value: sympy.Expr) -> bool:
    """A number that can be folded. Setting a compartment to 0 can leave one that is complex or infinite."""
    try:
        return bool(value.is_number) and math.isfinite(float(value))
    except TypeError:
        return False


class Opaque(sympy.Function):
    """`operation` names the step of a Program that evaluates it."""

    operation: ClassVar[str]

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.operation}({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        inside = ", ".join(map(printer._print, self.args))
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\mathrm{{{self.operation}}}{power}\left({inside}\right)"


class Sin(Opaque):
    operation = "sin"

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Cos(self.args[0])


class Cos(Opaque):
    operation = "cos"

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return -Sin(self.args[0])


class Tan(Opaque):
    operation = "tan"

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 + self**2


class Tanh(Opaque):
    operation = "tanh"

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 - self**2


class _Power(sympy.Function):
    """Stands in for a power while it is differentiated."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        return exponent * _Power(base, exponent - 1) if argindex == 1 else self * sympy.log(base)


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Sums, products and plain powers are done here, many times faster than by SymPy's `diff`."""
    if symbol not in symbols_in(expression):
        return sympy.S.Zero
    parts = expression.args
    if expression.is_Symbol:
        return sympy.S.One
    if expression.is_Add:
        return sympy.Add(*(derivative(part, symbol) for part in parts))
    if expression.is_Mul:
        slopes = {i: derivative(part, symbol) for i, part in enumerate(parts) if symbol in symbols_in(part)}
        return sympy.Add(*(sympy.Mul(*parts[:i], slope, *parts[i + 1 :]) for i, slope in slopes.items()))
    if expression.is_Pow and expression.exp.is_Integer:
        base, exponent = parts
        return sympy.Mul(exponent, base ** (exponent - 1), derivative(base, symbol))
    return _by_sympy(expression, symbol)


@lru_cache(maxsize=2**16)
def symbols_in(expression: sympy.Expr) -> frozenset[sympy.Symbol]:
    """Returns `free_symbols`, without walking a shared part again."""
    return (
        frozenset([expression])
        if expression.is_Symbol
        else frozenset().union(*map(symbols_in, expression.args))
    )


def _by_sympy(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """SymPy's own derivative of I^p is p*I^p/I, which has lost its value at I = 0."""
    held = expression.replace(
        lambda node: node.is_Pow and not node.exp.is_number, lambda node: _Power(*node.args)
    )
    slope = held.diff(symbol)
    return slope if held == expression else slope.replace(_Power, sympy.Pow)


class Comparison(Opaque):
    """1 where it holds and 0 elsewhere."""

    sign: ClassVar[str]

    @classmethod
    def eval(cls, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr | None:
        if _is_real(left) and _is_real(right):
            return sympy.Integer(int(bool(getattr(operator, cls.operation)(float(left), float(right)))))
        return None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero

    def _sympystr(self, printer: Printer) -> str:
        return f"({printer._print(self.args[0])} {self.sign} {printer._print(self.args[1])})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        sign = {"<=": r"\leq", "==": "="}.get(self.sign, self.sign)
        return rf"\left[{printer._print(self.args[0])} {sign} {printer._print(self.args[1])}\right]"


class Less(Comparison):
    operation, sign = "lt", "<"


class LessOrEqual(Comparison):
    operation, sign = "le", "<="


class Equal(Comparison):
    operation, sign = "eq", "=="


class Where(Opaque):
    operation = "where"

    @classmethod
    def eval(cls, condition: sympy.Expr, yes: sympy.Expr, no: sympy.Expr) -> sympy.Expr | None:
        if _is_real(condition):
            return no if float(condition) == 0 else yes
        return yes if yes == no else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, yes, no = self.args
        return Where(condition, yes.diff(symbol), no.diff(symbol))


class Extreme(Opaque):
    """At a tie the derivative is the one for a rising variable, as densities rise from zero."""

    @classmethod
    def eval(cls, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr | None:
        if _is_real(left) and _is_real(right):
            return sorted((left, right), key=float)[cls.operation == "max"]
        return left if left == right else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        left, right = self.args
        slopes = left.diff(symbol), right.diff(symbol)
        takes_left = Less(left, right) if self.operation == "min" else Less(right, left)
        return Where(Equal(left, right), self.func(*slopes), Where(takes_left, *slopes))


class Minimum(Extreme):
    operation = "min"


class Maximum(Extreme):
    operation = "max"


class Absolute(Opaque):
    operation = "abs"

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return Maximum(value, -value) if _is_real(value) else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return Maximum(self.args[0], -self.args[0]).diff(symbol)


class Floor(Opaque):
    operation = "floor"

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(math.floor(value)) if _is_real(value) else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


class Modulo(Opaque):
    """a − b·floor(a/b), which has the sign of b."""

    operation = "mod"

    @classmethod
    def eval(cls, value: sympy.Expr, period: sympy.Expr) -> sympy.Expr | None:
        if period == 0:
            return sympy.nan
        return value - period * Floor(value / period) if value.is_number and period.is_number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One if argindex == 1 else -Floor(self.args[0] / self.args[1])
