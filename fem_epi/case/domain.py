"""The [domain] table: which mesh a case runs on."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_epi.case.timeline import positive
from fem_epi.domain import shapes
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.refine import refine
from fem_epi.domain.regions.options import REGION_KEYS, read_options
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import parse_number
from fem_epi.toml_tables import Table, as_count, as_list, as_table, as_text, required, shown

# Each kind of domain, with the keys that go with it.
KINDS: dict[str, tuple[str, ...]] = {
    "mesh": ("weld",),
    "interval": ("cells",),
    "rectangle": ("cells",),
    "box": ("cells",),
    "region": REGION_KEYS,
}
SHARED_KEYS = ("refine", "mixed_by_region")
_KEYS = tuple(dict.fromkeys([*KINDS, *SHARED_KEYS, *(key for keys in KINDS.values() for key in keys)]))


def read_domain(entry: Any, folder: Path) -> Mesh:
    table = as_table(entry, "domain", _KEYS)
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        raise InputError(
            f"domain: give exactly one of {', '.join(KINDS)}; found {' and '.join(kinds) or 'none'}. "
            "Leave the table out for a well-mixed model."
        )
    (kind,) = kinds
    for key in table.keys() - {kind, *SHARED_KEYS, *KINDS[kind]}:
        raise InputError(f"domain.{key}: does not go with domain.{kind}. Remove it.")
    refinements = as_count(table.get("refine", 0), "domain.refine", least=0)
    mesh = {"mesh": _file, "region": _region}.get(kind, _shape)(kind, table, folder)
    with located("domain.refine"):
        return refine(mesh, refinements) if refinements else mesh


def with_mixing(mesh: Mesh, entry: Any) -> Mesh:
    """`mesh` with its regions well mixed or not, as the [domain] table says."""
    mixed = _switch(entry, "mixed_by_region", False) if isinstance(entry, Mapping) else mesh.mixed
    if mixed and not mesh.regions:
        raise InputError(
            "domain.mixed_by_region: the mesh has no named regions. Use one that has, as `name_field` gives, "
            "or leave out [domain] for one well-mixed population."
        )
    return mesh if mixed == mesh.mixed else replace(mesh, mixed=mixed)


def _switch(table: Table, key: str, default: bool) -> bool:
    if not isinstance(value := table.get(key, default), bool):
        raise InputError(f"domain.{key}: expected true or false, found {shown(value)}.")
    return value


def _file(kind: str, table: Table, folder: Path) -> Mesh:
    from fem_epi.domain.reading import as_mesh, read_mesh

    source, weld = table[kind], _switch(table, "weld", True)
    if isinstance(source, str | os.PathLike | int | float | list | dict):
        path = as_path(source, "domain.mesh", folder)
        with located("domain.mesh"):
            return read_mesh(path, weld=weld)
    with located("domain.mesh"):
        return as_mesh(source)


def _region(kind: str, table: Table, folder: Path) -> Mesh:
    from fem_epi.domain.regions.cache import cached_region_mesh

    options = {key: table[key] for key in REGION_KEYS if key in table}
    options["size"] = positive(required(table, "size", "domain", "2  # km"), "domain.size")
    if "smoothing" in table:
        options["smoothing"] = positive(table["smoothing"], "domain.smoothing")
    path = as_path(table[kind], "domain.region", folder)
    with located("domain.region"):
        return cached_region_mesh(path, read_options(options, folder))


def _shape(kind: str, table: Table, folder: Path) -> Mesh:
    key, axes = f"domain.{kind}", {"interval": 1, "rectangle": 2, "box": 3}[kind]
    cells = required(table, "cells", "domain", "200" if axes == 1 else str([20] * axes))
    typed = as_list(cells, "domain.cells", axes) if hasattr(cells, "__len__") else [cells] * axes
    counts = [as_count(count, "domain.cells", least=1) for count in typed]
    corners = [[end] if axes == 1 else as_list(end, key, axes) for end in as_list(table[kind], key, 2)]
    low, high = ([parse_number(value, key) for value in corner] for corner in corners)
    with located(f"{key} with domain.cells"):
        if axes == 1:
            return shapes.interval((low[0], high[0]), counts[0])
        return (shapes.rectangle if axes == 2 else shapes.box)((low, high), counts)


def as_path(value: Any, key: str, folder: Path) -> Path:
    return folder / (value if isinstance(value, os.PathLike) else as_text(value, key))
