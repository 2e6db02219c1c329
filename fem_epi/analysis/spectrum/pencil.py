"""The discrete problem K u = λ M u: its factors, its null space and its multigrid cycle."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.analysis.linear.multigrid import aggregates, interpolation
from fem_epi.analysis.spectrum.medium import Medium
from fem_epi.analysis.spectrum.space import Space
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import SolverError

# By dimension, the most unknowns whose factors take a few seconds and under a gigabyte.
MOST_FACTORED = {1: 10**7, 2: 600_000, 3: 20_000}
_COARSEST = 1500  # unknowns
_STRONG = 0.04  # a link's least share of the geometric mean of its ends' diagonals


class Factors:
    """L·D·Lᵀ of a symmetric matrix, as SuperLU's factors with pivots on the diagonal.

    SciPy frees them only in the thread that made them.
    """

    def __init__(self, matrix: sparse.csr_array, order: Indices) -> None:
        self._order, self._places = order, np.argsort(order)
        self._factors = _factored(matrix[order][:, order], "NATURAL")

    def solve(self, loads: Floats) -> Floats:
        # The matrix is its own transpose, with which SuperLU solves a single vector a quarter faster.
        return self._factors.solve(loads[self._order], "T" if loads.ndim == 1 else "N")[self._places]

    def negative_pivots(self) -> int | None:
        """Counts the negative pivots; None if a pivot had to leave the diagonal."""
        factors = self._factors
        return int((factors.U.diagonal() < 0).sum()) if (factors.perm_r == factors.perm_c).all() else None


class Pencil:
    def __init__(self, medium: Medium, degree: int) -> None:
        mesh = self.mesh = medium.mesh
        self.space, self.zeros = Space(medium, degree), len(medium.closed_pieces)
        self.size = self.space.size
        self.stiffness, self.mass = self.space.matrix(1, 0), self.space.matrix(0, 1)
        # K alone is singular. This much of M makes it definite without crowding the lowest values.
        self.shift = 1 / float(np.sum(np.ptp(mesh.points, axis=0) ** 2))
        self.factorable = self.size <= MOST_FACTORED[mesh.dimension]

    @cached_property
    def _order(self) -> Indices:
        return self.space.elimination_order()

    @cached_property
    def constants(self) -> sparse.csc_array:
        """The null space of K: an M-normalised constant on each piece with no fixed facet."""
        mesh, space = self.mesh, self.space
        heights = np.bincount(mesh.pieces[mesh.cells[:, 0]], space.weights) ** -0.5
        pieces = mesh.pieces[space.nodes]
        every = sparse.csc_array(
            (heights[pieces], (np.arange(len(pieces)), pieces)), (self.size, len(heights))
        )
        return every[:, space.medium.closed_pieces]

    @cached_property
    def _means(self) -> sparse.csr_array:
        return (self.mass @ self.constants).T.tocsr()

    def without_constants(self, vectors: Floats) -> Floats:
        return vectors - self.constants @ (self._means @ vectors)

    @cached_property
    def inverse(self) -> Callable[[Floats], Floats]:
        """Solves with K + shift·M: exactly if it can be factored, or else by one multigrid cycle."""
        matrix = self.stiffness + self.shift * self.mass
        if self.factorable:
            return Factors(matrix, self._order).solve
        return _multigrid(matrix, len(self.space.nodes))

    def factored_at(self, value: float) -> tuple[Factors, int]:
        """Returns the factors of K - value·M, and by their inertia the count of eigenvalues below `value`."""
        for nudge in (0, 1e-11, 1e-9):  # for a pivot that happens to be zero
            try:
                factors = Factors(self.stiffness - value * (1 - nudge) * self.mass, self._order)
            except RuntimeError:
                continue
            if (below := factors.negative_pivots()) is not None:
                return factors, below
        raise SolverError("the eigenvalues could not be counted. Look for collapsed cells with `check`.")


def _factored(matrix: sparse.csr_array, ordering: str) -> Any:
    return splu(matrix.tocsc(), ordering, 0, relax=1, panel_size=8, options={"SymmetricMode": True})


def _multigrid(matrix: sparse.csr_array, nodes: int) -> Callable[[Floats], Floats]:
    """A symmetric V-cycle with Gauss-Seidel: down to the linear unknowns, and on by smoothed aggregation."""
    size = matrix.shape[0]
    if size <= _COARSEST:
        return _factored(matrix, "MMD_AT_PLUS_A").solve
    spread = sparse.eye_array(size, nodes, format="csr") if 0 < nodes < size else _from_aggregates(matrix)
    if spread.shape[1] == size:
        return _factored(matrix, "MMD_AT_PLUS_A").solve
    gather, upper = spread.T.tocsr(), sparse.triu(matrix, 1, "csr")
    coarse = _multigrid(gather @ (matrix @ spread), 0)
    lower = splu(sparse.tril(matrix, 0, "csc"), "NATURAL", 0, 1, 1, {"SymmetricMode": True})

    def cycle(loads: Floats) -> Floats:
        solution = np.ascontiguousarray(lower.solve(loads))
        solution -= spread @ coarse(gather @ (upper @ solution))
        return lower.solve(loads - upper.T @ solution, "T")

    return cycle


def _from_aggregates(matrix: sparse.csr_array) -> sparse.csr_array:
    scale, between = sparse.diags_array(matrix.diagonal() ** -0.5), -sparse.triu(matrix, 1, "csr")
    links = between.multiply(scale @ between @ scale > _STRONG)
    links = (links + links.T).tocsr()
    return interpolation(links, aggregates(links))
