"""Fields that jump at the borders of districts, in a mesh and in its files.

A field on the nodes holds only the mean of a border's sides. The sides themselves are kept beside it: as the
field "NAME by cell" on the cells, or in `Mesh.border_values`. Either counts only while the nodes still hold
its mean, so a field that was edited on the nodes is taken as edited.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh, cells_to_nodes

BY_CELL = " by cell"
_ROUNDING = 1e-6  # another program may have saved the mesh in single precision


class Fields(NamedTuple):
    """Named arrays on the nodes, on the cells, and on the sites that lie on borders."""

    on_nodes: Mapping[str, Floats]
    on_cells: Mapping[str, Floats] = {}
    on_borders: Mapping[str, Floats] = {}


def from_sites(mesh: Mesh, arrays: Mapping[str, Floats]) -> Fields:
    """Arrays by site in the form that a file holds."""
    sites = mesh.sites
    arrays = {name: np.broadcast_to(values, len(sites)) for name, values in arrays.items()}
    means = {name: sites.on_nodes(values) for name, values in arrays.items()}
    if sites.are_nodes:
        return Fields(means)
    if sites.mixed:
        return Fields(means, {name + BY_CELL: sites.on_cells(values) for name, values in arrays.items()})
    return Fields(means, {}, {name: values[sites.on_borders] for name, values in arrays.items()})


def with_fields(mesh: Mesh, fields: Fields) -> Mesh:
    """`mesh` with `fields` added, in place of any namesakes."""
    return replace(
        mesh,
        point_fields={**mesh.point_fields, **fields.on_nodes},
        cell_fields={**mesh.cell_fields, **fields.on_cells},
        border_values={**mesh.border_values, **fields.on_borders},
    )


def without_fields(mesh: Mesh, names: Collection[str]) -> Mesh:
    """`mesh` without the fields on its nodes that have these names, and without their sides."""
    twins = {name + BY_CELL for name in names}
    return replace(
        mesh,
        point_fields={name: values for name, values in mesh.point_fields.items() if name not in names},
        cell_fields={name: values for name, values in mesh.cell_fields.items() if name not in twins},
        border_values={name: values for name, values in mesh.border_values.items() if name not in names},
    )


def field_names(mesh: Mesh) -> list[str]:
    """The fields that a user would name: those that only hold another's sides are left out."""
    twins = {name + BY_CELL for name in mesh.point_fields}
    return [name for name in {**mesh.point_fields, **mesh.cell_fields} if name not in twins]


def on_cells(mesh: Mesh, name: str) -> Floats | None:
    """The values on the cells whose mean the nodes' field `name` is, if the mesh has them."""
    values = mesh.cell_fields.get(name + BY_CELL)
    if values is None or not _alike(mesh.point_fields[name], cells_to_nodes(mesh, values)):
        return None
    return values


def with_borders(mesh: Mesh, name: str) -> Floats | None:
    """The nodes' field `name` by site of the unmixed mesh, if `border_values` holds its sides."""
    if name not in mesh.border_values:
        return None
    sites, sides = mesh.unmixed.sites, mesh.border_values[name]
    if sides.shape != sites.on_borders.shape:
        return None
    values = sites.with_sides(mesh.point_fields[name], sides)
    return values if _alike(mesh.point_fields[name], sites.on_nodes(values)) else None


def by_site(mesh: Mesh, name: str) -> Floats:
    """The nodes' field `name` by site, with each district's own side of a border where the mesh has it."""
    if (values := with_borders(mesh, name)) is not None:
        return mesh.sites.from_cells(mesh.unmixed.sites.on_cells(values)) if mesh.mixed else values
    if (values := on_cells(mesh, name)) is not None:
        return mesh.sites.from_cells(values)
    return mesh.sites.from_nodes(mesh.point_fields[name])


def _alike(first: Floats, second: Floats) -> bool:
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0))
