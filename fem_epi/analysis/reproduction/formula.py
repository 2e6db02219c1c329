"""R0 as a formula, where a short one exists. It is shown only if it gives the number already computed."""

from functools import reduce

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.equilibria.rational import (
    BeyondAlgebra,
    Budget,
    Field,
    Polynomial,
    Ratio,
    is_whole_power,
)
from fem_epi.analysis.reproduction.numbers import NextGeneration
from fem_epi.analysis.results import Formula
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Maximum, Where
from fem_epi.model.program import evaluate

_LONGEST = 400  # characters
_MOST_ENTRIES = 50  # of F, beyond which no formula is that short
_SPARE_VARIABLES = 24  # for parts that are not rational, such as exp(-mu*tau)
Matrix = list[list[Ratio]]


def formula(reproduction: NextGeneration) -> Formula | None:
    """Returns R0 in symbols, if it is short.

    Densities appear by name if they cannot be solved for briefly.
    """
    if not np.isfinite(reproduction.value) or np.count_nonzero(reproduction.matrices[0]) > _MOST_ENTRIES:
        return None
    for by_name in (False, True):
        try:
            algebra = _Algebra(reproduction, by_name)
            expression = algebra.spectral_radius()
        except BeyondAlgebra:
            continue
        value = float(evaluate(expression, {**reproduction.kinetics.values, **algebra.where}, guarded=False))
        text = str(expression)
        if len(text) <= _LONGEST and np.isclose(value, reproduction.value, rtol=1e-8, atol=0):
            used = {name: v for name, v in algebra.where.items() if name in names_in(expression)}
            return Formula(text, sympy.latex(expression), used)
    return None


