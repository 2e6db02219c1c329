"""Keeps the meshes of regions, so that a case with `region =` meshes it only once."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from fem_epi import __version__
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.options import Options
from fem_epi.domain.regions.sidecars import sidecars
from fem_epi.domain.vtu import read_stored_mesh, write_mesh
from fem_epi.files import cache_folder, prune_cache, require_file, write_atomically

ALGORITHM = 5  # raise it with any change to the meshes or to how they are stored here


def cached_region_mesh(path: Path, options: Options) -> Mesh:
    """What `build_mesh` gives. A cache that is damaged or cannot be written only costs time."""
    key = _key(path, options)
    with suppress(OSError, ValueError, LookupError, TypeError):
        return _load(cache_folder("regions") / key)

    from fem_epi.domain.regions.meshing import build_mesh  # its libraries are slow to import

    mesh = build_mesh(path, options)
    with suppress(OSError, ValueError):
        if _key(path, options) == key:  # no input was edited meanwhile
            _store(mesh, cache_folder("regions") / key)
            prune_cache(cache_folder("regions"), "*")
    return mesh


def _key(outline: Path, options: Options) -> str:
    contents = []
    for path in (outline, *options.files):
        require_file(path)
        contents.append([(file.suffix.lower(), _digest(file)) for file in (path, *sidecars(path))])
    # Warnings name the files of counts, so their paths are part of the key.
    described = json.dumps([ALGORITHM, __version__, contents, asdict(options)], default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:32]


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _load(entry: Path) -> Mesh:
    notes = json.loads(entry.with_suffix(".json").read_bytes())
    if notes["digest"] != _digest(entry.with_suffix(".vtu")):
        raise ValueError("the cached mesh has changed")
    mesh = read_stored_mesh(entry.with_suffix(".vtu"))
    return replace(mesh, repairs=tuple(notes["repairs"]))


def _store(mesh: Mesh, entry: Path) -> None:
    write_mesh(mesh, entry.with_suffix(".vtu"))
    notes = {"digest": _digest(entry.with_suffix(".vtu")), "repairs": mesh.repairs}
    write_atomically(entry.with_suffix(".json"), json.dumps(notes).encode())
