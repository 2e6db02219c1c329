"""The one Mesh type: linear simplices in space, with named parts and fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.facets import FacetTable
from fem_epi.domain.sites import Sites, node_pieces, zones_of

_BATCH = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Segments, triangles or tetrahedra. Every node is used and every cell has a positive size.

    Attributes:
        points: (nodes, 3) coordinates; km on a geographic mesh.
        cells: (cells, dimension + 1) node numbers.
        regions: cell numbers by name. Regions may overlap and need not cover the mesh.
        boundaries: (facets, dimension) node numbers by name.
        point_fields, cell_fields: one number per node or per cell, by name. A vector `wind` is held as
            `wind_0`, `wind_1` and `wind_2`.
        crs: the PROJ definition of a geographic mesh's plane, in km.
        repairs: what was mended on reading, a sentence each.
        warnings: what the user should look at, a sentence each.
        provenance: what `fem-epi mesh` noted when it made this mesh, as JSON. Its contents are private.

    `mixed`, `unmixed`, `sites` and `border_values` keep districts apart at their borders. They are private.
    """

    points: Floats
    cells: Indices
    regions: dict[str, Indices] = field(default_factory=dict)
    boundaries: dict[str, Indices] = field(default_factory=dict)
    point_fields: dict[str, Floats] = field(default_factory=dict)
    cell_fields: dict[str, Floats] = field(default_factory=dict)
    crs: str | None = None
    repairs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    mixed: bool = False
    border_values: dict[str, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Mesh of dimension {self.dimension}: {len(self.points)} nodes, {len(self.cells)} cells>"

    @property
    def dimension(self) -> int:
        """That of the cells: 2 for a surface in space."""
        return int(self.cells.shape[1]) - 1

    @property
    def measure(self) -> float:
        """Length, area or volume."""
        return float(self.cell_measures.sum())

    @property
    def components(self) -> int:
        """The number of connected pieces."""
        return int(self.pieces.max()) + 1

    @cached_property
    def cell_measures(self) -> Floats:
        return simplex_measures(self.points, self.cells)

    @cached_property
    def node_measures(self) -> Floats:
        """Each node's share of the measure: `node_measures @ u` integrates a nodal field."""
        return nodal_shares(self.cells, self.cell_measures, len(self.points))

    @cached_property
    def pieces(self) -> Indices:
        """The connected piece of each node, numbered from 0."""
        return node_pieces(self.cells, len(self.points))

    @cached_property
    def sites(self) -> Sites:
        zones = zones_of(self.regions.values(), len(self.cells))
        return Sites.of(self.points, self.cells, self.cell_measures, zones, self.mixed)

    @cached_property
    def _as_shares(self) -> "Mesh":
        return replace(self, mixed=False)

    @property
    def unmixed(self) -> "Mesh":
        return self._as_shares if self.mixed else self


def vector_components(mesh: Mesh, name: str) -> list[str]:
    """The fields that hold a vector: `wind_0`, `wind_1`, ... or `wind_x`, `wind_y`, ...; [] if none do."""
    fields = {*mesh.point_fields, *mesh.cell_fields}
    for endings in ("012345678", "xyz", "XYZ"):
        if components := list(takewhile(fields.__contains__, (f"{name}_{end}" for end in endings))):
            return components
    return []


def simplex_measures(points: Floats, simplices: Indices) -> Floats:
    """The size of each point (1), segment, triangle or tetrahedron."""
    if simplices.shape[1] == 1:
        return np.ones(len(simplices))
    return over_edges(points, simplices, _spanned) / math.factorial(simplices.shape[1] - 1)


def _spanned(edges: list[Floats]) -> Floats:
    if len(edges) == 3:
        return np.abs(determinants(edges))
    return np.linalg.norm(edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1]), axis=1)


def determinants(edges: list[Floats]) -> Floats:
    """Of three edges in space, or of two seen from above."""
    normals = np.cross(edges[0], edges[1])
    return np.einsum("ij,ij->i", normals, edges[2]) if len(edges) == 3 else normals[:, 2]


def over_edges(points: Floats, simplices: Indices, function: Callable[[list[Floats]], Floats]) -> Floats:
    """A function of the edges that leave each simplex's first corner, in batches that fit the cache."""
    results = np.empty(len(simplices))
    for start in range(0, len(simplices), _BATCH):
        first, *others = (points.take(corner, axis=0) for corner in simplices[start : start + _BATCH].T)
        results[start : start + _BATCH] = function([other - first for other in others])
    return results


def nodal_shares(simplices: Indices, amounts: Floats, nodes: int) -> Floats:
    """Share each simplex's amount equally among its corners."""
    corners = simplices.shape[1]
    return np.bincount(simplices.ravel(), np.repeat(amounts / corners, corners), nodes).astype(float)


def cells_to_nodes(mesh: Mesh, values: Floats) -> Floats:
    """The nodal field with the same integral as a field that is constant on each cell."""
    return nodal_shares(mesh.cells, values * mesh.cell_measures, len(mesh.points)) / mesh.node_measures


def outer_facets(cells: Indices) -> Indices:
    """The facets that belong to one cell only, each with its nodes in rising order."""
    facets = np.sort(FacetTable(cells).outer()[0], axis=1)
    return facets[np.lexsort(facets.T)]
