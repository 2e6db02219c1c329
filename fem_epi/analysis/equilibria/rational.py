"""Expressions as exact ratios of polynomials, within a budget of work.

The budget counts terms and is checked before each costly step, so the same model gets the same
answer on a busy machine, and nothing has to be interrupted.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import flint
import sympy

Polynomial = Any  # flint.fmpq_mpoly
MOST_TERMS = 4_000
MOST_DEGREE = 150
MOST_BITS = 40_000


class BeyondAlgebra(Exception):
    """The problem is not rational, or is too large to solve exactly."""


class Budget:
    """Terms that may still be handled, and this thread's CPU seconds as a last resort."""

    def __init__(self, seconds: float, terms: float = 400_000) -> None:
        self._terms, self._end = terms, time.thread_time() + seconds

    @property
    def seconds_left(self) -> float:
        return self._end - time.thread_time()

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left < 0

    def spend(self, terms: float, degree: int = 0) -> None:
        if terms > MOST_TERMS or degree > MOST_DEGREE:
            raise BeyondAlgebra
        self._terms -= terms + 5
        if self._terms < 0 or self.out_of_time:
            raise BeyondAlgebra

    def product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        degree = int(first.total_degree() + second.total_degree())
        if len(first) * len(second) > 50 * MOST_TERMS or bits(first) + bits(second) > MOST_BITS:
            raise BeyondAlgebra
        result = first * second
        self.spend(len(result), degree)
        return result


def bits(polynomial: Polynomial) -> int:
    return max((int(coefficient.height_bits()) for coefficient in polynomial.coeffs()), default=0)


def exact(value: float) -> Any:
    """Returns the simple fraction that rounds to about `value`, such as 1/3, or else its printed decimal."""
    if not math.isfinite(value):
        raise BeyondAlgebra
    fraction = Fraction(value).limit_denominator(10**6)
    if abs(float(fraction) - value) > 1e-15 * abs(value):
        fraction = Fraction(repr(float(value)))
    return flint.fmpq(fraction.numerator, fraction.denominator)


def ring(count: int) -> Any:
    return flint.fmpq_mpoly_ctx.get(("x", count), "lex")


def one_signed(polynomial: Polynomial) -> bool:
    """Tells whether a polynomial's coefficients show that it has no zero with all variables positive."""
    return len({coefficient > 0 for coefficient in polynomial.coeffs()}) == 1


@dataclass(frozen=True)
class Ratio:
    """A ratio of polynomials in lowest terms. A denominator of 0 stands for a division by zero."""

    top: Polynomial
    bottom: Polynomial


class Field:
    """Arithmetic on ratios. As in a simulation, zero times anything is zero, so S*I/N is 0 on empty land."""

    def __init__(self, variables: int, budget: Budget) -> None:
        self.ring, self.budget = ring(variables), budget
        self.zero, self.one = self.constant(0), self.constant(1)

    def constant(self, value: Any) -> Ratio:
        return Ratio(self.ring.constant(value), self.ring.constant(1))

    def variable(self, index: int) -> Ratio:
        return Ratio(self.ring.gen(index), self.ring.constant(1))

    def add(self, a: Ratio, b: Ratio) -> Ratio:
        if a.bottom == 0 or b.bottom == 0:
            return Ratio(self.one.top, self.zero.top)
        common, times = a.bottom.gcd(b.bottom), self.budget.product
        top = times(a.top, b.bottom / common) + times(b.top, a.bottom / common)
        return self._lowest(top, times(a.bottom, b.bottom / common))

    def subtract(self, a: Ratio, b: Ratio) -> Ratio:
        return self.add(a, Ratio(-b.top, b.bottom))

    def multiply(self, a: Ratio, b: Ratio) -> Ratio:
        return self._lowest(self.budget.product(a.top, b.top), self.budget.product(a.bottom, b.bottom))

    def divide(self, a: Ratio, b: Ratio) -> Ratio:
        return self.multiply(a, Ratio(b.bottom, b.top))

    def _lowest(self, top: Polynomial, bottom: Polynomial) -> Ratio:
        if top == 0:
            return self.zero
        common = top.gcd(bottom) * (bottom.leading_coefficient() if bottom != 0 else 1)
        return Ratio(top / common, bottom / common)

    def convert(self, node: sympy.Expr, leaf: Callable[[sympy.Expr], Ratio | None]) -> Ratio:
        """Turns an expression into a ratio.

        `leaf` sees every node first, and must take all that are not rational.
        """
        if node.is_Rational:
            return self.constant(flint.fmpq(node.p, node.q))
        if (known := leaf(node)) is not None:
            return known
        if node.is_Add:
            return reduce(self.add, (self.convert(term, leaf) for term in node.args))
        if node.is_Mul:
            return self._product(node.args, leaf)
        if not is_whole_power(node) or abs(node.exp) > MOST_DEGREE:
            raise BeyondAlgebra
        result = reduce(self.multiply, [self.convert(node.base, leaf)] * abs(int(node.exp)))
        return result if node.exp > 0 else Ratio(result.bottom, result.top)

    def _product(self, factors: tuple[sympy.Expr, ...], leaf: Callable[[sympy.Expr], Ratio | None]) -> Ratio:
        result, failure = self.one, None
        for factor in factors:
            try:
                result = self.multiply(result, self.convert(factor, leaf))
            except BeyondAlgebra as error:  # no matter, if another factor is zero
                failure = error
        if failure and result.top != 0:
            raise failure
        return result


def is_whole_power(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Integer)
