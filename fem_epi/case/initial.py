"""The [initial] table: densities from formulas, seeds around a point, or head counts by region."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.domain import as_path
from fem_epi.case.entries import read_quantity
from fem_epi.case.parameters import Parameters, mesh_quantities, place
from fem_epi.case.quantities import Quantity, Sources, district_names, formulas, require_mesh
from fem_epi.case.timeline import positive
from fem_epi.domain.counts import mesh_places, spread_counts
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located, suggestion
from fem_epi.model.expressions import RANDOM, evaluation_order, names_in, parse_number
from fem_epi.model.model import Model
from fem_epi.model.program import Value
from fem_epi.tables.counts import district_counts
from fem_epi.tables.places import PLACE_KEYS, join, place_options
from fem_epi.tables.spelling import formula_name
from fem_epi.tables.table import TABLE_KEYS, read_table, table_options
from fem_epi.toml_tables import Table, as_list, as_table, as_text, required

_SEED_KEYS = ("total", "at", "radius", "region")
_TABLE_KEYS = ("table", "column", "like", *PLACE_KEYS, *TABLE_KEYS)


def initial_quantities(
    table: Table, model: Model, mesh: Mesh | None, sources: Sources | None = None
) -> dict[str, Quantity]:
    """Each entry as a quantity, under a label such as I or I[2]; for a seed, its total."""
    found = {}
    for label, entry in (item for name in table for item in _summands(name, table[name]).items()):
        key = f"initial.{label}"
        if isinstance(entry, Mapping):
            as_table(entry, key, (*_SEED_KEYS, *_TABLE_KEYS, "regions", "default"))
        if _has_any(entry, _SEED_KEYS):
            total = required(as_table(entry, key, _SEED_KEYS), "total", key, "20")
            found[label] = read_quantity(total, f"{key}.total", model.parse, mesh, sources)
        elif not _has_any(entry, _TABLE_KEYS):
            found[label] = read_quantity(entry, key, model.parse, mesh, sources)
    return found


def initial_state(
    table: Table, quantities: Mapping[str, Quantity], model: Model, parameters: Parameters, folder: Path
) -> tuple[Floats, list[str]]:
    """The (sites, compartments) densities, and warnings. An entry may use other compartments' starts."""
    mesh, start = parameters.mesh, _Start(parameters, folder)
    summands = {name: _summands(name, entry) for name, entry in table.items()}
    needs: dict[str, Collection[str]] = {
        name: names_in(*(f for label in labels if label in quantities for f in formulas(quantities[label])))
        for name, labels in summands.items()
    }
    state: dict[str, Value] = dict.fromkeys(model.compartments, 0.0)
    # In S = "S", the second is the mesh's field, as when the mesh is a step of an earlier run.
    stored = {name: field for name, field in mesh_quantities(mesh).items() if name in needs.get(name, ())}
    needs |= {name: set(needs[name]) - {name} for name in stored}
    for name in evaluation_order(needs, "initial"):
        if name in stored:
            state[name] = stored[name].evaluate({}, False)
        state[name] = sum(
            start.density(entry, f"initial.{label}", quantities.get(label), state)
            for label, entry in summands[name].items()
        )
    sites = 1 if mesh is None else len(mesh.sites)
    return np.column_stack([np.broadcast_to(value, sites) for value in state.values()]), start.warnings


def _summands(name: str, entry: Any) -> dict[str, Any]:
    """The entry under its name or, of a list, each item under its number."""
    if not isinstance(entry, list | tuple):
        return {name: entry}
    if not entry or not all(isinstance(item, Mapping | str) for item in entry):
        raise InputError(
            f"initial.{name}: a list holds seeds to be summed, as in [{{ total = 20, at = [1, 2], radius = 3 "
            '}, { total = 5, region = "North" }]. For a value at each node, give a field or a NumPy array.'
        )
    return {f"{name}[{number}]": item for number, item in enumerate(entry, start=1)}


