"""The case that a stored run was made from, and how today's case.toml differs from it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_epi.case.building import build_case, resolved
from fem_epi.case.case import Case
from fem_epi.case.terms import sections
from fem_epi.errors import InputError
from fem_epi.model.expressions import parse_number, words_in
from fem_epi.model.loading import build_model
from fem_epi.model.lyapunov import formula_words
from fem_epi.output.fingerprint import fingerprint, require_unchanged
from fem_epi.output.result import Result, site_state
from fem_epi.output.sums import stored_groups
from fem_epi.presentation.notation import GIVEN_IN_PYTHON, written
from fem_epi.strict_json import plain


class Difference(NamedTuple):
    key: str
    stored: str
    today: str


def stored_case(result: Result, folder: Path = Path()) -> Case:
    """The mesh and the start are read from the first step. Only tables come from the case's `folder`."""
    stored = result.summary["case"]
    model = build_model(stored["model"], "stored")
    document = {key: stored[key] for key in (*sections(), "couplings") if key in stored}
    words = {*model.parameters, *formula_words(model), *_words([stored["model"].get("define"), document])}
    words |= _words([list(drivers) for drivers in document.get("cross_diffusion", {}).values()])
    document["parameters"] = _needed(stored.get("parameters", {}), words)
    for key, value in leaves(document):
        if GIVEN_IN_PYTHON in str(value):
            kind = "a form" if key.startswith("forms.") else "an array"
            raise InputError(
                f"{key} was {kind} given in Python, which the output folder does not keep. "
                "Call fem_epi.stability(case) in the script that made it."
            )
    start = result.state(0)
    document["initial"] = dict(zip(model.compartments, start.T if result.mesh else start[0], strict=True))
    case = build_case(document | {key: stored[key] for key in ("title", "time")}, folder, result.mesh, model)
    for key in _changed_tables(result, case):
        raise InputError(f"the table of {key} has changed since the run. Put it back, or run the case again.")
    # The start by site keeps each side of a border.
    return replace(case, start=site_state(result, 0), groups=stored_groups(stored))


def _changed_tables(result: Result, case: Case) -> Iterator[str]:
    before = result.summary["checkpoint"]["fingerprint"]
    for item, contents in fingerprint(case).items():
        if (key := item.partition("the table of ")[2]) and item in before:
            try:
                require_unchanged({item: before[item]}, {item: contents})
            except InputError:
                yield key


def _needed(parameters: Mapping[str, Any], words: set[str]) -> dict[str, Any]:
    """Those that only shaped the start would now be refused as unused."""
    while more := _words([entry for name, entry in parameters.items() if name in words]) - words:
        words = words | more
    return {name: entry for name, entry in parameters.items() if name in words}


def _words(entry: Any) -> set[str]:
    if isinstance(entry, Mapping | list):
        return set().union(*map(_words, entry.values() if isinstance(entry, Mapping) else entry))
    return set(words_in(entry))


def differences(result: Result, today: Case) -> list[Difference]:
    """Returns how today's case differs from the run's: as typed, or else in what that stands for."""
    before, now = result.summary["case"], plain(resolved(today))
    if before.get("title") == "custom" and "title" not in today.document:  # as older runs stored no title
        now["title"] = "custom"
    if found := _changed(_as_typed(before), _as_typed(now)) or _changed(before, now):
        return found
    # The words are the same, but the files that they name may not be.
    if not all(map(_alike, _arrays(result.mesh, today), _arrays(today.mesh, today))):
        return [
            Difference(
                "domain", "the mesh as it was", "another: its file, or how fem_epi meshes it, has changed"
            )
        ]
    if not _alike(result.state(0), today.initial):
        cause = "another: a table, a field of the mesh, or how fem_epi spreads a start, has changed"
        return [Difference("initial", "the start as it was", cause)]
    return [
        Difference(key, "the table as it was", "it has changed") for key in _changed_tables(result, today)
    ]


def _as_typed(case: Mapping[str, Any]) -> dict[str, Any]:
    return {**case.get("typed", case), **{key: case.get(key) for key in ("format", "title", "time")}}


def _changed(stored: Mapping[str, Any], today: Mapping[str, Any]) -> list[Difference]:
    before, now = dict(leaves(stored)), dict(leaves(today))
    return [
        Difference(key, written(before.get(key)), written(now.get(key)))
        for key in before | now
        if _meaning(before.get(key)) != _meaning(now.get(key))
    ]


def _arrays(mesh: Any, case: Case) -> list[Any]:
    """The geometry, and the fields that the case's mesh has and that no parameter hides."""
    if mesh is None or case.mesh is None:
        return []
    hidden = {*case.tables.get("parameters", {}), *case.compartments}
    fields = mesh.cell_fields | mesh.point_fields
    names = sorted((case.mesh.cell_fields.keys() | case.mesh.point_fields.keys()) - hidden)
    return [mesh.points, mesh.cells, *(fields.get(name, ()) for name in names)]


def _alike(first: Any, second: Any) -> bool:
    if np.shape(first) != np.shape(second):
        return False
    slack = 1e-9 * np.abs(np.nan_to_num(first)).max(axis=0)
    return bool(np.isclose(first, second, rtol=0, atol=slack, equal_nan=True).all())


def leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is not a table, under its dotted key."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _meaning(entry: Any) -> Any:
    if isinstance(entry, list):
        return list(map(_meaning, entry))
    try:
        return parse_number(entry, "")
    except InputError:
        return "".join(entry.split()) if isinstance(entry, str) else entry
