"""The grids of the serial multigrid cycle, spread over the ranks.

Each rank coarsens its own nodes, and PETSc forms the coarse diffusion across the borders. A grid that
has become small is copied to every rank, so even the stiffest diffusion is solved across the whole mesh.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.petsc import PETSc
from fem_epi.parallel.ranks import Ranks
from fem_epi.stepping.compiled.coarsening import find_interpolation
from fem_epi.stepping.compiled.edges import Edges, edges_of, matrix_of
from fem_epi.stepping.compiled.levels import Coarsening, Level
from fem_epi.stepping.compiled.team import Team

_COPIED_BELOW = 2000  # nodes; sweeping these on every rank is cheaper than the messages


class SpreadLevel(Level):
    """Rows for a rank's own nodes. Its vectors have room for the ghosts after them."""

    def __init__(self, halo: Halo, edges: Edges, mass: Floats, width: int, team: Team) -> None:
        super().__init__(edges, mass, width, team)
        self.halo, self.stiffness = halo, halo.largest(self.stiffness)
        self.solution = np.zeros(halo.nodes * width)

    def share(self, values: Floats) -> None:
        self.halo.fill(values)

    @cached_property
    def coarsening(self) -> Coarsening:
        found = find_interpolation(self.edges, self.team)
        # A node whose neighbours are all ghosts stays on the coarse grid, and so does one on every rank.
        stays = (np.diff(found.indptr) == 0) & (np.diff(self.edges[0]) > 0)
        stays[0] |= found.shape[1] == 0
        kept = sparse.eye_array(self.nodes, format="csc")[:, stays]
        return SpreadCoarsening(self, sparse.hstack([found, kept], format="csr"))


class CopiedLevel(Level):
    """A whole grid on every rank. Each has restricted only its own nodes to it."""

    ranks: Ranks

    def collect(self, values: Floats) -> None:
        values[:] = self.ranks.total(values)


class SpreadCoarsening(Coarsening):
    def __init__(self, fine: SpreadLevel, interpolation: sparse.csr_array) -> None:
        self._ranks = ranks = fine.halo.ranks
        self._starts = starts = _starts(ranks, interpolation.shape[1])
        arrays = interpolation.data, interpolation.indices + int(starts[ranks.rank]), interpolation.indptr
        whole = sparse.csr_array(arrays, (fine.nodes, starts[-1]))
        fine_starts = _starts(ranks, fine.nodes)
        self._edges = _galerkin(fine, fine_starts, whole, interpolation.shape[1])
        self._copied = starts[-1] <= max(_COPIED_BELOW, 0.9 * fine_starts[-1])
        super().__init__(fine, whole if self._copied else interpolation)
        del self._edges

    def _coarse_level(self, fine: Level, mass: Floats) -> Level:
        ranks = self._ranks
        if self._copied:
            edges = [sparse.vstack(ranks.world.allgather(each), format="csr") for each in self._edges]
            level = CopiedLevel(_on_one_pattern(edges), ranks.total(mass), fine.width, fine.team)
            level.ranks = ranks
            return level
        own = np.arange(*self._starts[ranks.rank : ranks.rank + 2])
        ghosts = np.setdiff1d(np.concatenate([each.indices for each in self._edges]), own)
        owners = np.searchsorted(self._starts, ghosts, side="right") - 1
        halo = Halo(ranks, len(own), np.column_stack([owners, ghosts - self._starts[owners]]))

        def local(edges: sparse.csr_array) -> sparse.csr_array:
            far = (edges.indices < own[0]) | (edges.indices > own[-1])
            columns = np.where(far, len(own) + np.searchsorted(ghosts, edges.indices), edges.indices - own[0])
            return sparse.csr_array((edges.data, columns, edges.indptr), (len(own), halo.nodes))

        return SpreadLevel(
            halo, _on_one_pattern([local(each) for each in self._edges]), mass, fine.width, fine.team
        )


def _starts(ranks: Ranks, count: int) -> Indices:
    """Where each rank's share begins when they are numbered one after another, and where the last ends."""
    return np.cumsum([0, *ranks.world.allgather(count)])


def _galerkin(
    fine: SpreadLevel, starts: Indices, interpolation: sparse.csr_array, coarse_nodes: int
) -> list[sparse.csr_array]:
    """For each column of weights, the edges from this rank's coarse nodes to those of the whole grid."""
    own = starts[fine.halo.ranks.rank] + np.arange(fine.nodes)
    numbers = fine.halo.with_ghosts(own.astype(float)).astype(np.int64)
    up, found = petsc_matrix(interpolation, coarse_nodes), []
    for weights in fine.edges[2].T:
        edges = matrix_of(fine.edges, weights, fine.halo.nodes)
        rows = (edges - sparse.diags_array(edges.sum(axis=1), shape=edges.shape, dtype=float)).tocsr()
        rows = sparse.csr_array((rows.data, numbers[rows.indices], rows.indptr), (fine.nodes, starts[-1]))
        matrix = petsc_matrix(rows, fine.nodes)
        product = matrix.ptap(up)
        coarse = sparse.csr_array(product.getValuesCSR()[::-1], (coarse_nodes, interpolation.shape[1]))
        coarse.data[coarse.indices == coarse.tocoo().row + product.getOwnershipRange()[0]] = 0
        coarse.eliminate_zeros()
        found.append(coarse)
        matrix.destroy(), product.destroy()
    up.destroy()
    return found


def petsc_matrix(rows: sparse.csr_array, own_columns: int, block: int = 1) -> Any:
    rows = rows.sorted_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    size = (rows.shape[0], None), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(size, block, csr=arrays, comm=PETSc.COMM_WORLD)


def _on_one_pattern(matrices: list[sparse.csr_array]) -> Edges:
    pattern = sparse.csr_array(sum(abs(matrix) for matrix in matrices)).sorted_indices()
    edges = pattern.nonzero()
    weights = np.column_stack([matrix[edges] if pattern.nnz else np.zeros(0) for matrix in matrices])
    return edges_of(pattern.indptr, pattern.indices, weights)
