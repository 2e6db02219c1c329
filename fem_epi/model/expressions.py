"""The expression language: text is parsed against this grammar and is never run as code.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("**" | "^") signed]
atom       = date | number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import datetime
import graphlib
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from typing import Any, NoReturn

import sympy

from fem_epi import limits
from fem_epi.errors import InputError, located, suggestion
from fem_epi.model import arithmetic
from fem_epi.model.dates import DATE, date_name, refuse_miswritten_dates
from fem_epi.model.functions import Equal, Less, LessOrEqual, symbols_in
from fem_epi.toml_tables import shown

SPACE = ("x", "y", "z")
TIME = "t"
RANDOM = "random("  # how the name of a draw begins
RESERVED = frozenset((*SPACE, TIME, "pi", *arithmetic.RESERVED_FUNCTIONS))

_NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{DATE}|{_NUMBER}|{_NAME}|\*\*|[<>=!]=|\S")
_AS_PRINTED = str.maketrans({"−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*", "≤": "<=", "≥": ">="})
_COMPARISONS: dict[str, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    "<": Less,
    "<=": LessOrEqual,
    ">": lambda left, right: Less(right, left),
    ">=": lambda left, right: LessOrEqual(right, left),
    "==": Equal,
    "!=": lambda left, right: 1 - Equal(left, right),
}


def parse(value: Any, key: str, definitions: Mapping[str, sympy.Expr] | None = None) -> sympy.Expr:
    """Reads a number, a date or a formula, with `definitions` written out. Errors name `key`."""
    with located(key):
        if isinstance(value, datetime.date):
            return sympy.Symbol(date_name(value))
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return arithmetic.number(
                math.inf if isinstance(value, int) and abs(value) >= 2**1023 else float(value)
            )
        if not isinstance(value, str):
            raise InputError(f"expected a number or an expression in quotes, found {shown(value)}.")
        expression = _Parser(value, definitions or {}).whole()
        arithmetic.require_small(expression)
        if expression.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I):
            raise InputError("has no finite real value. Check its denominators, roots and logarithms.")
        return expression


def parse_number(value: Any, key: str) -> float:
    """A number, or an expression without names such as "2*pi"."""
    expression = parse(value, key)
    if not expression.is_number:
        raise InputError(f"{key}: expected a number, found {shown(value)}.")
    with located(key):
        return float(arithmetic.number(float(expression)))


def as_typed(text: str) -> str:
    """Returns `text` with the signs of print, such as − and ≥, replaced by those of a keyboard."""
    return text.translate(_AS_PRINTED)


def names_in(*expressions: sympy.Expr) -> frozenset[str]:
    return frozenset(symbol.name for expression in expressions for symbol in symbols_in(expression))


def words_in(text: Any) -> frozenset[str]:
    """The names that a text mentions, before any is defined away or cancels."""
    tokens = _TOKEN.findall(as_typed(text)) if isinstance(text, str) else ()
    words = (token for token, after in pairwise([*tokens, ""]) if after != "(")
    return frozenset(word for word in words if re.fullmatch(_NAME, word))


def renamed(text: str, names: Mapping[str, str]) -> str:
    """Returns a formula with each of `names` replaced by its text. A function keeps its name."""

    def replaced(token: re.Match[str]) -> str:
        is_call = token.string[token.end() :].lstrip().startswith("(")
        return token[0] if is_call else names.get(token[0], token[0])

    return _TOKEN.sub(replaced, as_typed(text)) if names else text


def require_name(name: str, key: str) -> None:
    if not re.fullmatch(_NAME, name) or len(name) > 100:
        raise InputError(
            f"{key}: {shown(name)} is not a name. Use letters, digits and _, starting with a letter."
        )
    if name in RESERVED:
        raise InputError(f"{key}: '{name}' is reserved for a coordinate, time, pi or a function. Rename it.")


def evaluation_order(needs: Mapping[str, Collection[str]], section: str) -> list[str]:
    """The keys of `needs`, each after those it needs."""
    graph = {name: sorted(set(needed) & needs.keys()) for name, needed in needs.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"{section}.{cycle[0]}: defined in a cycle ({' -> '.join(cycle)}). Give one of them a value."
        ) from None


class _Parser:
    def __init__(self, text: str, definitions: Mapping[str, sympy.Expr]) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise InputError(f"longer than the limit of {limits.EXPRESSION_LENGTH:,} characters. Shorten it.")
        self.text = as_typed(text)
        refuse_miswritten_dates(self.text)
        self.tokens = [(found[0], found.start()) for found in _TOKEN.finditer(self.text)]
        self.tokens.append(("", len(self.text)))
        self.definitions = definitions
        self.position = self.depth = 0

    def whole(self) -> sympy.Expr:
        expression = self.comparison()
        self.expect("")
        return expression

    def comparison(self) -> sympy.Expr:
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_COMPARISONS[sign](left, right))
            left = right
        return arithmetic.product(links) if links else left

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return arithmetic.bounded(sympy.Add(*terms))

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factors.append(self.signed() if sign == "*" else arithmetic.power(self.signed(), -sympy.S.One))
        return arithmetic.product(factors)

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"nested deeper than the limit of {limits.EXPRESSION_DEPTH}. Simplify it.")
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("**", "^"):
                value = arithmetic.power(value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> sympy.Expr:
        token = self.tokens[self.position][0]
        if self.take("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        if not re.fullmatch(f"{DATE}|{_NUMBER}|{_NAME}", token):
            self.fail("A number, a name or ( belongs there.")
        self.position += 1
        if re.fullmatch(DATE, token):
            return sympy.Symbol(date_name(token))
        if re.fullmatch(_NUMBER, token):
            return arithmetic.number(float(token))
        if self.take("("):
            return self.call(token)
        if token in arithmetic.RESERVED_FUNCTIONS:
            self.fail(f"{token} is a function: write {token}(...).")
        return sympy.pi if token == "pi" else self.definitions.get(token, sympy.Symbol(token))

    def draw(self) -> sympy.Expr:
        """A draw is a name, such as random(7), to which only [initial] gives values."""
        seed = self.tokens[self.position][0]
        if seed != ")" and not re.fullmatch("[0-9]{1,18}", seed):
            self.fail("Write random(), or for another draw a whole number, as in random(7).")
        self.position += seed != ")"
        self.expect(")")
        return sympy.Symbol(f"{RANDOM}{0 if seed == ')' else int(seed)})")

    def call(self, name: str) -> sympy.Expr:
        if name == "random":
            return self.draw()
        if name not in arithmetic.FUNCTIONS:
            if [token for token, _ in self.tokens[self.position : self.position + 2]] == [TIME, "-"]:
                raise InputError(
                    f"{shown(name)} is not a function. A value at an earlier time is a coupling: add "
                    f'past = {{ of = "{name}", delay = 1 }} under [couplings], and use past. '
                    "For a product, put * before the bracket."
                )
            hint = "The natural logarithm is log." if name == "ln" else suggestion(name, arithmetic.FUNCTIONS)
            raise InputError(
                f"{shown(name)} is not a function. {hint} For a product, put * before the bracket."
            )
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.expect(")")
        return arithmetic.call(name, arguments)

    def take(self, *wanted: str) -> str | None:
        token = self.tokens[self.position][0]
        if token not in wanted:
            return None
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        token = self.tokens[self.position][0]
        if self.take(wanted) is None:
            if token in ("", ")"):
                self.fail("The brackets do not match.")
            self.fail("An operator belongs there: write products as 2*x, and decimals with a point.")

    def fail(self, mend: str) -> NoReturn:
        token, column = self.tokens[self.position]
        found = f"{shown(token)} at character {column + 1}" if token else "end"
        raise InputError(f"unexpected {found} of {shown(self.text)}. {mend}")
