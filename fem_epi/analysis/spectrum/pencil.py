"""The discrete problem K u = λ M u: its factors, its null space and its multigrid cycle."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.analysis.spectrum.space import Space
from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import SolverError

# By dimension, the most unknowns whose factors take a few seconds and under a gigabyte.
MOST_FACTORED = {1: 10**7, 2: 600_000, 3: 20_000}


class Pencil:
    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.space = mesh, Space(mesh, degree)
        self.size = self.space.size
        self.stiffness, self.mass = self.space.matrix(1, 0), self.space.matrix(0, 1)
        # K alone is singular. This much of M makes it definite without crowding the lowest values.
        self.shift = 1 / float(np.sum(np.ptp(mesh.points, axis=0) ** 2))
        self.factorable = self.size <= MOST_FACTORED[mesh.dimension]

    @cached_property
    def constants(self) -> sparse.csc_array:
        """The null space of K: an M-normalised constant on each connected piece."""
        pieces = self.mesh.pieces
        heights = np.bincount(pieces, self.mesh.node_measures) ** -0.5
        places = np.arange(len(pieces)), pieces
        return sparse.csc_array((heights[pieces], places), (self.size, len(heights)))

    @cached_property
    def _means(self) -> sparse.csr_array:
        return (self.mass @ self.constants).T.tocsr()

    def without_constants(self, vectors: Floats) -> Floats:
        return vectors - self.constants @ (self._means @ vectors)

    @cached_property
    def inverse(self) -> Callable[[Floats], Floats]:
        """Solves with K + shift·M: exactly if it can be factored, or else by one multigrid cycle."""
        matrix = self.stiffness + self.shift * self.mass
        return solving(factored(matrix)) if self.factorable else _multigrid(matrix, len(self.mesh.points))

    def factored_at(self, value: float) -> tuple[Any, int]:
        """The factors of K - value·M, and by Sylvester's law of inertia the eigenvalues below `value`."""
        for nudge in (0, 1e-11, 1e-9):  # for a pivot that happens to be zero
            try:
                factors = factored(self.stiffness - value * (1 - nudge) * self.mass)
            except RuntimeError:
                continue
            if (factors.perm_r == factors.perm_c).all():
                return factors, int((factors.U.diagonal() < 0).sum())
        raise SolverError("the eigenvalues could not be counted. Look for collapsed cells with `check`.")


def factored(matrix: sparse.csr_array) -> Any:
    """L·D·Lᵀ of a symmetric matrix, as SuperLU's factors with pivots on the diagonal."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, panel_size=8, options={"SymmetricMode": True})


def solving(factors: Any) -> Callable[[Floats], Floats]:
    """The matrix is its own transpose, with which SuperLU solves a single vector a quarter faster."""
    return lambda loads: factors.solve(loads, "T" if loads.ndim == 1 else "N")


def _multigrid(matrix: sparse.csr_array, nodes: int) -> Callable[[Floats], Floats]:
    """Gauss-Seidel on all unknowns, around algebraic multigrid on the linear ones."""
    import pyamg
    from pyamg.relaxation.relaxation import gauss_seidel

    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    linear_rows = matrix[:nodes]
    coarse = pyamg.smoothed_aggregation_solver(
        linear_rows[:, :nodes].tocsr(),
        strength=("symmetric", {"theta": 0.04}),
        smooth=("jacobi", {"weighting": "local"}),  # the default draws on NumPy's global random state
        max_coarse=1500,
        coarse_solver="splu",
    ).aspreconditioner()

    def cycle(load: Floats) -> Floats:
        solution = np.zeros_like(load)
        gauss_seidel(matrix, solution, load, sweep="forward")
        solution[:nodes] += coarse @ (load[:nodes] - linear_rows @ solution)
        gauss_seidel(matrix, solution, load, sweep="backward")
        return solution

    return lambda loads: np.column_stack([cycle(np.ascontiguousarray(load)) for load in loads.T])
