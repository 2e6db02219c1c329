"""Keeps the meshes of regions, so that a case with `region =` meshes it only once."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_epi import __version__
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.sidecars import sidecars
from fem_epi.domain.vtu import read_stored_mesh, write_mesh
from fem_epi.files import cache_folder, require_file, write_atomically

ALGORITHM = 1  # raise it with any change to the meshes or to how they are stored here


def cached_region_mesh(
    path: Path,
    size: float,
    *,
    name_field: str | None = None,
    fields: Sequence[str] = (),
    layer: str | None = None,
    crs: str | None = None,
    table: Path | None = None,
    name_column: str | None = None,
    points: Path | None = None,
    smoothing: float | None = None,
    decimal: str | None = None,
) -> Mesh:
    """What `mesh_region` gives. A cache that is damaged or cannot be written only costs time."""
    options: dict[str, Any] = {
        "size": float(size),
        "name_field": name_field,
        "fields": list(fields),
        "layer": layer,
        "crs": crs,
        "table": table,
        "name_column": name_column,
        "points": points,
        "smoothing": smoothing,
        "decimal": decimal,
    }
    inputs = [file for file in (path, table, points) if file is not None]
    key = _key(inputs, options)
    with suppress(OSError, ValueError, LookupError, TypeError):
        return _load(cache_folder("regions") / key)

    from fem_epi.domain.regions.meshing import mesh_region  # its libraries are slow to import

    mesh = mesh_region(path, **options)
    with suppress(OSError, ValueError):
        if _key(inputs, options) == key:  # no input was edited meanwhile
            _store(mesh, cache_folder("regions") / key)
    return mesh


def _key(inputs: list[Path], options: dict[str, Any]) -> str:
    contents = []
    for path in inputs:
        require_file(path)
        contents.append([(file.suffix.lower(), _digest(file)) for file in (path, *sidecars(path))])
    # Warnings name the table and the points, so the paths of those two are part of the key.
    described = json.dumps([ALGORITHM, __version__, contents, options], default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:32]


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _load(entry: Path) -> Mesh:
    notes = json.loads(entry.with_suffix(".json").read_bytes())
    if notes["digest"] != _digest(entry.with_suffix(".vtu")):
        raise ValueError("the cached mesh has changed")
    mesh = read_stored_mesh(entry.with_suffix(".vtu"))
    return replace(mesh, repairs=tuple(notes["repairs"]), warnings=tuple(notes["warnings"]))


def _store(mesh: Mesh, entry: Path) -> None:
    write_mesh(mesh, entry.with_suffix(".vtu"))
    notes = {"digest": _digest(entry.with_suffix(".vtu")), "repairs": mesh.repairs, "warnings": mesh.warnings}
    write_atomically(entry.with_suffix(".json"), json.dumps(notes).encode())
