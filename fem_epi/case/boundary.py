"""The [boundary] tables: inward fluxes through named parts of the boundary."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.quantities import Field, Quantity, require_mesh
from fem_epi.domain.mesh import Mesh, nodal_shares, outer_facets, simplex_measures
from fem_epi.errors import InputError, suggestion
from fem_epi.model.functions import Where
from fem_epi.model.model import Model
from fem_epi.toml_tables import as_table

ALL = "all"


def read_boundary(
    entry: Any, model: Model, mesh: Mesh | None, coefficient: Callable[[Any, str], sympy.Expr]
) -> tuple[tuple[sympy.Expr, ...], dict[str, Quantity]]:
    """Each compartment's influx as a source density, and the fields that these expressions use.

    With nodal quadrature, the boundary integral of a flux is a source at each boundary node,
    weighted by the node's share of the boundary over its share of the domain.
    """
    tables = {
        n: as_table(t, f"boundary.{n}", model.compartments) for n, t in as_table(entry, "boundary").items()
    }
    sources = dict.fromkeys(model.compartments, sympy.S.Zero)
    fields: dict[str, Quantity] = {}
    for name, table in tables.items():
        mesh = require_mesh(mesh, f"boundary.{name}")
        facets = _facets(name, mesh)
        for compartment, flux in table.items():
            key = f"boundary.{name}.{compartment}"
            others = [
                _facets(other, mesh) for other in tables if other != ALL and compartment in tables[other]
            ]
            own = _without(facets, others) if name == ALL else facets
            weight = sympy.Symbol(f"{key}.weight")
            fields[weight.name] = Field(mesh, _weights(mesh, own))
            sources[compartment] += Where(weight, weight * coefficient(flux, key), sympy.S.Zero)
    return tuple(sources.values()), fields


def _facets(name: str, mesh: Mesh) -> Indices:
    if name == ALL:
        facets = outer_facets(mesh.cells)
        if not len(facets):
            raise InputError("boundary.all: this mesh is closed and has no boundary. Remove the table.")
        return facets
    if name not in mesh.boundaries:
        raise InputError(
            f"boundary.{name}: the mesh has no such boundary. {suggestion(name, [*mesh.boundaries, ALL])}"
        )
    return mesh.boundaries[name]


def _without(facets: Indices, others: list[Indices]) -> Indices:
    taken = {tuple(sorted(facet)) for group in others for facet in group.tolist()}
    return facets[[tuple(facet) not in taken for facet in facets.tolist()]]


def _weights(mesh: Mesh, facets: Indices) -> Floats:
    shares = nodal_shares(facets, simplex_measures(mesh.points, facets), len(mesh.points))
    return np.divide(shares, mesh.node_measures)
