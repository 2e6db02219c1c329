"""The functions of the expression language that SymPy must differentiate but never simplify.

SymPy's own Max, Piecewise and trigonometric functions reason about their arguments as complex
numbers, which takes time exponential in their nesting. These only know their derivatives.
"""

import operator
from typing import ClassVar

import sympy
from sympy.printing.printer import Printer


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


class Comparison(Opaque):
    """1 where it holds and 0 elsewhere."""

    sign: ClassVar[str]

    @classmethod
    def eval(cls, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr | None:
        if left.is_Number and right.is_Number:
            return sympy.Integer(int(bool(getattr(operator, cls.operation)(left, right))))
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
        if condition.is_Number:
            return no if condition.is_zero else yes
        return yes if yes == no else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, yes, no = self.args
        return Where(condition, yes.diff(symbol), no.diff(symbol))


class Extreme(Opaque):
    """At a tie the derivative is the one for a rising variable, as densities rise from zero."""

    @classmethod
    def eval(cls, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr | None:
        if left.is_Number and right.is_Number:
            return {"min": min, "max": max}[cls.operation](left, right)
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
        return abs(value) if value.is_Number else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return Maximum(self.args[0], -self.args[0]).diff(symbol)
