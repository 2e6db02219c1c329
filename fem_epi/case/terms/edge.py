"""The language in which a term writes its flux along an edge, from which all else is derived.

With lumped masses m, every term that is not a source has the shape  m_i·u_i' = Σ_j F_ij  over the
neighbours j of node i. A term gives F_ij as a formula in the symbols that `Edge` hands out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import sympy

from fem_epi.case.parameters import Parameters
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Less, LessOrEqual, Where

LIMIT = 4.0  # a limited difference is at most this many times the lesser of the two densities
ZERO = sympy.S.Zero
Matrix = tuple[tuple[sympy.Expr, ...], ...]


@dataclass(frozen=True)
class Form:
    """A scikit-fem form, to be assembled on linear elements.

    Attributes:
        axes: the components of `w.x` and of gradients. With 0 they are those of each cell's own plane.
        coefficient: expressions that do not change in time; `w.k[a, b]` is their value on each cell.
        order: the degree that the quadrature must be exact for.
        density: a factor that may jump at borders, of which the term takes the harmonic mean on each edge.
    """

    bilinear: Any
    axes: int = 0
    coefficient: Matrix | None = None
    order: int = 1
    density: sympy.Expr | None = None


class Sibling(Protocol):
    """What a flux asks of the other terms of its compartment; see `Term`."""

    @property
    def carries(self) -> bool: ...

    @property
    def fixes(self) -> sympy.Expr: ...


class Flux(NamedTuple):
    """F_ij is their sum. Preconditioners see only `monotone`."""

    monotone: sympy.Expr
    correction: sympy.Expr = ZERO


class Entry(NamedTuple):
    """A number for each edge, from the matrix A of a form: A_ij, A_ji, or an equal share of row i's sum.

    With no form, it is 1 on the edges that cross a border and 0 on the others.
    """

    form: Form | None
    kind: str


class Slope(NamedTuple):
    """The nodal value  Σ_j a_ij·(u_j - u_i) / m_i  of the term's compartment, with the entries `column`."""

    column: int


class Edge:
    """Hands out symbols, and notes what they stand for.

    Attributes:
        terms: all those of the same compartment.
        changing: the names whose values change during a run.
        nodal: what the symbols `here[k]` and `there[k]` are at the two ends.
        entries: what the symbols `weights[k]` are.
    """

    def __init__(
        self, terms: Sequence[Sibling], parameters: Parameters, compartments: tuple[str, ...]
    ) -> None:
        self.terms, self.parameters, self.compartments = terms, parameters, compartments
        self.changing = parameters.temporal | set(compartments)
        self.nodal: list[sympy.Expr | Slope] = []
        self.entries: list[Entry] = []

    def ends(self, value: sympy.Expr | Slope) -> tuple[sympy.Expr, sympy.Expr]:
        """At node i and at node j."""
        if isinstance(value, sympy.Expr) and value.is_number:
            return value, value
        index = _index(self.nodal, value)
        return sympy.Symbol(f"here.{index}"), sympy.Symbol(f"there.{index}")

    def rates(self, value: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """A rate of movement at both ends. Across a border where it may jump, both get its harmonic mean.

        So a district where the rate is 0 is closed, as it is in the equation.
        """
        here, there = self.ends(value)
        if names_in(value).isdisjoint(self.parameters.regional):
            return here, there
        across = self.entry(None, "across")
        harmonic = Where(Less(ZERO, here * there), 2 * here * there / (here + there), ZERO)
        return Where(across, harmonic, here), Where(across, harmonic, there)

    def mean(self, value: sympy.Expr) -> sympy.Expr:
        return sum(self.rates(value)) / 2

    def difference(self, value: sympy.Expr) -> sympy.Expr:
        here, there = self.ends(value)
        return there - here

    def entry(self, form: Form | None, kind: str = "ij") -> sympy.Expr:
        return sympy.Symbol(f"weights.{_index(self.entries, Entry(form, kind))}")

    def weight(self, form: Form) -> sympy.Expr:
        """-A_ij of a symmetric form, the very same number in both directions."""
        return -(self.entry(form, "ij") + self.entry(form, "ji")) / 2

    def slope(self, form: Form) -> tuple[sympy.Expr, sympy.Expr]:
        """At both ends, a derivative of the compartment, by the form ∫ u·∂v/∂x."""
        return self.ends(Slope(_index(self.entries, Entry(form, "ji"))))

    def least(self, here: sympy.Expr, there: sympy.Expr) -> sympy.Expr:
        """The lesser of two densities. That of a fixed node does not count, since it cannot run out."""
        fixed = self.ends(sympy.Add(*(term.fixes for term in self.terms)))
        return Where(fixed[0], there, Where(fixed[1], here, lesser(here, there)))


def _index(items: list, item: object) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


def lesser(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    return Where(Less(first, second), first, second)


def greater(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    return Where(Less(first, second), second, first)


def positive(value: sympy.Expr) -> sympy.Expr:
    return Where(Less(value, ZERO), ZERO, value)


def size(value: sympy.Expr) -> sympy.Expr:
    return Where(Less(value, ZERO), -value, value)


def limited(difference: sympy.Expr, least: sympy.Expr) -> sympy.Expr:
    """The difference itself up to half of LIMIT·least, and then a parabola that levels off at LIMIT·least."""
    cap, far = sympy.Rational(LIMIT) * least, size(difference)
    bent = Where(Less(far, 3 * cap / 2), far - (far - cap / 2) ** 2 / (2 * cap), cap)
    return Where(LessOrEqual(far, cap / 2), difference, Where(Less(difference, ZERO), -bent, bent))
