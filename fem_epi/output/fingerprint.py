"""What must be the same for a run to be resumed, item by item, so that a change can be named.

Items are described by their values rather than by SymPy's printing or a hash of rounded results,
either of which could change with a library's version or the machine.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.quantities import ByRegion, Steps, formulas, walk
from fem_epi.case.sections import command_tables
from fem_epi.case.terms.forms import UserForm
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.fem.forms import assemble
from fem_epi.model.expressions import SPACE, names_in, parse
from fem_epi.model.loading import KEYS
from fem_epi.strict_json import plain
from fem_epi.tables.dates import is_date
from fem_epi.tables.spelling import formula_name

_FIRST_MODEL_KEYS = ("compartments", "infected", "define", "flows", "equations")  # as in version 0.1
_NOT_SOLVED = ("title", "source", "lyapunov")
_JUDGED_APART = ("model", "define", "domain", "initial", "time", "title", "format", "forms")
_GOLDEN = 0.6180339887498949
_FINER = "the contents of "  # items that version 0.1 did not record, and that count only where both have them


def fingerprint(case: Case) -> dict[str, Any]:
    """Describes each part of what is solved. A table or key counts unless it is known not to."""
    items = model_items(case.model.table)
    for section, table in case.tables.items():
        if section not in (*_JUDGED_APART, *command_tables()):
            items |= {f"{section}.{name}": _canonical(entry) for name, entry in table.items()}
    items |= {
        f"initial.{name}": _moments(u) for name, u in zip(case.compartments, case.initial.T, strict=True)
    }
    if case.time is not None and case.time.start is not None:
        items["time.start and time.unit"] = [case.time.start, case.time.unit]
    items |= dict(_table_items(case))
    if case.mesh is not None:
        items |= dict(_mesh_items(case, case.mesh))
    return dict(plain(items))


def model_items(table: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the items of the fingerprint that come from a [model] table."""
    return {
        f"{'' if key in _FIRST_MODEL_KEYS else _FINER}model.{key}": _canonical(table.get(key))
        for key in KEYS
        if key not in _NOT_SOLVED
    }


def changed_items(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    differing = [key for key in {**now, **before} if not _same(before.get(key), now.get(key))]
    changed = [key for key in differing if not key.startswith(_FINER)]
    changed = changed or [key for key in differing if key in before and key in now]
    if "the mesh" in changed:  # which changes all that lies on it
        changed = [key for key in changed if not key.startswith(("initial.", "the mesh's"))]
    return changed


def require_unchanged(before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if changed := changed_items(before, now):
        raise InputError(
            f"--resume: changed since this output was written: {', '.join(changed[:20])}. Undo the change "
            "(give the same --set flags), or start again with --overwrite or in another folder."
        )


def _table_items(case: Case) -> Iterator[tuple[str, Any]]:
    """What was read from tables, since the case's own text holds only their names."""
    for name, quantity in case.parameters.quantities.items():
        if isinstance(quantity, Steps | ByRegion):
            parts = list(walk(quantity))
            times = [time for part in parts if isinstance(part, Steps) for time in part.times]
            # Of a straight piece, its value at its start; the next piece's then fixes its slope.
            values = [float(formula.as_coeff_Add()[0]) for formula in formulas(quantity)]
            owners = [_checksum(part.owner) for part in parts if isinstance(part, ByRegion)]
            yield (
                f"{_FINER}the table of {name}",
                [_moments(np.array(times)), _moments(np.array(values)), owners],
            )
    for coupling in case.couplings:
        if coupling.trips is not None:
            rows, columns, shares = sparse.find(coupling.trips)
            places = rows.astype(np.int64) * coupling.trips.shape[1] + columns
            trips = [coupling.regions, [float(shares @ (1 + places * _GOLDEN % 1)), 0.0]]
            yield f"{_FINER}the table of couplings.{coupling.name}", trips


def _mesh_items(case: Case, mesh: Mesh) -> Iterator[tuple[str, Any]]:
    yield "the mesh", [_checksum(mesh.cells), *(_moments(axis) for axis in mesh.points.T)]
    if mesh.mixed:
        yield "domain.mixed_by_region", True
    elif not mesh.sites.are_nodes:
        yield f"{_FINER}[initial] on the borders", [_moments(u) for u in case.start[mesh.sites.on_borders].T]
    for kind, parts in (("regions", mesh.regions), ("boundaries", mesh.boundaries)):
        yield f"the mesh's {kind}", [[name, len(part), int(part.sum())] for name, part in parts.items()]
    members = (np.sort(part, axis=None) for part in (*mesh.regions.values(), *mesh.boundaries.values()))
    yield f"{_FINER}the mesh's regions and boundaries", [_checksum(part) for part in members]
    used = case.parameters.needed_by(names_in(*case.expressions, *case.counts.values()))
    read = {*case.parameters.needed_by([*used, *case.model.parameters])}.difference(SPACE)
    for name, values in {**mesh.cell_fields, **mesh.point_fields}.items():
        if spellings := read & {name, formula_name(name)}:
            finer = _FINER if spellings.isdisjoint(used) else ""
            yield f"{finer}the mesh's field {name}", _moments(np.nan_to_num(values))
    for term in case.terms:
        if isinstance(term, UserForm):
            yield term.key, _moments(assemble(mesh, term.form) @ _weights(len(mesh.points)))


def _checksum(numbers: Indices) -> int:
    return zlib.crc32(np.ascontiguousarray(numbers, "<i8").data)


def _moments(values: Floats) -> list[float]:
    """Sums without cancellation, which tell arrays apart but forgive rounding."""
    weights = _weights(len(values))
    return [float(np.maximum(values, 0) @ weights), float(np.maximum(-values, 0) @ weights)]


def _weights(count: int) -> Floats:
    """Between 1 and 2, and all different."""
    return 1 + np.arange(count) * _GOLDEN % 1


def _canonical(entry: Any) -> Any:
    """0.5, "1/2" and " 1 / 2" are the same; so are texts that differ only in their spaces."""
    if isinstance(entry, np.ndarray) and entry.ndim:
        return _moments(entry.astype(float))
    if isinstance(entry, Mapping):
        return {key: _canonical(value) for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [_canonical(value) for value in entry]
    try:
        if not is_date(entry) and (expression := parse(entry, "")).is_number:
            return float(expression)
    except InputError:
        pass
    return "".join(str(entry).split())


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-12 * abs(first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    return bool(first == second)
