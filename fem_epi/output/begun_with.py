"""A resumed run keeps the mesh and the start that it began with, where this version would make others."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.case.building import resolved, vary
from fem_epi.case.case import Case
from fem_epi.domain.fields import without_fields
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.sidecars import sidecars
from fem_epi.errors import InputError
from fem_epi.output.fingerprint import changed_items, fingerprint
from fem_epi.output.stored import read_state, stored_mesh
from fem_epi.strict_json import plain

_FILE_KEYS = ("region", "table", "points", "raster")
_ROUNDING = 1e-9


def outline_digest(case: Case) -> str | None:
    """Of the files that a `region =` case is meshed from."""
    domain = case.document.get("domain", {})
    if "region" not in domain:
        return None
    paths = [case.folder / domain[key] for key in _FILE_KEYS if key in domain]
    digest = hashlib.sha256()
    for path in (each for named in paths for each in (named, *sidecars(named)) if each.is_file()):
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def as_begun(case: Case, folder: Path, summary: dict[str, Any]) -> Case:
    """What the user has changed stays changed, for the fingerprint to refuse."""
    mesh = case.mesh
    if mesh is None or not summary["outputs"] or list(summary["totals"]) != list(case.compartments):
        return case
    typed, before = plain(resolved(case)), summary["case"]
    if typed["domain"] != before.get("domain"):
        return case
    first_format = summary["checkpoint"].get("first_format", 1)
    outline = outline_digest(case)
    if outline and summary["checkpoint"].get("outline", outline) == outline:
        case = _on_stored_mesh(case, mesh, folder)
    elif first_format == 1 and "mesh" in typed["domain"]:  # version 0.1 found fewer named parts in some files
        changed = changed_items(summary["checkpoint"]["fingerprint"], fingerprint(case))
        if changed and set(changed) <= {"the mesh's regions", "the mesh's boundaries"}:
            case = _on_stored_mesh(case, mesh, folder)
    initial = typed.get("initial", {})
    if first_format < 3 and initial == before.get("initial"):
        entries = [part for each in initial.values() for part in (each if isinstance(each, list) else [each])]
        spread = any(isinstance(entry, dict) and {"table", "total"} & entry.keys() for entry in entries)
        case = _with_stored_start(case, folder, spread)
    return case


def _on_stored_mesh(case: Case, today: Mesh, folder: Path) -> Case:
    """A step also shows parameters, which are no fields of the mesh."""
    stored = stored_mesh(folder, case.compartments)
    typed = case.tables.get("parameters", {}).keys() - today.point_fields.keys()
    stored = without_fields(stored, typed)
    if _alike(today, stored):
        return case
    note = (
        "This run goes on with the mesh that it began with. The case now gives another, because fem_epi "
        "or the domain's files have changed; start again with --overwrite to use that one."
    )
    return vary(case, mesh=replace(stored, warnings=(*stored.warnings, note)))


def _alike(first: Mesh, second: Mesh) -> bool:
    def arrays(mesh: Mesh) -> list[Any]:
        groups = (mesh.regions, mesh.point_fields, mesh.cell_fields)
        names = [sorted(group) for group in (*groups, mesh.boundaries)]
        return [*names, mesh.points, mesh.cells, *(group[name] for group in groups for name in sorted(group))]

    return all(map(np.array_equal, arrays(first), arrays(second)))


def _with_stored_start(case: Case, folder: Path, spread: bool) -> Case:
    """Before format 3, a border node began with a mean of its districts' starts.

    Head counts were also `spread` otherwise within each region. Their number must then be the same.
    """
    if case.mesh is None or not case.mesh.regions:
        return case
    sites = case.mesh.sites
    try:
        stored = read_state(folder, 0, case.compartments, sites)
    except InputError:  # another mesh, which the fingerprint names
        return case
    if stored.shape != case.start.shape or np.allclose(stored, case.start, rtol=1e-13, atol=0):
        return case
    before, now = (np.delete(each, sites.on_borders, axis=0) for each in (stored, case.start))
    same_totals = np.allclose(sites.measures @ stored, sites.measures @ case.start, rtol=_ROUNDING, atol=0)
    if not (np.allclose(before, now, rtol=1e-13, atol=0) or (spread and same_totals)):
        return case
    note = (
        "This run goes on from the start that it began with. [initial] now gives another, which keeps "
        "districts apart; start again with --overwrite to use that one."
    )
    return replace(case, start=stored, warnings=(*case.warnings, note))
