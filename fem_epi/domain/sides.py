"""The cells on either side of some facets, for what crosses a boundary or a border."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.mesh import Mesh, simplex_measures


@dataclass(frozen=True, eq=False)
class Sides:
    """An entry for each pair of a facet and a cell that has it, sorted by facet.

    Attributes:
        facets: the facet's nodes.
        numbers: its place among the facets that were asked about.
        cells: the cell's number.
    """

    mesh: Mesh
    facets: Indices
    numbers: Indices
    cells: Indices

    @classmethod
    def of(cls, mesh: Mesh, facets: Indices) -> "Sides":
        """Finds the cells that have each of `facets`."""
        near = np.flatnonzero(np.isin(mesh.cells, facets).sum(axis=1) >= mesh.dimension)
        shared = (_incidence(facets, mesh) @ _incidence(mesh.cells[near], mesh).T).tocoo()
        numbers, cells = (each[shared.data == mesh.dimension] for each in shared.coords)
        return cls(mesh, facets[numbers], numbers, near[cells])

    @cached_property
    def measures(self) -> Floats:
        return simplex_measures(self.mesh.points, self.facets)

    @property
    def sites(self) -> Indices:
        """The sites at each facet's corners, on the cell's side."""
        return self.mesh.sites.cells[self.cells][self._on_facet].reshape(self.facets.shape)

    @cached_property
    def normals(self) -> Floats:
        """Unit vectors out of the cell. On a surface or a line they lie along the mesh."""
        apexes = self.mesh.cells[self.cells][~self._on_facet]
        normals = self.heights(np.arange(len(self.cells)), self.mesh.points[apexes])
        return -normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def heights(self, entries: Indices, points: Floats) -> Floats:
        """The vector to each point, from the nearest place on the line or plane of its entry's facet."""
        corners = self.mesh.points[self.facets[entries]]
        offsets = points - corners[:, 0]
        if self.mesh.dimension == 1:
            return offsets
        along = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT)[0]
        return offsets - (along @ (along.mT @ offsets[..., None]))[..., 0]

    @cached_property
    def _on_facet(self) -> Mask:
        return (self.mesh.cells[self.cells][:, :, None] == self.facets[:, None]).any(axis=2)


def _incidence(simplices: Indices, mesh: Mesh) -> sparse.csr_array:
    starts = np.arange(len(simplices) + 1) * simplices.shape[1]
    shape = len(simplices), len(mesh.points)
    return sparse.csr_array((np.ones(simplices.size, np.int8), simplices.ravel(), starts), shape)
