"""The grids of the multigrid hierarchy, coarsened by PyAMG's Ruge-Stüben method.

They come from diffusion alone, so one hierarchy serves every compartment and every step size.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices


class Level:
    """Edges as in `fem.transport`, with the arrays that a cycle works in."""

    def __init__(self, indptr: Indices, indices: Indices, weights: Floats, mass: Floats, width: int) -> None:
        self.nodes, self.width, self.mass = len(mass), width, mass
        self.indptr, self.indices = _unsigned(indptr), _unsigned(indices)
        rows = np.repeat(np.arange(self.nodes), np.diff(indptr))
        self.split = _unsigned(indptr[:-1] + np.bincount(rows[indices < rows], minlength=self.nodes))
        self.bandwidth = int((indices - rows).max(initial=0))
        self.weights, self.columns = np.ascontiguousarray(weights).ravel(), (0.0,) * weights.shape[1]
        degree = np.column_stack([np.bincount(rows, column, self.nodes) for column in weights.T]).astype(
            float
        )
        self.degree = degree.ravel()
        # That of most nodes, and the largest: the sweeps alone usually settle a few tiny cells.
        ratio = degree / mass[:, None]
        self.stiffness = np.array(
            [np.quantile(ratio[:: 1 + self.nodes // 5000], 0.9, axis=0), ratio.max(axis=0)]
        )
        self.inverse = np.empty(self.nodes * width**2, np.float32)
        self.right, self.solution, self.spare = (np.empty(self.nodes * width) for _ in range(3))

    def laplacian(self, weights: Floats) -> sparse.csr_array:
        shape = self.nodes, self.nodes
        edges = sparse.csr_array((weights, self.indices.view(np.int32), self.indptr.view(np.int32)), shape)
        return (sparse.diags_array(edges.sum(axis=1)) - edges).tocsr()

    def share(self, values: Floats) -> None:
        """Under MPI, fetches the ghost nodes of `values`, into it and into `spare`."""

    def collect(self, values: Floats) -> None:
        """Under MPI, completes `values` that were just restricted to this level."""

    @cached_property
    def coarsening(self) -> "Coarsening | None":
        """None once every piece is down to a node or so."""
        interpolation = self.interpolation()
        return None if interpolation is None else Coarsening(self, interpolation)

    def interpolation(self) -> sparse.csr_array | None:
        weights = self.weights.reshape(-1, len(self.columns))
        attracting = np.maximum(weights / (np.abs(weights).max(axis=0, initial=0) + 1e-300), 0).sum(axis=1)
        return _interpolation(self.laplacian(attracting)) if attracting.any() else None


class Coarsening:
    def __init__(self, fine: Level, interpolation: sparse.csr_array) -> None:
        self.restriction = interpolation.T.tocsr()
        self.down, self.up = _arrays(self.restriction), _arrays(interpolation)
        self.level = self._coarse_level(fine, interpolation)

    def _coarse_level(self, fine: Level, interpolation: sparse.csr_array) -> Level:
        columns = fine.weights.reshape(-1, len(fine.columns)).T
        matrices = [self.restriction @ (fine.laplacian(column) @ interpolation) for column in columns]
        upper = sparse.triu(sum(abs(matrix) for matrix in matrices), 1)
        pattern = (upper + upper.T).tocsr().sorted_indices()
        edges = pattern.nonzero()
        weights = np.column_stack([-matrix[edges] if pattern.nnz else np.zeros(0) for matrix in matrices])
        return Level(pattern.indptr, pattern.indices, weights, self.restriction @ fine.mass, fine.width)


def _interpolation(laplacian: sparse.csr_array) -> sparse.csr_array | None:
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    laplacian.eliminate_zeros()
    strong = classical_strength_of_connection(laplacian, theta=0.25)
    coarse = RS(strong)
    if not 0 < coarse.sum() < 0.9 * len(coarse):
        return None
    interpolation = sparse.csr_array(direct_interpolation(laplacian, strong, coarse))
    return interpolation if np.isfinite(interpolation.data).all() else None


def _unsigned(indices: Indices) -> Indices:
    """Numba then spares the test for negative indices."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def _arrays(matrix: sparse.csr_array) -> tuple[Indices, Indices, Floats]:
    return _unsigned(matrix.indptr), _unsigned(matrix.indices), matrix.data
