"""The period of a case's coefficients, read from their form."""

import math
from fractions import Fraction

import numpy as np
import sympy

from fem_epi.case.case import Case
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import Formula, Quantity, Steps
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.functions import Absolute, Comparison, Cos, Floor, Modulo, Sin, Tan

_MOST_CYCLES = 400  # of the longest period, within which the others must come round with it
_SAME = 1e-9  # the relative difference below which two periods are one
_SAMPLES = 101
_GOLDEN = (5**0.5 - 1) / 2


class _Aperiodic(Exception):
    pass


def find_period(case: Case) -> float | None:
    """Returns `time.period`, or the period that the formulas show; None if nothing repeats."""
    if not names_in(*case.expressions) & case.parameters.temporal:
        return None
    if case.time is not None and case.time.period is not None:
        return case.time.period
    reading = _Reading(case.parameters)
    try:
        if any(reading.slope(expression) for expression in case.expressions):
            return None
    except _Aperiodic:
        return None
    return _common_multiple(reading.periods)


def is_seen_to_differ(case: Case, period: float) -> bool:
    """Tells whether a coefficient is seen to differ from itself a period later, before the run ends."""
    end = max(case.time.end if case.time else 0, period) - period
    spread = np.arange(1, _SAMPLES) * _GOLDEN % 1 * end
    for part in {part for expression in case.expressions for part in _signals(case, expression)}:
        for t in spread if end else ():
            now, later = (case.parameters.evaluate(part, time) for time in (t, t + period))
            if not np.allclose(now, later, rtol=1e-6, atol=1e-9 * np.abs(now).max()):
                return True
    return False


def _signals(case: Case, expression: sympy.Expr) -> list[sympy.Expr]:
    """Lists an expression's largest parts that vary in time and read no density."""
    names, known = names_in(expression), case.parameters
    if not names & known.temporal:
        return []
    if names <= {TIME, *known.quantities}:
        return [expression]
    return [part for argument in expression.args for part in _signals(case, argument)]


class _Reading:
    """Takes each expression as a·t plus something that repeats, and gathers the `periods` that it meets."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.periods: set[float] = set()

    def slope(self, node: sympy.Expr) -> float:
        """Returns the a for which the expression is a·t plus something that repeats."""
        if not names_in(node) & self._parameters.temporal:
            return 0.0
        if node.is_Symbol:
            return 1.0 if node.name == TIME else self._of_quantity(self._parameters.quantities[node.name])
        if node.is_Add:
            slopes = [self.slope(term) for term in node.args]
            return sum(slopes) if abs(sum(slopes)) > _SAME * max(map(abs, slopes)) else 0.0
        if node.is_Mul:
            return self._of_product(node)
        if cycle := self._cycle(node):
            angle, length = cycle
            if slope := self.slope(angle):
                self.periods.add(abs(length / slope))
            return slope if isinstance(node, Floor) else 0.0
        parts = [node.args[0] - node.args[1]] if isinstance(node, Comparison) else node.args
        if any(self.slope(part) for part in parts):
            raise _Aperiodic
        return 0.0

    def _of_quantity(self, quantity: Quantity) -> float:
        if isinstance(quantity, Formula):
            return self.slope(quantity.expression)
        slopes = {self._of_quantity(part) for part in getattr(quantity, "parts", ())} or {0.0}
        if len(slopes) > 1 or (isinstance(quantity, Steps) and len(quantity.parts) > 1):
            raise _Aperiodic
        return slopes.pop()

    def _of_product(self, node: sympy.Expr) -> float:
        slopes = [self.slope(factor) for factor in node.args]
        for factor, slope in zip(node.args, slopes, strict=True):
            if slope:
                return slope * self._constant(node / factor)
        return 0.0

    def _cycle(self, node: sympy.Expr) -> tuple[sympy.Expr, float] | None:
        """Returns the argument of a function that repeats, and by how much it must grow for that."""
        is_even = isinstance(node, Absolute) or (node.is_Pow and node.exp.is_even)
        if is_even and isinstance(node.args[0], Sin | Cos):
            return node.args[0].args[0], math.pi
        if isinstance(node, Modulo):
            return node.args[0], self._constant(node.args[1])
        length = {Sin: math.tau, Cos: math.tau, Tan: math.pi, Floor: 1.0}.get(type(node))
        return (node.args[0], length) if length else None

    def _constant(self, node: sympy.Expr) -> float:
        if not names_in(node) <= self._parameters.constants.keys():
            raise _Aperiodic
        return float(self._parameters.evaluate(node))


def _common_multiple(periods: set[float]) -> float | None:
    if not periods:
        return None
    longest, cycles = max(periods), 1
    for period in periods:
        ratio = Fraction(longest / period).limit_denominator(_MOST_CYCLES)
        if not math.isclose(ratio, longest / period, rel_tol=_SAME):
            return None
        cycles = math.lcm(cycles, ratio.denominator)
    return float(f"{cycles * longest:.14g}") if cycles <= _MOST_CYCLES else None
