"""The forms a coefficient can take: a formula, steps in time, values by region, or an array."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.counts import mesh_places
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import TIME
from fem_epi.model.program import Program, Value
from fem_epi.tables.dates import Calendar
from fem_epi.tables.spelling import Names


@dataclass(frozen=True)
class Sources:
    """What entries need to read tables and dates, and the warnings that reading them gave."""

    folder: Path = Path()
    calendar: Calendar = field(default_factory=Calendar)
    end: float | None = None
    warnings: list[str] = field(default_factory=list)
    keeps_past: bool = False  # whether rows before t = 0 are needed, as by a delay's history


@dataclass(frozen=True, eq=False)
class Formula:
    expression: sympy.Expr

    @cached_property
    def _number(self) -> float | None:
        """A table has thousands of these, which need no program."""
        return self.expression.p / self.expression.q if self.expression.is_Rational else None

    @cached_property
    def _program(self) -> Program:
        return Program([self.expression], guarded=False)

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        return self._program(values)[0] if self._number is None else self._number


@dataclass(frozen=True, eq=False)
class Steps:
    """Each part holds from its time on, and the first before its time too."""

    times: tuple[float, ...]
    parts: tuple["Quantity", ...]

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        if isinstance(t := values[TIME], float) or np.ndim(t) == 0:
            return self.parts[bisect_right(self.times, t, lo=1) - 1].evaluate(values, on_cells)
        current = np.searchsorted(self.times[1:], t, side="right")
        result = np.empty(np.shape(current))
        for index in np.unique(current):
            np.copyto(result, self.parts[index].evaluate(values, on_cells), where=current == index)
        return result


@dataclass(frozen=True, eq=False)
class ByRegion:
    """`owner` gives each cell's part. All the cells of a site have the same."""

    mesh: Mesh
    owner: Indices
    parts: tuple["Quantity", ...]

    @cached_property
    def site_owner(self) -> Indices:
        owner = np.empty(len(self.mesh.sites), np.int64)
        owner[self.mesh.sites.cells] = self.owner[:, None]
        return owner

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        found = [part.evaluate(values, on_cells) for part in self.parts]
        fields = {
            i: value for i, value in enumerate(found) if not isinstance(value, float) and np.ndim(value)
        }
        owner = self.owner if on_cells else self.site_owner
        result = np.array([0.0 if index in fields else value for index, value in enumerate(found)])[owner]
        for index, value in fields.items():
            np.copyto(result, value, where=owner == index)
        return result


@dataclass(frozen=True, eq=False)
class Field:
    """One value for each node, for each cell, or for each site."""

    mesh: Mesh
    data: Floats
    per_cell: bool = False
    per_site: bool = False

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        sites = self.mesh.sites
        if self.per_cell:
            return self.data if on_cells else sites.from_cells(self.data)
        if self.per_site:
            return sites.on_cells(self.data) if on_cells else self.data
        return self.data[self.mesh.cells].mean(axis=1) if on_cells else sites.from_nodes(self.data)


Quantity = Formula | Steps | ByRegion | Field


def walk(quantity: Quantity) -> Iterator[Quantity]:
    yield quantity
    for part in getattr(quantity, "parts", ()):
        yield from walk(part)


def formulas(quantity: Quantity) -> list[sympy.Expr]:
    return [part.expression for part in walk(quantity) if isinstance(part, Formula)]


def district_names(spellings: list[str], mesh: Mesh, key: str) -> list[str]:
    """The district that each name or code stands for. It may be one that was too small for the mesh."""
    if all(each in mesh.regions for each in spellings):
        return spellings
    with located(key):
        if not mesh.regions:
            raise InputError(
                f"the mesh has no named regions, so none is '{spellings[0]}'. Use a mesh that has them."
            )
        places = mesh_places(mesh)
        kept = set(places.districts)
        names, codes = Names(places.districts), Names(c for c, name in places.codes.items() if name in kept)
        return [
            places.codes[codes.match(each, "code")]
            if codes.candidates(each) and not names.candidates(each)
            else names.match(each)
            for each in spellings
        ]


def require_mesh(mesh: Mesh | None, key: str) -> Mesh:
    if mesh is None:
        raise InputError(
            f"{key}: needs a mesh, but the case is well mixed. Add a [domain], or give a number."
        )
    return mesh
