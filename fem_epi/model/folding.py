"""Long formulas kept as calls, so that using one twice does not double the work.

Couplings may use each other, so written out they can grow as 2ⁿ, and SymPy walks every copy of a part. A call
shows it only the names that the formula reads. `Program` evaluates the formula itself, once.
"""

from functools import lru_cache
from typing import ClassVar

import sympy

from fem_epi.model.functions import Opaque, derivative


class Folded(Opaque):
    """The value of `formula` with its `variables` set to the arguments."""

    formula: ClassVar[sympy.Expr]
    variables: ClassVar[tuple[sympy.Symbol, ...]]

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        if any(each.is_number for each in arguments) and (value := cls.unfolded(arguments)).is_number:
            return value
        return None

    @classmethod
    def unfolded(cls, arguments: tuple[sympy.Expr, ...]) -> sympy.Expr:
        return cls.formula.xreplace(dict(zip(cls.variables, arguments, strict=True)))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        variable = self.variables[argindex - 1]
        slope = _slope(self.formula, variable, f"{self.operation}_by_{variable}")
        return slope.xreplace(dict(zip(self.variables, self.args, strict=True)))


@lru_cache(maxsize=4096)
def folded(formula: sympy.Expr, name: str) -> sympy.Expr:
    """Returns `formula` as a call of a function with that name."""
    if not (variables := tuple(sorted(formula.free_symbols, key=str))):
        return formula
    return type(name, (Folded,), {"formula": formula, "variables": variables, "operation": name})(*variables)


@lru_cache(maxsize=4096)
def _slope(formula: sympy.Expr, variable: sympy.Symbol, name: str) -> sympy.Expr:
    return folded(derivative(formula, variable), name)
