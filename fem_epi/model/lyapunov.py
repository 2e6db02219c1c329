"""A model's `lyapunov` table: functionals and their side conditions, as data."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import sympy

from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import names_in, parse, require_name, words_in
from fem_epi.model.functions import derivative
from fem_epi.model.loading import build_model
from fem_epi.model.model import Model
from fem_epi.toml_tables import Table, as_table, as_text, as_texts, required, shown

KINDS = ("disease-free", "endemic")
_SHARED = ("functions", "conditions")
_KEYS = ("integrand", "when", "conditions", "free", "weights", "castillo_chavez", "source", "note")
_LIMITS = {"above": (0, True), "at_least": (0, False), "below": (1, True), "at_most": (1, False)}
_SIGN = re.compile(r"(<=|>=|==|≤|≥|<|>)")
_MOST_CONDITIONS = 50


def supplied(name: str) -> str:
    """The symbol's name for a value that the analysis supplies. No parameter can be named so."""
    return f"[{name}]"


@dataclass(frozen=True)
class Comparison:
    """`left sign right`, as typed in `text`. The sign is one of < <= == >= >."""

    text: str
    left: sympy.Expr
    sign: str
    right: sympy.Expr


@dataclass(frozen=True)
class Free:
    """A constant that may take any value between two limits; None is no limit."""

    name: str
    limits: tuple[sympy.Expr | None, sympy.Expr | None]
    strict: tuple[bool, bool]
    text: str


@dataclass(frozen=True, eq=False)
class Functional:
    """One argument for the global stability of the equilibria of one `kind`.

    Attributes:
        text, integrand: as typed and as parsed; None if the Castillo-Chavez conditions stand in for it.
        when: the cases that it is meant for. conditions: its further hypotheses.
        matrix: the matrix whose Volterra-Lyapunov weights the integrand uses, if it does.
    """

    kind: str
    key: str
    text: str | None
    integrand: sympy.Expr | None
    when: tuple[Comparison, ...] = ()
    conditions: tuple[Comparison, ...] = ()
    free: Free | None = None
    matrix: sympy.ImmutableMatrix | None = None
    held: Table = field(default_factory=dict)
    castillo_chavez: bool = False
    source: str | None = None
    note: str | None = None

    @cached_property
    def parameters(self) -> frozenset[str]:
        """The names to which the model or the case must give values, compartments included."""
        sides = [side for each in (*self.when, *self.conditions) for side in (each.left, each.right)]
        parts = [self.integrand, self.matrix, *sides, *(self.free.limits if self.free else ())]
        names = names_in(*(part for part in parts if part is not None))
        return frozenset(name for name in names if not name.startswith("["))


def read_functionals(model: Model, known: Iterable[str] | None = None) -> tuple[Functional, ...]:
    """The model's functionals. With `known`, the case's parameters, any other name is an error."""
    functionals = _parsed(model)
    if known is not None:
        allowed = [*known, *model.compartments]
        for functional in functionals:
            for name in sorted(functional.parameters.difference(allowed)):
                hint = suggestion(name, [*(n for n in allowed if "." not in n), *supplied_names(model)])
                raise InputError(
                    f"{functional.key}: unknown name '{name}'. {hint} A new name goes under [parameters]."
                )
    return functionals


@lru_cache(maxsize=16)  # a sweep builds a case from the same model for every value
def _parsed(model: Model) -> tuple[Functional, ...]:
    key = "model.lyapunov"
    typed = as_table(model.table.get("lyapunov", {}), key, (*KINDS, "disease_free", *_SHARED))
    if "disease_free" in typed and "disease-free" in typed:
        raise InputError(f"{key}.disease_free: the same key as disease-free. Remove one.")
    functions = _functions(typed.get("functions", {}), model)
    return tuple(
        _Reader(model, functions, f"{key}.{name}").functional(name.replace("_", "-"), entry, typed)
        for name, entry in typed.items()
        if name not in _SHARED
    )


def supplied_names(model: Model) -> list[str]:
    """R0, S_eq, d_S and the like, but for those that the model uses for something else."""
    names = ["R0", *(form.format(name) for name in model.compartments for form in ("{}_eq", "d_{}"))]
    taken = {*model.compartments, *model.parameters, *model.definitions}
    return [name for name in names if name not in taken]


def formula_words(model: Model) -> frozenset[str]:
    """The names that the table's formulas mention; its sources and notes are only prose."""
    words: set[str] = set()
    pending = [model.table.get("lyapunov")]
    while pending:
        entry = pending.pop()
        words |= words_in(entry)
        if isinstance(entry, Mapping):
            pending.extend(value for name, value in entry.items() if name not in ("source", "note"))
        elif isinstance(entry, list | tuple):
            pending.extend(entry)
    return frozenset(words)


def _functions(entry: Any, model: Model) -> dict[str, str]:
    key = "model.lyapunov.functions"
    table = as_table(entry, key, model.definitions)
    for name, argument in table.items():
        if as_text(argument, f"{key}.{name}") not in model.compartments:
            hint = suggestion(argument, model.compartments)
            raise InputError(f"{key}.{name}: {shown(argument)} is not a compartment. {hint}")
    return dict(table)