class _Algebra:
    """The next-generation matrix, with exact ratios of polynomials in the parameters as its entries."""

    def __init__(self, reproduction: NextGeneration, by_name: bool) -> None:
        self._reproduction, self._model = reproduction, reproduction.kinetics.model
        count = len(reproduction.kinetics.values) + len(self._model.compartments) + _SPARE_VARIABLES
        self._field = Field(count, Budget(seconds=5, terms=60_000))
        self._atoms: dict[sympy.Expr, int] = {}
        self.where: dict[str, float] = {}
        densities = dict(zip(self._model.symbols, reproduction.state, strict=True))
        self._empty = {symbol: sympy.S.Zero for symbol, value in densities.items() if value == 0}
        self._state: dict[sympy.Expr, Ratio] = dict.fromkeys(self._empty, self._field.zero)
        present = [symbol for symbol in densities if symbol not in self._empty]
        self._names = {symbol: self._named(symbol, float(densities[symbol])) for symbol in present}
        self._state |= {symbol: self._atom(name) for symbol, name in self._names.items()}
        if not by_name:
            self._solve_for(present)

    def _named(self, symbol: sympy.Symbol, value: float) -> sympy.Symbol:
        name = f"{symbol.name}_0"
        while name in self._reproduction.kinetics.values or name in self._model.compartments:
            name += "0"
        self.where[name] = value
        return sympy.Symbol(name)

    def _atom(self, node: sympy.Expr) -> Ratio:
        if self._atoms.setdefault(node, len(self._atoms)) >= self._field.ring.nvars():
            raise BeyondAlgebra
        return self._field.variable(self._atoms[node])

    def _leaf(self, node: sympy.Expr) -> Ratio | None:
        if node.is_Symbol:
            return self._state.get(node) or self._atom(node)
        if node.is_Add or node.is_Mul or is_whole_power(node):
            return None
        plain = node.xreplace({**self._empty, **self._names})
        if plain != node:
            return self._convert(plain)
        if isinstance(node, Where):  # the branch that the case's values take
            return self._convert(node.args[1 if self._value(node.args[0]) else 2])
        if not node.free_symbols and float(value := evaluate(node, {})).is_integer():
            return self._field.constant(int(value))
        return self._atom(node)

    def _convert(self, expression: sympy.Expr) -> Ratio:
        ratio = self._field.convert(expression, self._leaf)
        if ratio.bottom == 0:
            raise BeyondAlgebra
        return ratio

    def _solve_for(self, present: list[sympy.Symbol]) -> None:
        """Solves for the disease-free state, if its equations are linear, or are so per head as logistic ones
        are.
        """
        columns = [self._atoms[self._names[symbol]] for symbol in present]
        at_zero, one = dict.fromkeys(columns, 0), self._field.one.top
        rows = []
        for symbol in present:
            top = self._convert(self._model.reactions[self._model.symbols.index(symbol)]).top
            top = top / top.term_content() if top != 0 else top
            slopes = [top.derivative(column) for column in columns]
            if any(slope.subs(at_zero) != slope for slope in slopes):
                raise BeyondAlgebra
            rows.append([Ratio(entry, one) for entry in (*slopes, -top.subs(at_zero))])
        self._state |= {symbol: row[0] for symbol, row in zip(present, self._solved(rows), strict=True)}

    def _solved(self, rows: Matrix) -> Matrix:
        """Returns A⁻¹ B, by Gauss-Jordan elimination on [A | B]."""
        field, size = self._field, len(rows)
        for column in range(size):
            best = next((row for row in range(column, size) if rows[row][column].top != 0), None)
            if best is None:
                raise BeyondAlgebra
            rows[column], rows[best] = rows[best], rows[column]
            rows[column] = pivot = [field.divide(entry, rows[column][column]) for entry in rows[column]]
            for index, row in enumerate(rows):
                if index != column and row[column].top != 0:
                    pairs = zip(row, pivot, strict=True)
                    rows[index] = [field.subtract(a, field.multiply(row[column], b)) for a, b in pairs]
        return [row[size:] for row in rows]

    def spectral_radius(self) -> sympy.Expr:
        field, size = self._field, len(self._model.infected)
        entries = [self._convert(entry) for entry in self._reproduction.split.entries]
        rows = [entries[start : start + size] for start in range(0, len(entries), size)]
        entered = [index for index in range(size) if any(entry.top != 0 for entry in rows[index])]
        if not entered:
            return sympy.S.Zero
        starts = [[field.one if row == index else field.zero for index in entered] for row in range(size)]
        stays = self._solved([row + start for row, start in zip(rows[size:], starts, strict=True)])
        # routes[i][j] lists how one who enters at j infects into i, stage by stage.
        routes = [
            [[field.multiply(rows[i][s], stays[s][j]) for s in range(size)] for j in range(len(entered))]
            for i in entered
        ]
        linked = np.array([[any(part.top != 0 for part in entry) for entry in row] for row in routes])
        count, labels = connected_components(linked, connection="strong")
        blocks = [np.flatnonzero(labels == label) for label in range(count)]
        radii = [self._radius([[routes[i][j] for j in block] for i in block]) for block in blocks]
        return reduce(Maximum, sorted({radius for radius in radii if radius != 0}, key=str) or [sympy.S.Zero])

    def _radius(self, routes: list[list[list[Ratio]]]) -> sympy.Expr:
        field, size = self._field, len(routes)
        matrix = [[reduce(field.add, entry) for entry in row] for row in routes]
        minors = (
            field.subtract(
                field.multiply(matrix[0][0], matrix[i][j]), field.multiply(matrix[i][0], matrix[0][j])
            )
            for i in range(1, size)
            for j in range(1, size)
        )
        if (size == 1 or matrix[0][0].top != 0) and all(minor.top == 0 for minor in minors):
            return self._shortest([part for i in range(size) for part in routes[i][i]])  # rank one
        square = [field.multiply(matrix[i][j], matrix[j][i]) for i in range(size) for j in range(i)]
        if all(matrix[i][i].top == 0 for i in range(size)):  # one host and its vectors, or the reverse
            return sympy.Pow(self._shortest(square), sympy.S.Half, evaluate=False)
        if size > 2:
            raise BeyondAlgebra
        a, d = (self._shortest(routes[i][i]) for i in (0, 1))
        return (a + d + sympy.sqrt((a - d) ** 2 + 4 * self._shortest(square))) / 2

    def _shortest(self, parts: list[Ratio]) -> sympy.Expr:
        """Writes a sum as one fraction, or term by term with the common factor taken out."""
        parts = [part for part in parts if part.top != 0] or [self._field.zero]
        common = Ratio(
            reduce(lambda a, b: a.gcd(b), (part.top for part in parts)),
            reduce(lambda a, b: a.gcd(b), (part.bottom for part in parts)),
        )
        rest = sympy.Add(*(self._written(self._field.divide(part, common)) for part in parts))
        sign = self._sign(rest)
        forms = self._written(reduce(self._field.add, parts)), sign * self._written(common) * (sign * rest)
        return min(forms, key=lambda form: len(str(form)))

    def _written(self, ratio: Ratio) -> sympy.Expr:
        (top, over), (bottom, under) = self._factored(ratio.top), self._factored(ratio.bottom)
        return sympy.Mul(top / bottom, *over, *(1 / factor for factor in under))

    def _factored(self, polynomial: Polynomial) -> tuple[sympy.Expr, list[sympy.Expr]]:
        """Factors a polynomial.

        Each factor is turned so that it is positive for the case's values, as 1 - u is.
        """
        if len(polynomial) > 600:
            raise BeyondAlgebra
        constant, factors = polynomial.factor()
        number, written = sympy.Rational(int(constant.p), int(constant.q)), []
        for factor, power in factors:
            if len(factor) > 40:
                raise BeyondAlgebra
            terms = (
                sympy.Rational(int(c.p), int(c.q))
                * sympy.Mul(*(atom ** int(p) for atom, p in zip(self._atoms, powers, strict=False) if p))
                for powers, c in factor.terms()
            )
            whole = sympy.Add(*terms)
            sign = self._sign(whole)
            number *= sign ** int(power)
            written.append((sign * whole) ** int(power))
        return number, written

    def _sign(self, expression: sympy.Expr) -> int:
        return -1 if self._value(expression) < 0 else 1

    def _value(self, expression: sympy.Expr) -> float:
        return float(evaluate(expression, {**self._reproduction.kinetics.values, **self.where}))