class _Start:
    """Turns entries into densities, and gathers warnings."""

    def __init__(self, parameters: Parameters, folder: Path) -> None:
        self.parameters, self.folder = parameters, folder
        self.warnings: list[str] = []

    def density(self, entry: Any, key: str, quantity: Quantity | None, state: Mapping[str, Value]) -> Value:
        """`state` holds the starts that are known so far."""
        if quantity is None:
            return self._from_table(entry, key)
        value = _valid(self._evaluated(quantity, state), key, self.parameters.mesh)
        return self._seed(entry, value, key) if _has_any(entry, _SEED_KEYS) else value

    def _evaluated(self, quantity: Quantity, state: Mapping[str, Value]) -> Value:
        parameters, names = self.parameters, names_in(*formulas(quantity))
        state = {**state, **{name: draw(name, parameters.mesh) for name in names if name.startswith(RANDOM)}}
        if parameters.mesh is None or not parameters.needs_means(names):
            return quantity.evaluate({**parameters.at(0.0, names), **state}, False)
        sites = parameters.mesh.sites
        on_cells = {name: sites.on_cells(np.broadcast_to(u, len(sites))) for name, u in state.items()}
        return parameters.district_means(quantity.evaluate(parameters.at(0.0, names, True) | on_cells, True))

    def _seed(self, entry: Table, total: Value, key: str) -> Value:
        if np.ndim(total):
            raise InputError(f"{key}.total: varies in space. Give one number, the head count.")
        if self.parameters.mesh is None and entry.keys() == {"total"}:
            return total
        mesh = require_mesh(self.parameters.mesh, key)
        if "region" in entry:
            typed = as_table(entry, key, ("total", "region"))["region"]
            name = str(typed) if type(typed) is int else as_text(typed, f"{key}.region")
            (district,) = district_names([name], mesh, f"{key}.region")
            return self._spread(mesh, {district: float(total)}, None, key)
        shape: Floats = np.ones(len(mesh.sites))
        if entry.keys() != {"total"}:
            shape = _bump(entry, key, mesh.unmixed, self.warnings)
            shape = mesh.sites.from_cells(mesh.unmixed.sites.on_cells(shape)) if mesh.mixed else shape
        return total * shape / (mesh.sites.measures @ shape)

    def _from_table(self, entry: Table, key: str) -> Floats:
        mesh = require_mesh(self.parameters.mesh, key)
        typed = required(as_table(entry, key, _TABLE_KEYS), "table", key, '"cases.csv"')
        path = as_path(typed, f"{key}.table", self.folder)
        column = as_text(required(entry, "column", key, '"infected"'), f"{key}.column")
        options, columns = table_options(entry, key), place_options(entry, key)
        like = _like(entry["like"], f"{key}.like", self.parameters) if "like" in entry else None
        with located(key):
            places = mesh_places(mesh)
            table = read_table(path, [column], names=places.names, **options)
            counts = district_counts(join(table, places, besides=[table.position(column)], **columns), column)
            self.warnings.extend(f"{key}: {note}" for note in table.warnings)
            return self._spread(mesh, counts, like, key)

    def _spread(self, mesh: Mesh, counts: dict[str, float], like: Floats | None, key: str) -> Floats:
        for name, host in mesh_places(mesh).dropped.items():
            if count := counts.pop(name, 0):
                counts[host] = counts.get(host, 0) + count
                self.warnings.append(
                    f"{key}: {name} is too small for the mesh, so its {count:g} count in {host}."
                )
        return spread_counts(mesh, counts, like)


def draw(name: str, mesh: Mesh | None) -> Value:
    """Returns random(seed) by site: uniform on [0, 1) at each node, or in each well-mixed district."""
    if mesh is not None and name in mesh.point_fields:  # carried over from a coarser mesh
        return mesh.sites.from_nodes(mesh.point_fields[name])
    count = 1 if mesh is None else len(mesh.sites if mesh.mixed else mesh.points)
    # NumPy promises the same raw stream in every version, but not the same `Generator.random`.
    values = (np.random.PCG64(int(name[len(RANDOM) : -1])).random_raw(count) >> np.uint64(11)) / 2.0**53
    return float(values[0]) if mesh is None else values if mesh.mixed else mesh.sites.from_nodes(values)


