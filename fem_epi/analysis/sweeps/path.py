"""A case as a function of one swept value."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.analysis.results import Stability
from fem_epi.analysis.stability import analyse, reproduction_number, seasons
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located, suggestion

LENGTH = "domain.length"
_TABLES = ("diffusion", "cross_diffusion", "boundary", "couplings", "define")
_NUMBERS = ("rate", "fixed", "range", "delay")  # the entries of a term or a coupling that can be swept
_NO_NUMBERS = ("tensor", "relative_to", "outflow", "of")  # a table with one of these is a term or a coupling
_LARGEST_R0 = 1e6
_ROUNDING = 1e-14


def swept_key(case: Case, name: str) -> str:
    """The key of the case that `name` stands for."""
    parameters = list(case.document.get("parameters", {}))
    if (bare := name.removeprefix("parameters.")) in parameters:
        return f"parameters.{bare}"
    keys = [f"{table}.{each}" for table in ("diffusion", "initial") for each in case.compartments]
    typed = dict(pair for table in _TABLES for pair in _entries(table, case.document.get(table, {})))
    keys = [key for key in dict.fromkeys([*keys, *typed]) if typed.get(key, True)]
    keys += [LENGTH] * (case.mesh is not None)
    if len(inside := [key for key in keys if key.rpartition(".")[0] == name and "." in name]) == 1:
        return inside[0]  # diffusion.I for diffusion.I.rate
    if name in keys:
        return name
    if case.mesh is not None and (name.startswith("domain") or name in ("size", "length")):
        raise InputError(f"'{name}' cannot be swept. For the size of the domain, sweep {LENGTH}.")
    example, hint = f"diffusion.{case.compartments[-1]}", suggestion(bare, [*parameters, *keys])
    raise InputError(f"'{name}' is not a parameter of this case, nor a key like {example}. {hint}")


def _entries(key: str, entry: Any) -> Iterator[tuple[str, bool]]:
    """The keys under `key`, and whether a number can take the place of each."""
    if isinstance(entry, Mapping) and not entry.keys().isdisjoint((*_NUMBERS, *_NO_NUMBERS)) and "." in key:
        yield key, False
        yield from ((f"{key}.{part}", True) for part in _NUMBERS if part in entry)
    elif "." not in key or (key.startswith(("boundary.", "cross_diffusion.")) and key.count(".") == 1):
        yield from (pair for name, inner in entry.items() for pair in _entries(f"{key}.{name}", inner))
    else:
        yield key, True


def stretched(mesh: Mesh, length: float) -> Mesh:
    """The same shape about its lowest corner, with `length` as the longest side of the box around it."""
    if length <= 0:
        raise InputError("a length must be above 0.")
    corner, factor = mesh.points.min(axis=0), length / np.ptp(mesh.points, axis=0).max()
    return replace(mesh, points=corner + factor * (mesh.points - corner))


class Path:
    """`known` holds every value that has been analysed."""

    def __init__(self, case: Case, key: str, time: float, progress: Callable[[float], None] | None) -> None:
        self.case, self.key, self.time, self._progress = case, key, time, progress
        self.known: dict[float, Stability] = {}
        self._domains = Domains(case.mesh)

    def varied(self, value: float) -> Case:
        if self.key != LENGTH:
            return vary(self.case, {self.key: value})
        assert self.case.mesh is not None
        return vary(self.case, mesh=stretched(self.case.mesh, value))

    def at(self, value: float, k: int = 0) -> Stability:
        if value not in self.known:
            if self._progress:
                self._progress(value)
            with located(f"with {self.key} = {value:.10g}"):
                case = self.varied(value)
                domains = Domains(case.mesh) if self.key == LENGTH else self._domains
                self.known[value] = analyse(case, k, self.time, domains, explained=False)
        return self.known[value]

    @property
    def periodic(self) -> bool:
        return any(result.periodic is not None for result in self.known.values())

    def excess(self, value: float, alone: bool = False) -> float:
        """Of the R0 that decides over 1, bounded; NaN where it is not defined.

        `alone` spares all else. Under seasons it gives the growth over a period, which has the same sign.
        """
        if not alone or value in self.known:
            number = self.at(value).leading_R0
        elif self.periodic and (found := seasons(self.varied(value), with_R0=False)) is not None:
            return math.nan if found.growth is None else found.growth * found.period
        else:
            number = reproduction_number(self.varied(value), self.time)
        if number is None:
            return math.nan
        return 0.0 if abs(number - 1) < _ROUNDING else min(number, _LARGEST_R0) - 1
