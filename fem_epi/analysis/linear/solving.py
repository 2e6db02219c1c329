"""Systems with a few unknowns at each node: by factors where they fit, and else by GMRES."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from fem_epi.analysis.linear.multigrid import Solve, cycle
from fem_epi.analysis.linear.operators import EPSILON, Layout, Operator
from fem_epi.analysis.linear.ordering import elimination_ranks
from fem_epi.arrays import Indices

# Unknowns by dimension: up to which factors pay for two solves, and up to which they pay for dozens.
_SMALL = {1: 10**8, 2: 12_000, 3: 3_000}
_LARGE = {1: 10**8, 2: 400_000, 3: 16_000}
_NEIGHBOURS = {1: 2, 2: 6, 3: 15}  # that a node has on average, at most

# "full": many solves to all digits. "rough": a few solves to a few digits, as in Newton's method.
# "try": the same, giving up early, as for a time step that can be shortened.
Effort = Literal["full", "rough", "try"]
_TOLERANCES = {"full": 1e-10, "rough": 1e-4, "try": 1e-3}
_RESTARTS = {"full": 4, "rough": 2, "try": 1}
_STEPS = 40  # of GMRES between restarts
_COUPLED_BASIS = 10_000_000  # numbers; couplings are not preconditioned, and get as many steps as fit in it
_MOST_STEPS = 300
_STALLED = 1e-7  # a relative error at which GMRES may stall, and its answer is still taken


class Singular(ArithmeticError):
    """A system could not be solved."""


def solver(operator: Operator, effort: Effort = "full") -> Solve:
    """Takes b to the x with `operator @ x == b`."""
    most = (_LARGE if effort == "full" else _SMALL)[operator.layout.dimension]
    inverse, exact = _inverse(operator, most)
    if exact and not operator.is_stiff and operator.distant is None:
        return inverse
    return _Iterative(operator, inverse, exact, effort)


def is_factorable(operator: Operator) -> bool:
    return operator.layout.size <= _LARGE[operator.layout.dimension]


def _inverse(operator: Operator, most: int) -> tuple[Solve, bool]:
    """Inverts the assembled matrix, and says if exactly. Groups of over `most` unknowns get multigrid."""
    layout = operator.layout
    if layout.size > _SMALL[layout.dimension] and len(groups := replace(operator, distant=None).groups()) > 1:
        return _in_turn(operator, groups, most)
    weights = layout.weights  # they make diffusion symmetric
    matrix = operator.matrix
    if operator.is_stiff:  # rounding may have left it singular
        matrix = matrix + sparse.diags_array(4 * EPSILON * operator.movement.diagonal())
    matrix = (sparse.diags_array(weights) @ matrix).tocsr()
    try:
        solve = cycle(matrix, layout, _SMALL[layout.dimension] if layout.size > most else most, _factored)
    except np.linalg.LinAlgError as error:
        raise Singular(str(error)) from error
    return lambda load: solve(weights * load), layout.size <= most


def _in_turn(operator: Operator, groups: list[Any], most: int) -> tuple[Solve, bool]:
    parts = [operator.layout.having(group) for group in groups]
    inverses, exact = zip(*(_inverse(operator.restricted(kept), most) for kept in parts), strict=True)
    stages = list(zip(parts, (operator.matrix[kept] for kept in parts), inverses, strict=True))

    def solve(load: Any) -> Any:
        solution = np.zeros_like(load)
        for kept, rows, inverse in stages:
            solution[kept] = inverse(load[kept] - rows @ solution)
        return solution

    return solve, all(exact)


class _Iterative:
    """GMRES, preconditioned on the left so that its tolerance is one on the solution.

    Where multigrid fails, it turns to factors after all if they fit.
    """

    def __init__(self, operator: Operator, inverse: Solve, exact: bool, effort: Effort) -> None:
        self._operator, self._inverse, self._restarts = operator, inverse, _RESTARTS[effort]
        self._tolerance = _TOLERANCES["full" if operator.is_stiff and exact else effort]
        affordable = 0 if operator.distant is None else _COUPLED_BASIS // operator.layout.size
        self._steps = int(np.clip(affordable, _STEPS, _MOST_STEPS))
        fits = operator.layout.size <= 2 * _LARGE[operator.layout.dimension]
        self._can_factor = fits and not exact and effort != "try"

    def __call__(self, load: Any) -> Any:
        solution = self._solution(load)
        if solution is None and self._can_factor:
            self._inverse, self._can_factor = _inverse(self._operator, len(load))[0], False
            solution = self._solution(load)
        if solution is None:
            raise Singular("GMRES did not converge")
        return solution

    def _solution(self, load: Any) -> Any:
        operator, inverse, residual = self._operator, self._inverse, self._inverse(load)
        product = LinearOperator((len(load),) * 2, lambda x: inverse(operator @ x), dtype=residual.dtype)
        solution = np.zeros_like(residual)
        for _ in range(self._restarts):
            wanted = self._tolerance * np.linalg.norm(solution)
            change, failed = gmres(
                product, residual, rtol=self._tolerance, atol=wanted, restart=self._steps, maxiter=1
            )
            solution += change
            if not failed:
                return solution
            residual = inverse(load - operator @ solution)
        return solution if np.linalg.norm(residual) <= _STALLED * np.linalg.norm(solution) else None


def _factored(matrix: sparse.csr_array, layout: Layout) -> Solve:
    if (order := _order(matrix, layout)) is None:
        return _factors(matrix, "MMD_AT_PLUS_A")
    solve, places = _factors(matrix[order][:, order], "NATURAL"), np.argsort(order)
    return lambda load: solve(load[order])[places]


def _order(matrix: sparse.csr_array, layout: Layout) -> Indices | None:
    """Orders the unknowns as the mesh does, after those who stay put; None if SuperLU had better choose."""
    if layout.mesh is None or layout.size <= _SMALL[layout.dimension]:
        return None
    entries = matrix.tocoo()
    apart = layout.nodes[entries.row] != layout.nodes[entries.col]
    neighbours = np.bincount(entries.row[apart], minlength=layout.size)
    if neighbours.mean() > _NEIGHBOURS[layout.dimension]:  # a flow reaches beyond the mesh's edges
        return None
    moves = (neighbours + np.bincount(entries.col[apart], minlength=layout.size)) > 0
    return np.argsort(
        moves * (1 + elimination_ranks(layout.mesh)[layout.mesh.sites.nodes[layout.nodes]]), kind="stable"
    )


def _factors(matrix: sparse.csr_array, ordering: str) -> Solve:
    try:  # pivots leave the diagonal only when they must, which keeps the factors sparse
        return splu(matrix.tocsc(), ordering, 1e-4, 1, 8, {"SymmetricMode": True}).solve
    except RuntimeError as error:
        raise Singular(str(error)) from error
