"""The places that hold a case's unknowns, so that no district shares a value with its neighbour.

A node inside a district is one site. A node on a border is one site for each district that touches it, each
with that district's part of the node's lumped mass. With `mixed_by_region`, a whole district is one site.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Indices


def zones_of(regions: Iterable[Indices], cells: int) -> Indices:
    """Numbers the sets of cells that lie in the same regions. Any part of the mesh keeps their order."""
    zones, count = np.zeros(cells, np.int64), 1
    for members in regions:
        before, numbers = np.unique(zones[members], return_inverse=True)
        zones[members], count = count + numbers, count + len(before)
    return (np.cumsum(np.bincount(zones) > 0) - 1)[zones]


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """A mesh's sites, in the order of their nodes and then of their zones.

    Attributes:
        cells: (cells, corners), the site at each corner of each cell.
        zones: each site's zone, which is its district where regions do not overlap.
        mixed: whether each zone is one site.
        mesh_points, mesh_cells, cell_measures: those of the mesh.
    """

    cells: Indices
    zones: Indices
    mixed: bool
    mesh_points: Floats
    mesh_cells: Indices
    cell_measures: Floats

    @classmethod
    def of(cls, points: Floats, cells: Indices, measures: Floats, zones: Indices, mixed: bool) -> "Sites":
        """The sites of a mesh whose cells lie in `zones`."""
        count = int(zones.max()) + 1
        if mixed:
            corners = np.broadcast_to(zones[:, None], cells.shape)
            return cls(corners, np.arange(count), True, points, cells, measures)
        some_zone = np.zeros(len(points), np.int64)
        if count > 1:
            some_zone[cells] = zones[:, None]
        if count == 1 or not (other := some_zone[cells] != zones[:, None]).any():
            return cls(cells, some_zone, False, points, cells, measures)
        keys = cells.astype(np.int64) * count + zones[:, None]
        used = np.union1d(np.arange(len(points)) * count + some_zone, keys[other])
        return cls(np.searchsorted(used, keys), used % count, False, points, cells, measures)

    def __len__(self) -> int:
        return len(self.zones)

    @property
    def are_nodes(self) -> bool:
        """Whether each node is one site, as on a mesh without borders."""
        return self.cells is self.mesh_cells

    @cached_property
    def nodes(self) -> Indices:
        """The node of each site; for a whole district, any one of its nodes."""
        nodes = np.empty(len(self), np.int64)
        nodes[self.cells] = self.mesh_cells
        return nodes

    @cached_property
    def on_borders(self) -> Indices:
        """The sites whose values the means on the nodes do not tell."""
        return np.flatnonzero(self.mixed | (np.bincount(self.nodes)[self.nodes] > 1))

    @cached_property
    def measures(self) -> Floats:
        """Each site's share of the measure: `measures @ u` integrates values by site."""
        return self._gathered(self.cell_measures)

    @cached_property
    def points(self) -> Floats:
        """Where each site is: at its node, or at its district's centroid."""
        return self.from_nodes(self.mesh_points)

    @cached_property
    def pieces(self) -> Indices:
        """The connected piece of each site, numbered from 0."""
        if not self.mixed:
            return self.from_nodes(node_pieces(self.mesh_cells, len(self.mesh_points)))
        site, node = self._overlap.nonzero()  # a district ties its islands together
        return linked(site, len(self) + node, len(self) + len(self.mesh_points))[: len(self)]

    @property
    def components(self) -> int:
        """The number of connected pieces."""
        return int(self.pieces.max()) + 1

    def on_nodes(self, values: Floats) -> Floats:
        """The mean over each node's sites, of values with a row for each site. Integrals are kept."""
        return values if self.are_nodes else self._node_means @ values

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """Values by site from values with a row for each node. Integrals are kept."""
        if self.mixed:
            return self._district_means @ values
        return values if self.are_nodes else values[self.nodes]

    def with_sides(self, means: Floats, sides: Floats) -> Floats:
        """Values by site, from the `means` on the nodes and the values of the sites `on_borders`."""
        values = np.array(self.from_nodes(means), float)
        values[self.on_borders] = sides
        return values

    def from_cells(self, values: Floats) -> Floats:
        """Values by site from a value on each cell. The integral over each region is kept."""
        return self._gathered(values * self.cell_measures) / self.measures

    def on_cells(self, values: Floats) -> Floats:
        """The mean over each cell's corners, of values with a row for each site."""
        return values[self.cells[:, 0]] if self.mixed else values[self.cells].mean(axis=1)

    def find(self, nodes: Indices, zones: Indices) -> Indices:
        """The site that each of `nodes` has in its one of `zones`."""
        if self.mixed:
            return zones
        count = int(self.zones.max()) + 1
        return np.searchsorted(self.nodes * count + self.zones, nodes * count + zones)

    def shares(self, weights: Floats | None = None) -> sparse.csr_array:
        """(sites, nodes): each site's part of its node's mass, where cells count by their `weights`."""
        held = self.measures if weights is None else self._gathered(weights * self.cell_measures)
        whole = np.bincount(self.nodes, held)[self.nodes]
        parts = np.divide(held, whole, out=np.zeros(len(self)), where=whole > 0)
        rows = np.arange(len(self) + 1, dtype=np.int32)
        return sparse.csr_array((parts, self.nodes.astype(np.int32), rows))

    def _gathered(self, amounts: Floats) -> Floats:
        corners = self.cells.shape[1]
        return np.bincount(self.cells.ravel(), np.repeat(amounts / corners, corners), len(self)).astype(float)

    @cached_property
    def _overlap(self) -> sparse.csr_array:
        """(sites, nodes): the measure that each site has at each node."""
        if not self.mixed:
            return sparse.csr_array((self.measures, self.nodes, np.arange(len(self) + 1)))
        corners = self.cells.shape[1]
        amounts = np.repeat(self.cell_measures / corners, corners)
        return sparse.csr_array((amounts, (self.cells.ravel(), self.mesh_cells.ravel())))

    @cached_property
    def _district_means(self) -> sparse.csr_array:
        return _normalised(self._overlap)

    @cached_property
    def _node_means(self) -> sparse.csr_array:
        return _normalised(self._overlap.T.tocsr())


def _normalised(matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row divided by its sum, so that a row with one entry holds exactly 1."""
    sums = np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data / sums, matrix.indices, matrix.indptr), matrix.shape)


def node_pieces(cells: Indices, nodes: int) -> Indices:
    """The connected piece of each node, numbered from 0."""
    pieces: Indices = np.arange(nodes, dtype=np.int32)
    for corner in cells.T[1:]:  # one edge of each cell at a time, to spare memory
        pieces = linked(pieces[cells[:, 0]], pieces[corner], int(pieces.max()) + 1)[pieces]
    return pieces


def linked(first: Indices, second: Indices, count: int) -> Indices:
    """Number the groups that `count` items form when each of `first` is tied to its `second`."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]