def _has_any(entry: Any, keys: tuple[str, ...]) -> bool:
    return isinstance(entry, Mapping) and any(key in entry for key in keys)


def _valid(value: Value, key: str, mesh: Mesh | None) -> Value:
    values = np.atleast_1d(value)
    if not np.isfinite(values).all():
        where = place(mesh, int(np.argmin(np.isfinite(values)))) if np.ndim(value) else ""
        raise InputError(f"{key}: NaN or infinite{where}. Check its denominators, roots and logarithms.")
    if values.min() < -1e-14 * values.max() or values.max() < 0:  # sin(pi) is not quite 0
        where = place(mesh, int(np.argmin(values))) if np.ndim(value) else ""
        raise InputError(
            f"{key}: negative ({values.min():.6g}){where}, which no density can be. "
            "Change it, or cut it off with max(..., 0)."
        )
    return np.maximum(value, 0.0)


def _bump(entry: Table, key: str, mesh: Mesh, warnings: list[str]) -> Floats:
    """A shape by site that is smooth, and exactly zero beyond the radius."""
    centre = _centre(required(entry, "at", key, "[9.70, 45.16]"), f"{key}.at", mesh)
    radius = positive(required(entry, "radius", key, "3"), f"{key}.radius")
    sites = mesh.sites
    distance = np.linalg.norm(sites.points - centre, axis=1)
    nearest = int(np.argmin(distance))
    if distance[nearest] < radius:
        return (1 - (np.minimum(distance, radius) / radius) ** 2) ** 2
    around = mesh.cells == sites.nodes[nearest]
    rays = mesh.points[mesh.cells[around.any(axis=1)]] - sites.points[nearest]
    spacing = np.linalg.norm(rays, axis=-1).max()
    if distance[nearest] > spacing:
        order = "Give longitude first, then latitude." if mesh.crs else "Give a point inside it."
        raise InputError(
            f"{key}.at: lies outside the mesh, {distance[nearest]:.4g} from its nearest node. {order}"
        )
    warnings.append(f"{key}: no node lies within the radius, so the whole seed is put on the nearest node.")
    # On a border it goes to the side where the point is: that cell reaches it with no negative weight.
    weights = np.linalg.pinv(rays.mT) @ (centre - sites.points[nearest])
    misses = np.linalg.norm(
        np.einsum("kc,kcx->kx", weights.clip(0), rays) + sites.points[nearest] - centre, axis=1
    )
    return 1.0 * (np.arange(len(sites)) == sites.cells[around][np.argmin(misses)])


def _centre(entry: Any, key: str, mesh: Mesh) -> Floats:
    point = [parse_number(value, key) for value in (as_list(entry, key) if np.iterable(entry) else [entry])]
    if mesh.crs:
        from fem_epi.domain.regions.projection import project

        if len(point) != 2 or abs(point[0]) > 360 or abs(point[1]) > 90:
            raise InputError(f"{key}: on a geographic mesh, give [longitude, latitude] in degrees.")
        with located(key):
            point = list(project(mesh.crs, point[0], point[1]))
    extent = np.ptp(mesh.points, axis=0)
    axes = int(np.flatnonzero(extent > 1e-9 * extent.max()).max()) + 1
    if not axes <= len(point) <= 3:
        raise InputError(f"{key}: has {len(point)} coordinates, but this mesh needs {axes}.")
    return np.concatenate([point, mesh.points[0, len(point) :]])


def _like(typed: Any, key: str, parameters: Parameters) -> Floats:
    name = as_text(typed, key)
    name = name if name in parameters.spatial else formula_name(name)
    if name not in parameters.spatial:
        raise InputError(f"{key}: '{name}' is not a field. {suggestion(name, sorted(parameters.spatial))}")
    return np.asarray(_valid(parameters.at(0.0, [name])[name], key, parameters.mesh))
