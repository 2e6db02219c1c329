"""Every solution of a polynomial system in which all unknowns are positive.

Equations are factored, factors that cannot vanish are dropped, and unknowns are eliminated one by one
with resultants. All that is exact. Roots are then isolated and carried back at about 90 digits.
"""

import math
import threading
from collections.abc import Iterator
from itertools import product
from typing import Any

import flint

from fem_epi.analysis.equilibria.rational import (
    MOST_BITS,
    BeyondAlgebra,
    Budget,
    Polynomial,
    bits,
    one_signed,
)

Point = dict[int, Any]  # an unknown's number, and its value as a fraction
_BITS = 300
_ZERO = flint.fmpq(1, 10**35)  # relative to a sum's terms; a double root halves the digits
_PRECISION_LOCK = threading.Lock()  # FLINT's working precision is global


class Undetermined(BeyondAlgebra):
    """The equations leave an unknown free, so the solutions, if there are any, form a continuum."""


def positive_solutions(
    equations: list[Polynomial], nonzero: list[Polynomial], unknowns: frozenset[int], budget: Budget
) -> list[Point]:
    """Returns the solutions at which none of `nonzero` vanishes. One may be listed more than once."""
    if any(polynomial == 0 for polynomial in nonzero):
        return []
    nonzero = [factor for polynomial in nonzero for factor in _factors(polynomial, budget)]
    choices = [[f for f in _factors(p, budget) if f not in nonzero] for p in equations if p != 0]
    if not all(choices):
        return []
    points = _by_cases(sorted(choices, key=len), [], nonzero, unknowns, budget)
    return [point for point in points if all(_value(factor, point) != 0 for factor in nonzero)]


def _by_cases(
    choices: list[list[Polynomial]],
    chosen: list[Polynomial],
    nonzero: list[Polynomial],
    unknowns: frozenset[int],
    budget: Budget,
) -> Iterator[Point]:
    """Solves each case in which one factor of every equation vanishes."""
    for index, factors in enumerate(choices):
        if any(factor in chosen for factor in factors):
            continue
        if len(factors) == 1 and factors[0] not in nonzero:
            chosen = [*chosen, *factors]
            continue
        for factor in factors:
            budget.spend(len(factor))
            if factor not in nonzero:
                yield from _by_cases(choices[index + 1 :], [*chosen, factor], nonzero, unknowns, budget)
                nonzero = [*nonzero, factor]
        return
    yield from _eliminate(chosen, nonzero, unknowns, budget)


def _eliminate(
    equations: list[Polynomial], nonzero: list[Polynomial], unknowns: frozenset[int], budget: Budget
) -> Iterator[Point]:
    if not equations:
        if unknowns:
            raise Undetermined
        yield {}
        return
    pivot, unknown = _pivot(equations, unknowns)
    others = [equation for equation in equations if equation is not pivot]
    parts = _coefficients(pivot, unknown)
    rest = [_resultant(pivot, other, unknown, budget) for other in others]
    if len(parts) == 2:
        kept = [*parts, *(_resultant(pivot, factor, unknown, budget) for factor in nonzero)]
        if not any(map(one_signed, parts)):  # the pivot may hold whatever the unknown is
            yield from positive_solutions([*parts, *others], nonzero, unknowns, budget)
    else:
        kept = [factor for factor in nonzero if not factor.degrees()[unknown]]
    for point in positive_solutions(rest, kept, unknowns - {unknown}, budget):
        for root in _positive_roots([_value(part, point) for part in parts], budget):
            whole = {**point, unknown: root}
            if len(parts) == 2 or all(_value(other, whole) == 0 for other in others):
                yield whole


def _pivot(equations: list[Polynomial], unknowns: frozenset[int]) -> tuple[Polynomial, int]:
    """Chooses what to eliminate. Best is a linear equation with a constant slope, which raises no degree."""
    degrees = [list(map(int, equation.degrees())) for equation in equations]
    uses = list(map(sum, zip(*degrees, strict=True)))

    def cost(pair: tuple[int, int]) -> tuple[int, ...]:
        row, unknown = pair
        pivot, slope = equations[row], equations[row].derivative(unknown)
        totals = int(pivot.total_degree()), int(slope.total_degree())
        return degrees[row][unknown], *totals, uses[unknown], len(pivot)

    pairs = product(range(len(equations)), sorted(unknowns))
    row, unknown = min(((row, unknown) for row, unknown in pairs if degrees[row][unknown]), key=cost)
    return equations[row], unknown


