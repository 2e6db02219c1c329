"""Expressions as MathML Core, which browsers set without a script or a font of ours.

SymPy's own printer sorts factors by their spelling (I·S·β), and does not know our functions.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from html import escape

import sympy

from fem_epi.model.functions import Comparison, Opaque
from fem_epi.presentation.style import GREEK

_SUBSCRIPTED = re.compile(r"([^\W_]+?)(?:_(\w+)|(\d+))")
_LETTERING = re.compile(r"((?: ?[a-z]{2,})+ ?)|(.)([ᵢⱼₖₕ]*)")
_THIN = '<mspace width="0.14em"></mspace>'

Term = tuple[bool, str]  # whether it is subtracted, and its size


def tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def symbol(name: str, group: str = "") -> str:
    """Sets a name, so that beta1 and beta_1 both become β₁. `group` is the MathML of a further index."""
    indices = [group] * bool(group)
    if parts := _SUBSCRIPTED.fullmatch(name):
        name, index = parts[1], parts[2] or parts[3]
        indices.insert(0, tag("mn", index) if index.isdigit() else symbol(index))
    if len(indices) > 1:
        indices = [tag("mrow", tag("mo", ",").join(indices))]
    return tag("msub", _letter(name), *indices) if indices else _letter(name)


def _letter(name: str) -> str:
    return tag("mi", escape(GREEK.get(name, name)))


def bracketed(inside: str, opening: str = "(", closing: str = ")") -> str:
    rigid = "" if "<mfrac>" in inside else ' stretchy="false"'
    return tag("mrow", f"<mo{rigid}>{opening}</mo>", inside, f"<mo{rigid}>{closing}</mo>")


def matrix(rows: Sequence[Sequence[str]]) -> str:
    table = tag("mtable", *(tag("mtr", *(tag("mtd", cell) for cell in row)) for row in rows))
    return tag("mrow", tag("mo", "("), table, tag("mo", ")"))


def lettering(text: str) -> str:
    """Our own words and signs, such as "∇·(" or "Σⱼ Cᵢⱼ"."""
    return "".join(_sign(*found) for found in _LETTERING.findall(text))


def _sign(words: str, sign: str, index: str) -> str:
    if words:
        return tag("mtext", words.replace(" ", "\N{NO-BREAK SPACE}"))
    if sign == " ":
        return _THIN
    if sign in "∇Δ":
        return f'<mi mathvariant="normal">{sign}</mi>'
    base = _letter(sign) if sign.isalpha() else f'<mo stretchy="false">{escape(sign)}</mo>'
    return tag("msub", base, tag("mi", unicodedata.normalize("NFKC", index))) if index else base


def signed(terms: Iterable[Term]) -> list[str]:
    """The terms of a sum, each with its sign, so that a line can break between them."""
    signs = ('<mo form="infix">+</mo>', '<mo form="infix">−</mo>')
    pieces = [
        (signs[minus] if index else "<mo>−</mo>" * minus) + size for index, (minus, size) in enumerate(terms)
    ]
    return pieces or [tag("mn", "0")]


class Printer:
    """Factors come as papers write them: numbers, parameters, then the compartments in their order."""

    def __init__(self, compartments: Sequence[str], indexed: Collection[str] = (), index: str = "g") -> None:
        """The names in `indexed` get the subscript `index`."""
        self._places = {name: place for place, name in enumerate(compartments, 1)}
        self.compartments, self.indexed, self.index = compartments, indexed, index

    def name(self, name: str) -> str:
        return symbol(name, tag("mi", self.index) if name in self.indexed else "")

    def __call__(self, expression: sympy.Expr) -> str:
        return tag("mrow", *signed(self.terms(expression)))

    def terms(self, expression: sympy.Expr, subtracted: bool = False) -> list[Term]:
        """Gains before losses, with the sign of each turned if the whole is `subtracted`."""
        parts = [part for part in sympy.Add.make_args(expression) if part != 0]
        parts.sort(key=lambda part: (bool(part.as_coeff_Mul()[0] < 0), self._rank(part)))
        return [(bool(part.as_coeff_Mul()[0] < 0) != subtracted, self._product(part)) for part in parts]

    def _rank(self, part: sympy.Expr) -> tuple[int, int, bool, str]:
        places = [self._places.get(each.name, 0) for each in part.free_symbols]
        return max(places, default=-1), len(places), not part.is_Symbol, str(part)

    def _product(self, term: sympy.Expr) -> str:
        """Without its sign."""
        number, rest = term.as_coeff_Mul()
        top, bottom = _number(abs(number))
        above, below = list[sympy.Expr](), list[sympy.Expr]()
        for factor in sorted(sympy.Mul.make_args(rest), key=self._rank):
            if factor.is_Pow and factor.exp.as_coeff_Mul()[0] < 0:
                below.append(sympy.Pow(factor.base, -factor.exp))
            elif factor != 1:
                above.append(factor)
        if not (below or bottom):
            return self._row(top, above, bare=False)
        return tag("mfrac", self._row(top, above, bare=True), self._row(bottom, below, bare=True))

    def _row(self, number: str, factors: list[sympy.Expr], bare: bool) -> str:
        if bare and not number and len(factors) == 1:
            return self(factors[0])
        return tag("mrow", _THIN.join(filter(None, [number, *map(self._factor, factors)])) or tag("mn", "1"))

    def _factor(self, factor: sympy.Expr) -> str:
        if factor.is_Symbol or factor == sympy.pi:
            return self.name(str(factor))
        if factor == sympy.E:
            return tag("mi", "e")
        if factor.is_Pow:
            return self._power(factor.base, factor.exp)
        if isinstance(factor, Comparison):
            sign = tag("mo", {"<": "&lt;", "<=": "≤", "==": "="}[factor.sign])
            return bracketed(sign.join(map(self, factor.args)), "[", "]")
        if factor.is_Function:
            name = factor.operation if isinstance(factor, Opaque) else factor.func.__name__
            return tag("mrow", tag("mi", escape(name)), bracketed("<mo>,</mo>".join(map(self, factor.args))))
        return (
            bracketed(self(factor)) if factor.is_Add or factor.is_Mul else tag("mtext", escape(str(factor)))
        )

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> str:
        if exponent == sympy.S.Half:
            return tag("msqrt", self(base))
        plain = base.is_Symbol or (base.is_Integer and base > 0)
        return tag("msup", self(base) if plain else bracketed(self(base)), self(exponent))


def _number(value: sympy.Expr) -> tuple[str, str]:
    """What goes above and below the line: nothing for 1, and a decimal for what was typed as one."""
    if value.is_Rational and value.q < 100 and value.q % 5 and value.p < 10**6:
        return tag("mn", str(value.p)) * (value.p != 1), tag("mn", str(value.q)) * (value.q != 1)
    digits, _, exponent = f"{float(value):.10g}".partition("e")
    if not exponent:
        return tag("mn", digits), ""
    power = tag("msup", tag("mn", "10"), tag("mn", str(int(exponent)).replace("-", "−")))
    return tag("mrow", tag("mn", digits), tag("mo", "×"), power), ""
