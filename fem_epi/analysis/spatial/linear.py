"""Sparse systems with a few unknowns at each node, factored where that is affordable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, splu

from fem_epi.arrays import Floats, Indices

Solve = Callable[[Any], Any]
_MOST_FACTORED = {1: 10**8, 2: 400_000, 3: 25_000}  # unknowns, by dimension


class Singular(ArithmeticError):
    """A system could not be solved."""


@dataclass(frozen=True, eq=False)
class Layout:
    """`width` adjacent unknowns at each of the nodes, whose measures are `mass`."""

    mass: Floats
    width: int
    dimension: int

    @property
    def size(self) -> int:
        return len(self.mass) * self.width

    @property
    def weights(self) -> Floats:
        return np.repeat(self.mass / self.mass.mean(), self.width)

    @property
    def identity(self) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr")

    def solver(self, matrix: sparse.csr_array) -> Solve:
        weights = self.weights  # they make diffusion symmetric
        matrix = sparse.diags_array(weights) @ matrix
        direct = self.size <= _MOST_FACTORED[self.dimension]
        solve = _factored(matrix) if direct else _multigrid(matrix, self.width)
        return lambda load: solve(weights * load)


def _factored(matrix: sparse.csr_array) -> Solve:
    try:  # pivots leave the diagonal only when they must, which keeps the factors sparse
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True}).solve
    except RuntimeError as error:
        raise Singular(str(error)) from error


def _multigrid(matrix: sparse.csr_array, width: int) -> Solve:
    import pyamg

    matrix = matrix.tocsr()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    cycle = pyamg.smoothed_aggregation_solver(
        matrix.tobsr((width, width)) if width > 1 else matrix,
        symmetry="symmetric",  # of the diffusion, which is all that the coarse spaces must capture
        smooth=None,
        improve_candidates=None,
        max_coarse=4000 // width,
        coarse_solver="splu",
    ).aspreconditioner()

    def solve(load: Any) -> Any:
        solution, _ = gmres(matrix, load, rtol=1e-10, restart=50, maxiter=4, M=cycle)
        if not np.linalg.norm(matrix @ solution - load) <= 1e-4 * np.linalg.norm(load):
            raise Singular("GMRES did not converge")
        return solution

    return solve


def unknowns(nodes: Indices, columns: Any, width: int) -> Indices:
    """The positions of some compartments at some nodes in a flattened state."""
    return (nodes[:, None] * width + np.asarray(columns, int)).ravel()


def restricted(matrix: sparse.csr_array, kept: Indices) -> sparse.csr_array:
    return matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]


def block_diagonal(blocks: Floats) -> sparse.csr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