def _factors(polynomial: Polynomial, budget: Budget) -> list[Polynomial]:
    """Returns the irreducible factors that can vanish at a positive point."""
    if one_signed(polynomial):
        return []
    budget.spend(len(polynomial), int(polynomial.total_degree()))
    factors = (factor for factor, _ in polynomial.factor()[1] if not one_signed(factor))
    return [factor / factor.leading_coefficient() for factor in factors]


def _coefficients(polynomial: Polynomial, unknown: int) -> list[Polynomial]:
    """Returns the coefficients of the unknown's powers, from the constant up."""
    parts: list[dict[tuple[int, ...], Any]] = [{} for _ in range(polynomial.degrees()[unknown] + 1)]
    for powers, coefficient in polynomial.terms():
        parts[powers[unknown]][(*powers[:unknown], 0, *powers[unknown + 1 :])] = coefficient
    return [polynomial.context().from_dict(part) for part in parts]


def _resultant(pivot: Polynomial, other: Polynomial, unknown: int, budget: Budget) -> Polynomial:
    p, q = int(pivot.degrees()[unknown]), int(other.degrees()[unknown])
    if q == 0:
        return other
    if p == 1:  # substitution by Horner's rule, in steps that the budget can stop
        constant, slope = _coefficients(pivot, unknown)
        *lower, result = _coefficients(other, unknown)
        denominator = slope**0
        for part in reversed(lower):
            denominator = budget.product(denominator, slope)
            result = budget.product(result, -constant) + budget.product(part, denominator)
        return result
    degree = int(pivot.total_degree() * other.total_degree())
    variables = sum(bool(a or b) for a, b in zip(pivot.degrees(), other.degrees(), strict=True)) - 1
    budget.spend(min(math.comb(degree + variables, variables), len(pivot) ** q * len(other) ** p), degree)
    if q * bits(pivot) + p * bits(other) > MOST_BITS / 4 ** (variables > 1):
        raise BeyondAlgebra
    return pivot.resultant(other, unknown)


def _value(polynomial: Polynomial, point: Point) -> Any:
    """Evaluates a polynomial to our precision. The value is exactly 0 if its terms cancel to that."""
    context = polynomial.context()
    values = [point.get(index, flint.fmpq(0)) for index in range(context.nvars())]
    value = polynomial(*values)
    size = context.from_dict({powers: abs(c) for powers, c in polynomial.terms()})(*values)
    return flint.fmpq(0) if abs(value) <= _ZERO * size else _rounded(value)


def _rounded(value: Any) -> Any:
    if value.height_bits() <= 2 * _BITS:
        return value
    unit = flint.fmpq(2) ** (int(value.p.bit_length()) - int(value.q.bit_length()) - _BITS)
    return (value / unit).floor() * unit


def _positive_roots(coefficients: list[Any], budget: Budget) -> list[Any]:
    polynomial: Any = flint.fmpq_poly(coefficients)
    if polynomial == 0:
        raise Undetermined
    if polynomial.degree() == 1:
        roots = [_rounded(-coefficients[0] / coefficients[1])]
    else:
        budget.spend(20 * len(coefficients), polynomial.degree())
        with _PRECISION_LOCK, flint.ctx.workprec(_BITS):
            pairs = [(_middle(z.real), _middle(z.imag)) for z, _ in polynomial.complex_roots()]
        roots = [real for real, imaginary in pairs if abs(imaginary) <= _ZERO * abs(real)]
    return [root for root in roots if root > 0]


def _middle(ball: Any) -> Any:
    mantissa, exponent = ball.mid().man_exp()
    return _rounded(mantissa * flint.fmpq(2) ** int(exponent))
