"""From an entry of a case, in any form that a coefficient can take, to a quantity."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from fem_epi.case.dates import read_moment
from fem_epi.case.quantities import (
    ByRegion,
    Field,
    Formula,
    Quantity,
    Sources,
    Steps,
    district_names,
    require_mesh,
)
from fem_epi.case.tabulated import tabulated
from fem_epi.domain.counts import mesh_places
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.tables.spelling import formula_name
from fem_epi.toml_tables import Table, as_list, as_table, required

Parse = Callable[[Any, str], sympy.Expr]


def read_quantity(
    entry: Any, key: str, parse: Parse, mesh: Mesh | None, sources: Sources | None = None
) -> Quantity:
    if isinstance(entry, np.ndarray) and entry.ndim:
        return _field(entry, key, mesh)
    if isinstance(entry, str) and mesh and entry in mesh.point_fields | mesh.cell_fields:
        entry = formula_name(entry)
    if not isinstance(entry, Mapping):
        return Formula(parse(entry, key))
    if key.count(".") > 20:
        raise InputError(f"{key}: tables are nested too deep. Name the inner ones as parameters.")
    sources = sources or Sources()
    if "table" in entry or "column" in entry:
        return _from_table(entry, key, parse, mesh, sources)
    as_table(entry, key, ("times", "values", "regions", "default", "table"))
    if "times" in entry or "values" in entry:
        return _steps(as_table(entry, key, ("times", "values")), key, parse, mesh, sources)
    return _by_region(entry, key, parse, mesh, sources)


def _from_table(entry: Table, key: str, parse: Parse, mesh: Mesh | None, sources: Sources) -> Quantity:
    typed = entry.get("default")
    default = None if typed is None else read_quantity(typed, f"{key}.default", parse, mesh, sources)
    return tabulated(entry, key, mesh, sources, default)


def _field(array: Any, key: str, mesh: Mesh | None) -> Field:
    mesh = require_mesh(mesh, key)
    if array.shape not in ((len(mesh.points),), (len(mesh.cells),)) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{key}: an array needs one number for each of the {len(mesh.points)} nodes or "
            f"{len(mesh.cells)} cells, but has shape {array.shape}."
        )
    return Field(mesh, np.array(array, float), per_cell=len(array) != len(mesh.points))


def _steps(entry: Table, key: str, parse: Parse, mesh: Mesh | None, sources: Sources) -> Steps:
    typed = as_list(required(entry, "times", key, "[0, 30]"), f"{key}.times")
    times = tuple(read_moment(t, f"{key}.times", sources.calendar) for t in typed)
    if not times or times[0] > 0 or any(later <= earlier for earlier, later in pairwise(times)):
        raise InputError(
            f"{key}.times: must start at 0 or before, and rise, as in [0, 30]. Each holds from its time."
        )
    values = as_list(required(entry, "values", key, "[0.6, 0.15]"), f"{key}.values")
    if len(values) != len(times):
        raise InputError(f"{key}: {len(times)} times but {len(values)} values. Give one value for each time.")
    return Steps(
        times, tuple(read_quantity(value, f"{key}.values", parse, mesh, sources) for value in values)
    )


def _by_region(entry: Table, key: str, parse: Parse, mesh: Mesh | None, sources: Sources) -> ByRegion:
    mesh = require_mesh(mesh, key)
    typed = as_table(required(entry, "regions", key, "{ North = 0.2 }"), f"{key}.regions")
    listed = _on_mesh(typed, mesh, f"{key}.regions", sources)
    owner = np.full(len(mesh.cells), len(listed))
    for index, name in enumerate(listed):
        cells = mesh.regions[name]
        if (taken := owner[cells].min(initial=len(listed))) < index:
            raise InputError(
                f"{key}.regions: '{list(listed)[taken]}' and '{name}' overlap. Keep one of them."
            )
        owner[cells] = index
    parts = [
        read_quantity(value, f"{key}.regions.{name}", parse, mesh, sources) for name, value in listed.items()
    ]
    if "default" in entry:
        parts.append(read_quantity(entry["default"], f"{key}.default", parse, mesh, sources))
    elif (owner == len(listed)).any():
        raise InputError(f"{key}.default: missing, and the listed regions do not cover the mesh. Add it.")
    return ByRegion(mesh, owner, tuple(parts))


def _on_mesh(typed: Table, mesh: Mesh, key: str, sources: Sources) -> dict[str, Any]:
    """The entries under the mesh's own names, less those of districts that are too small to be on it."""
    listed: dict[str, Any] = {}
    for spelling, name in zip(typed, district_names(list(map(str, typed)), mesh, key), strict=True):
        if name in listed:
            raise InputError(f"{key}: '{spelling}' names {name} a second time. Keep one of them.")
        if name in mesh.regions:
            listed[name] = typed[spelling]
        else:
            host = mesh_places(mesh).dropped[name]
            sources.warnings.append(
                f"{key}: {name} is too small for the mesh, so its people have the value of {host}. "
                "A smaller size keeps it."
            )
    return listed
