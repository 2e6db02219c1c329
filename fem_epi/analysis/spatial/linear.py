"""Sparse systems with a few unknowns at each node, factored where that is the cheaper way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from fem_epi.analysis.spatial.multigrid import Solve, cycle
from fem_epi.arrays import Floats, Indices

# Unknowns by dimension: up to which factors pay for two solves, and up to which they pay for dozens.
_SMALL = {1: 10**8, 2: 12_000, 3: 3_000}
_LARGE = {1: 10**8, 2: 400_000, 3: 16_000}

# "full": many solves to all digits. "rough": a few solves to a few digits, as in Newton's method.
# "try": the same, giving up early, as for a time step that can be shortened.
Effort = Literal["full", "rough", "try"]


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

    def solver(self, matrix: sparse.csr_array, effort: Effort = "full") -> Solve:
        matrix = matrix.tocsr()
        if self.size > _SMALL[self.dimension] and len(groups := coupled_groups(matrix, self.width)) > 1:
            return self._in_turn(matrix, groups, effort)
        weights = self.weights  # they make diffusion symmetric
        matrix = sparse.diags_array(weights) @ matrix
        direct = self.size <= (_LARGE if effort == "full" else _SMALL)[self.dimension]
        solve = _factored(matrix) if direct else _Iterative(matrix, self, effort)
        return lambda load: solve(weights * load)

    def _in_turn(self, matrix: sparse.csr_array, groups: list[Indices], effort: Effort) -> Solve:
        stages = []
        for group in groups:
            kept = unknowns(np.arange(len(self.mass)), group, self.width)
            rows = matrix[kept]
            stages.append((kept, rows, replace(self, width=len(group)).solver(rows[:, kept], effort)))

        def solve(load: Any) -> Any:
            solution = np.zeros_like(load)
            for kept, rows, stage in stages:
                solution[kept] = stage(load[kept] - rows @ solution)
            return solution

        return solve


class _Iterative:
    """GMRES with multigrid; where that fails, factors after all if they fit."""

    def __init__(self, matrix: sparse.csr_array, layout: Layout, effort: Effort) -> None:
        self._matrix = matrix
        self._tolerance, self._cycles = {"full": (1e-10, 4), "rough": (1e-4, 2), "try": (1e-3, 1)}[effort]
        self._fits = effort != "try" and layout.size <= 2 * _LARGE[layout.dimension]
        self._exact: Solve | None = None
        try:
            self._cycle = cycle(matrix, layout.width, _SMALL[layout.dimension], _factored)
        except np.linalg.LinAlgError as error:
            raise Singular(str(error)) from error

    def __call__(self, load: Any) -> Any:
        if self._exact is None:
            # Preconditioned on the left, so that the tolerance is one on the solution.
            matrix = self._matrix
            operator = LinearOperator(matrix.shape, lambda x: self._cycle(matrix @ x), dtype=matrix.dtype)
            solution, failed = gmres(
                operator, self._cycle(load), rtol=self._tolerance, restart=30, maxiter=self._cycles
            )
            missed = np.linalg.norm(operator @ solution - self._cycle(load)) if failed else 0.0
            if missed <= 1e-6 * np.linalg.norm(solution):
                return solution
            if not self._fits:
                raise Singular("GMRES did not converge")
            self._exact = _factored(matrix)
        return self._exact(load)


def _factored(matrix: sparse.csr_array) -> Solve:
    try:  # pivots leave the diagonal only when they must, which keeps the factors sparse
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-4, 1, 8, {"SymmetricMode": True}).solve
    except RuntimeError as error:
        raise Singular(str(error)) from error


def coupled_groups(matrix: sparse.csr_array, width: int) -> list[Indices]:
    """The groups of compartments in which the matrix is block triangular, each after those it depends on."""
    rows, columns = matrix.nonzero()
    needs = np.eye(width, dtype=bool)
    needs[rows % width, columns % width] = True
    for _ in range(width.bit_length()):
        needs = needs @ needs
    in_order = np.argsort(needs.sum(axis=1), kind="stable")
    groups = dict.fromkeys(tuple(np.flatnonzero(needs[index] & needs[:, index])) for index in in_order)
    return [np.array(group) for group in groups]


def unknowns(nodes: Indices, columns: Sequence[int] | Indices, width: int) -> Indices:
    """The positions of some compartments at some nodes in a flattened state."""
    return (nodes[:, None] * width + np.asarray(columns, int)).ravel()


def restricted(matrix: sparse.csr_array, kept: Indices) -> sparse.csr_array:
    return matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]
