"""The one Mesh type: linear simplices in space, with named parts and fields."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Indices


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Segments, triangles or tetrahedra. Every node is used and every cell has a positive size.

    Attributes:
        points: (nodes, 3) coordinates; km on a geographic mesh.
        cells: (cells, dimension + 1) node numbers.
        regions: cell numbers by name. Regions may overlap and need not cover the mesh.
        boundaries: (facets, dimension) node numbers by name.
        point_fields, cell_fields: one number per node or per cell, by name.
        crs: the PROJ definition of a geographic mesh's plane, in km.
        repairs: what was mended on reading, a sentence each.
        warnings: what the user should look at, a sentence each.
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
        first, others = np.repeat(self.cells[:, 0], self.dimension), self.cells[:, 1:].ravel()
        links = sparse.coo_array((np.ones(len(first), bool), (first, others)), (len(self.points),) * 2)
        return connected_components(links, directed=False)[1]


def simplex_measures(points: Floats, simplices: Indices) -> Floats:
    """The size of each point (1), segment, triangle or tetrahedron."""
    edges = [points[corner] - points[simplices[:, 0]] for corner in simplices.T[1:]]
    if not edges:
        return np.ones(len(simplices))
    if len(edges) == 3:
        return np.abs(np.einsum("ij,ij->i", np.cross(edges[0], edges[1]), edges[2])) / 6
    spanned = edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1])
    return np.linalg.norm(spanned, axis=1) / math.factorial(len(edges))


def nodal_shares(simplices: Indices, amounts: Floats, nodes: int) -> Floats:
    """Share each simplex's amount equally among its corners."""
    corners = simplices.shape[1]
    return np.bincount(simplices.ravel(), np.repeat(amounts / corners, corners), nodes).astype(float)


def cells_to_nodes(mesh: Mesh, values: Floats) -> Floats:
    """The nodal field with the same integral as a field that is constant on each cell."""
    return nodal_shares(mesh.cells, values * mesh.cell_measures, len(mesh.points)) / mesh.node_measures


def outer_facets(cells: Indices) -> Indices:
    """The facets that belong to one cell only, each with its nodes in rising order."""
    corners = cells.shape[1]
    facets = np.sort(cells, axis=1)[:, list(combinations(range(corners), corners - 1))]
    facets = facets.reshape(-1, corners - 1)
    facets = facets[np.lexsort(facets.T)]
    differs = np.concatenate([[True], (facets[1:] != facets[:-1]).any(axis=1), [True]])
    return facets[differs[:-1] & differs[1:]]
