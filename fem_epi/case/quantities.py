"""The forms a coefficient can take: a formula, steps in time, values by region, or an array."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh, cells_to_nodes
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import TIME, parse_number
from fem_epi.model.program import Program, Value
from fem_epi.tables.spelling import Names
from fem_epi.toml_tables import Table, as_list, as_table, required

Parse = Callable[[Any, str], sympy.Expr]


@dataclass(frozen=True, eq=False)
class Formula:
    expression: sympy.Expr

    @cached_property
    def _program(self) -> Program:
        return Program([self.expression], guarded=False)

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        return self._program(values)[0]


@dataclass(frozen=True, eq=False)
class Steps:
    times: tuple[float, ...]
    parts: tuple["Quantity", ...]

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        current = np.searchsorted(self.times, values[TIME], side="right") - 1
        if np.ndim(current) == 0:
            return self.parts[current].evaluate(values, on_cells)
        result = np.empty(np.shape(current))
        for index, part in enumerate(self.parts):
            np.copyto(result, part.evaluate(values, on_cells), where=current == index)
        return result


@dataclass(frozen=True, eq=False)
class ByRegion:
    """`owner` gives each cell's part. A node on a border takes the mean over its share of each side."""

    mesh: Mesh
    owner: Indices
    parts: tuple["Quantity", ...]

    @cached_property
    def _at_corners(self) -> list[tuple[Indices, Floats]]:
        shares = (cells_to_nodes(self.mesh, 1.0 * (self.owner == part)) for part in range(len(self.parts)))
        return [(np.flatnonzero(share), share[share > 0]) for share in shares]

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        result = np.zeros(len(self.mesh.cells if on_cells else self.mesh.points))
        for index, part in enumerate(self.parts):
            where, share = (self.owner == index, 1.0) if on_cells else self._at_corners[index]
            result[where] += share * np.broadcast_to(part.evaluate(values, on_cells), result.shape)[where]
        return result


@dataclass(frozen=True, eq=False)
class Field:
    """One value for each node, or for each cell."""

    mesh: Mesh
    data: Floats
    per_cell: bool = False

    def evaluate(self, values: Mapping[str, Value], on_cells: bool) -> Value:
        if on_cells == self.per_cell:
            return self.data
        return self.data[self.mesh.cells].mean(axis=1) if on_cells else cells_to_nodes(self.mesh, self.data)


Quantity = Formula | Steps | ByRegion | Field


def walk(quantity: Quantity) -> Iterator[Quantity]:
    yield quantity
    for part in getattr(quantity, "parts", ()):
        yield from walk(part)


def formulas(quantity: Quantity) -> list[sympy.Expr]:
    return [part.expression for part in walk(quantity) if isinstance(part, Formula)]


def read_quantity(entry: Any, key: str, parse: Parse, mesh: Mesh | None) -> Quantity:
    if isinstance(entry, np.ndarray) and entry.ndim:
        return _field(entry, key, mesh)
    if not isinstance(entry, Mapping):
        return Formula(parse(entry, key))
    if key.count(".") > 20:
        raise InputError(f"{key}: tables are nested too deep. Name the inner ones as parameters.")
    as_table(entry, key, ("times", "values", "regions", "default"))
    if "times" in entry or "values" in entry:
        return _steps(as_table(entry, key, ("times", "values")), key, parse, mesh)
    return _by_region(entry, key, parse, mesh)


def _field(array: Any, key: str, mesh: Mesh | None) -> Field:
    mesh = require_mesh(mesh, key)
    if array.shape not in ((len(mesh.points),), (len(mesh.cells),)) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{key}: an array needs one number for each of the {len(mesh.points)} nodes or "
            f"{len(mesh.cells)} cells, but has shape {array.shape}."
        )
    return Field(mesh, np.array(array, float), per_cell=len(array) != len(mesh.points))


def _steps(entry: Table, key: str, parse: Parse, mesh: Mesh | None) -> Steps:
    typed = as_list(required(entry, "times", key, "[0, 30]"), f"{key}.times")
    times = tuple(parse_number(time, f"{key}.times") for time in typed)
    if not times or times[0] > 0 or any(later <= earlier for earlier, later in pairwise(times)):
        raise InputError(
            f"{key}.times: must start at 0 and rise, as in [0, 30]. Each value holds from its time."
        )
    values = as_list(required(entry, "values", key, "[0.6, 0.15]"), f"{key}.values")
    if len(values) != len(times):
        raise InputError(f"{key}: {len(times)} times but {len(values)} values. Give one value for each time.")
    return Steps(times, tuple(read_quantity(value, f"{key}.values", parse, mesh) for value in values))


def _by_region(entry: Table, key: str, parse: Parse, mesh: Mesh | None) -> ByRegion:
    mesh = require_mesh(mesh, key)
    listed = as_table(required(entry, "regions", key, "{ North = 0.2 }"), f"{key}.regions")
    owner = np.full(len(mesh.cells), len(listed))
    for index, name in enumerate(listed):
        cells = mesh.regions[region_name(name, mesh, f"{key}.regions")]
        if (taken := owner[cells].min(initial=len(listed))) < index:
            raise InputError(
                f"{key}.regions: '{list(listed)[taken]}' and '{name}' overlap. Keep one of them."
            )
        owner[cells] = index
    parts = [read_quantity(value, f"{key}.regions.{name}", parse, mesh) for name, value in listed.items()]
    if "default" in entry:
        parts.append(read_quantity(entry["default"], f"{key}.default", parse, mesh))
    elif (owner == len(listed)).any():
        raise InputError(f"{key}.default: missing, and the listed regions do not cover the mesh. Add it.")
    return ByRegion(mesh, owner, tuple(parts))


def region_name(name: str, mesh: Mesh, key: str) -> str:
    with located(key):
        if not mesh.regions:
            raise InputError(f"the mesh has no named regions, so none is '{name}'. Use a mesh that has them.")
        return name if name in mesh.regions else Names(mesh.regions).match(name)


def require_mesh(mesh: Mesh | None, key: str) -> Mesh:
    if mesh is None:
        raise InputError(
            f"{key}: needs a mesh, but the case is well mixed. Add a [domain], or give a number."
        )
    return mesh
