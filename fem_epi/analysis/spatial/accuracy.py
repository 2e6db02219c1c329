"""R0 corrected by Richardson extrapolation from a second mesh with its edges halved."""

from contextlib import suppress

import numpy as np

from fem_epi.analysis.beside import beside
from fem_epi.analysis.equilibria.disease_free import disease_free_state
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Undefined
from fem_epi.analysis.reproduction.carriers import counted
from fem_epi.analysis.reproduction.principal import at_the_start, principal
from fem_epi.arrays import Floats
from fem_epi.errors import InputError, SolverError

# By dimension, the most nodes of a mesh that is refined: always, and when the verdict could hang on it.
_MOST_NODES = {1: 20_000, 2: 30_000, 3: 2_000}
_MOST_NODES_NEAR_ONE = {1: 500_000, 2: 60_000, 3: 12_000}
_NEAR_ONE = 1.25  # a factor


def number_of_the_start(problem: Problem, rest: Floats) -> float | None:
    """Returns `at_the_start`. Where the headline may lead with it, a small mesh's error is taken out."""
    mesh, number = problem.case.mesh, at_the_start(problem.steady, rest)
    assert mesh is not None
    if number is not None and number > 1 and len(mesh.points) <= _MOST_NODES[3] and not mesh.mixed:
        with suppress(InputError):
            finer = problem.refined().steady
            return number + 4 / 3 * ((at_the_start(finer, 0 * finer.start) or number) - number)
    return number


class Refinement:
    """A second thread solves the finer mesh, from the start if that is needed whatever R0 proves to be."""

    def __init__(self, problem: Problem) -> None:
        assert problem.case.mesh is not None
        self._problem, self._mesh = problem, problem.case.mesh
        self._firsts = [sites[0] for sites in problem.steady.piece_sites]
        self._fine = beside(self._on_finer_mesh) if self._fits(_MOST_NODES) else None

    def extrapolated(self, by_piece: Floats) -> tuple[Floats, float | None]:
        """Returns R0 on each piece, and an estimate of the largest one's error; None without a second mesh.

        The estimate is the change between the meshes. That is generous for smooth coefficients, and
        about right for one that jumps inside a cell. Well-mixed districts have no such error.
        """
        R0, fine = by_piece.max(), None if self._fine is None else self._fine.result()
        if self._fine is None and 1 / _NEAR_ONE < R0 < _NEAR_ONE and self._fits(_MOST_NODES_NEAR_ONE):
            fine = self._on_finer_mesh()
        if fine is None or not (0 < R0 < np.inf and np.isfinite(fine).all()):
            return by_piece, 0.0 if self._mesh.mixed else None
        return np.maximum(fine + (fine - by_piece) / 3, 0), abs(float(fine.max() - R0))

    def _fits(self, most: dict[int, int]) -> bool:
        return len(self._mesh.points) <= most[self._mesh.dimension] and not self._mesh.mixed

    def _on_finer_mesh(self) -> Floats | None:
        try:
            if (state := disease_free_state(finer := self._problem.refined().steady)) is None:
                return None
            return principal(*counted(finer, state)[:2]).by_piece[finer.pieces[self._firsts]]
        except (InputError, SolverError, Undefined):  # a coefficient may be singular at a new node
            return None