class _Reader:
    def __init__(self, model: Model, functions: dict[str, str], key: str) -> None:
        self.model, self.functions, self.key = model, functions, key
        self.names = dict(model.definitions)
        self.supply(supplied_names(model))
        for name, argument in functions.items():
            value, variable = model.definitions[name], sympy.Symbol(argument)
            for prime, form in (("", value), ("_prime", derivative(value, variable))):
                self.names[f"{name}{prime}_of_{argument}"] = form
                self.names[f"{name}{prime}_of_0"] = sympy.Symbol(supplied(f"{name}{prime}_of_0"))

    def supply(self, names: Iterable[str]) -> None:
        self.names |= {name: sympy.Symbol(supplied(name)) for name in names}

    def expression(self, text: Any, key: str) -> sympy.Expr:
        for name, argument in self.functions.items() if isinstance(text, str) else ():
            text = re.sub(rf"\b{name}['′]\(\s*(0|{argument})\s*\)", rf"{name}_prime_of_\1", text)
            text = re.sub(rf"\b{name}\(\s*(0|{argument})\s*\)", rf"{name}_of_\1", text)
        return parse(text, key, self.names)

    def constant(self, text: Any, key: str) -> sympy.Expr:
        expression = self.expression(text, key)
        for name in sorted(names_in(expression).intersection(self.model.compartments)):
            raise InputError(f"{key}: must not depend on the compartment {name}. Did you mean {name}_eq?")
        return expression

    def functional(self, kind: str, entry: Any, shared: Table) -> Functional:
        key = self.key
        if not isinstance(entry, Mapping):
            return self.functional(kind, {"integrand": as_text(entry, key)}, shared)
        table = as_table(entry, key, _KEYS)
        by_conditions = table.get("castillo_chavez", False)
        if not isinstance(by_conditions, bool) or (by_conditions and kind != KINDS[0]):
            raise InputError(f"{key}.castillo_chavez: must be true or false, and only under disease-free.")
        when = self.comparisons(table.get("when", []), f"{key}.when", constant=True)
        conditions = self.comparisons(shared.get("conditions", []), "model.lyapunov.conditions")
        free = self.free(table["free"]) if "free" in table else None
        matrix, held = self.matrix(table["weights"]) if "weights" in table else (None, {})
        conditions += self.comparisons(table.get("conditions", []), f"{key}.conditions")
        text = integrand = None
        if "integrand" in table or not by_conditions:
            text = as_text(required(table, "integrand", key, '"I"'), f"{key}.integrand")
            integrand = self.expression(text, key)
            if not names_in(integrand).intersection(self.model.compartments):
                raise InputError(f"{key}: {shown(text)} depends on no compartment. Check its names.")
        source, note = (as_text(table[n], f"{key}.{n}") if n in table else None for n in ("source", "note"))
        return Functional(
            kind, key, text, integrand, when, conditions, free, matrix, held, by_conditions, source, note
        )

    def comparisons(self, entry: Any, key: str, constant: bool = False) -> tuple[Comparison, ...]:
        """Each link of each chain, such as the two of "0 < a <= b"."""
        found: list[Comparison] = []
        for text in as_texts(entry, key):
            parts = [part.strip() for part in _SIGN.split(text)]
            if len(parts) < 3 or any(part.count("(") != part.count(")") for part in parts):
                raise InputError(f'{key}: {shown(text)} is not a comparison. Write it as in "R0 > 1".')
            if len(found) + len(parts) // 2 > _MOST_CONDITIONS:
                raise InputError(f"{key}: more than the limit of {_MOST_CONDITIONS} comparisons. Use fewer.")
            read = self.constant if constant else self.expression
            sides = [(side, read(side, key)) for side in parts[::2]]
            for typed, ((before, left), (after, right)) in zip(parts[1::2], pairwise(sides), strict=True):
                sign = {"≤": "<=", "≥": ">="}.get(typed, typed)
                found.append(Comparison(f"{before} {sign} {after}", left, sign, right))
        return tuple(found)

    def free(self, entry: Any) -> Free:
        key = f"{self.key}.free"
        table = as_table(entry, key, ("name", *_LIMITS))
        name = as_text(required(table, "name", key, '"theta"'), f"{key}.name")
        require_name(name, f"{key}.name")
        if name in self.model.compartments:
            raise InputError(f"{key}.name: '{name}' is a compartment. Choose another name.")
        limits: list[sympy.Expr | None] = [None, None]
        strict, words = [False, False], ["", ""]
        for word in (word for word in _LIMITS if word in table):
            end, is_strict = _LIMITS[word]
            if limits[end] is not None:
                raise InputError(f"{key}.{word}: a second limit on the same side. Keep one.")
            limits[end], strict[end] = self.constant(table[word], f"{key}.{word}"), is_strict
            sign = "<" if is_strict else "<="
            words[end] = f" {sign} {table[word]}" if end else f"{table[word]} {sign} "
        if limits == [None, None]:
            raise InputError(f"{key}: has no limit. Add one of {', '.join(_LIMITS)}.")
        self.supply([name])
        return Free(name, (limits[0], limits[1]), (strict[0], strict[1]), name.join(words))

    def matrix(self, entry: Any) -> tuple[sympy.ImmutableMatrix, Table]:
        key = f"{self.key}.weights"
        held = as_table(
            as_table(entry, key, ("hold",)).get("hold", {}), f"{key}.hold", self.model.definitions
        )
        for name, text in held.items():
            self.constant(text, f"{key}.hold.{name}")
        limiting = build_model(self.model.table, self.model.name, held)
        meant = {sympy.Symbol(name): self.names[name] for name in supplied_names(self.model)}
        self.supply(f"m_{name}" for name in self.model.compartments)
        return limiting.jacobian.xreplace(meant), held
