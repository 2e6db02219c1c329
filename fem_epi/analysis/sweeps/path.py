"""A case as a function of one swept value."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fem_epi.analysis.branches.exploring import Watcher
from fem_epi.analysis.branches.family import LENGTH, Axis, varied
from fem_epi.analysis.results import Stability
from fem_epi.analysis.stability import analyse, reproduction_number, seasons
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.terms import sections
from fem_epi.errors import InputError, located, suggestion

_NUMBERS = (
    "rate",
    "fixed",
    "range",
    "delay",
    "doses",
    "coverage",
)  # the entries of a term or a coupling that can be swept
_NO_NUMBERS = ("tensor", "relative_to", "outflow", "of")  # a table with one of these is a term or a coupling
_LARGEST_R0 = 1e6
_ROUNDING = 1e-14


def swept_key(case: Case, name: str) -> str:
    """Returns the key of the case that `name` stands for."""
    parameters = [*case.document.get("parameters", {}), *case.tables.get("parameters", {})]
    if case.groups:
        parameters += [
            each for name in case.document.get("parameters", {}) for each in case.groups.members(name)
        ]
    if (bare := name.removeprefix("parameters.")) in parameters:
        return f"parameters.{bare}"
    keys = [f"{table}.{each}" for table in ("diffusion", "initial") for each in case.compartments]
    tables = (*sections(), "couplings", "define", "campaigns")
    typed = dict(pair for table in tables for pair in _entries(table, case.document.get(table, {})))
    keys = [key for key in dict.fromkeys([*keys, *typed]) if typed.get(key, True)]
    keys += [LENGTH] * (case.mesh is not None)
    if len(inside := [key for key in keys if key.rpartition(".")[0] == name and "." in name]) == 1:
        return inside[0]  # diffusion.I for diffusion.I.rate
    if name in keys:
        return name
    if case.mesh is not None and (name.startswith("domain") or name in ("size", "length")):
        raise InputError(f"'{name}' cannot be swept. For the size of the domain, sweep {LENGTH}.")
    example, hint = (
        f"diffusion.{case.compartments[-1]}",
        suggestion(bare, dict.fromkeys([*parameters, *keys])),
    )
    raise InputError(f"'{name}' is not a parameter of this case, nor a key like {example}. {hint}")


def _entries(key: str, entry: Any) -> Iterator[tuple[str, bool]]:
    """Yields the keys under `key`, and whether a number can take the place of each."""
    if isinstance(entry, Mapping) and not entry.keys().isdisjoint((*_NUMBERS, *_NO_NUMBERS)) and "." in key:
        yield key, False
        yield from ((f"{key}.{part}", True) for part in _NUMBERS if part in entry)
    elif "." not in key or (key.startswith(("boundary.", "cross_diffusion.")) and key.count(".") == 1):
        yield from (pair for name, inner in entry.items() for pair in _entries(f"{key}.{name}", inner))
    else:
        yield key, not isinstance(entry, list | tuple | Mapping) or key.startswith("diffusion.")


class Path:
    """Analyses a case at values of one axis.

    Attributes:
        known: the analysis at each value so far.
        numbers: the R0 that decides, at those values and at all where it alone was needed.
    """

    def __init__(
        self, case: Case, axis: Axis, time: float, watcher: Watcher, explained: bool = False
    ) -> None:
        self.case, self.axis, self.time, self.watcher = case, axis, time, watcher
        self.known: dict[float, Stability] = {}
        self.numbers: dict[float, float | None] = {}
        self._domains, self._explained = Domains(case.mesh), explained

    def varied(self, value: float) -> Case:
        with located(f"with {self.axis.key} = {value:.10g}"):
            return varied(self.case, {self.axis.key: value})

    def at(self, value: float, states: list[Floats] | None = None) -> Stability:
        """Returns the analysis at a value. Endemic `states` by site take the place of a search for them."""
        if value not in self.known or states is not None:
            asked, case = value in self.axis.values, self.varied(value)
            done = len(self.known.keys() & self.axis.values)
            self.watcher.working(f"{self.axis.name} = {value:.10g}", done, len(self.axis.values))
            domains = Domains(case.mesh) if self.axis.key == LENGTH else self._domains
            with located(f"with {self.axis.key} = {value:.10g}"):
                found = analyse(case, int(asked), self.time, domains, self._explained and asked, known=states)
            self.known[value], self.numbers[value] = found, found.leading_R0
        return self.known[value]

    @property
    def periodic(self) -> bool:
        return any(result.periodic is not None for result in self.known.values())

    def excess(self, value: float, alone: bool = False) -> float:
        """Returns the excess over 1 of the R0 that decides, bounded; NaN where R0 is not defined.

        `alone` spares all else. Under seasons it gives the growth over a period, which has the same sign.
        """
        if value not in self.numbers:
            if not alone:
                self.at(value)
            elif self.periodic and (found := seasons(self.varied(value), with_R0=False)) is not None:
                return math.nan if found.growth is None else found.growth * found.period
            else:
                self.numbers[value] = reproduction_number(self.varied(value), self.time)
        if (number := self.numbers[value]) is None:
            return math.nan
        return 0.0 if abs(number - 1) < _ROUNDING else min(number, _LARGEST_R0) - 1
