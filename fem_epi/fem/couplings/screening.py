"""`range`: w - range²·Δw = g with no flux, which averages g along the land."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import SolverError
from fem_epi.fem.assembly import site_stiffness
from fem_epi.fem.couplings.gathering import Gathering, Layout
from fem_epi.fem.couplings.substitution import Solve, factored

_MOST_FACTORED = {1: np.inf, 2: 2_000_000, 3: 40_000}  # nodes, by dimension
_LONGEST = 1e60  # as good as infinite, and its square is still a number
_STIFF = 1e4  # (range/cell)², up to which the masses keep twelve digits
_RESIDUAL = 1e-12
_NOISE = 1e-10  # of the largest value on a piece, below which an iterative solution is not trusted


class Screening(Gathering):
    """Under MPI every rank solves for the whole mesh."""

    def __init__(self, system: Layout, mesh: Mesh, length: float) -> None:
        self._comm, self._mass = system.comm, system.mass
        masses = system.comm.joined(system.mass)
        stiffness = min(length, _LONGEST) ** 2 * _whole_stiffness(system, mesh, len(masses))
        fits = len(masses) <= _MOST_FACTORED[mesh.dimension]
        self._solve = _grounded(masses, stiffness, factored if fits else _by_iteration)

    def __call__(self, field: Floats) -> Floats:
        return self._comm.own(self._solve(self._comm.joined(self._mass * field)))

    def value(self, inputs: Sequence[Floats]) -> Floats:
        """Obtuse angles can make w dip below 0 beside a peak. That is cut off."""
        signed = self._comm.largest(bool(inputs[0].min() < 0))
        return self(inputs[0]) if signed else np.maximum(self(inputs[0]), 0)


def _grounded(
    masses: Floats, stiffness: sparse.csr_array, solver: Callable[[sparse.csc_array], Solve]
) -> Solve:
    """Returns the solver of masses + stiffness, where at a long range rounding would lose the masses.

    One node of each piece is held at 0, which leaves a matrix that is regular without them. With z the
    solution that is 1 there and has no load, the node's value is z·load / z·masses, where nothing cancels.
    """
    matrix = (sparse.diags_array(masses) + stiffness).tocsc()
    if (stiffness.diagonal() < _STIFF * masses).all():
        return solver(matrix)
    pieces = connected_components(stiffness != 0, directed=False)[1]
    held = np.zeros(len(masses))
    held[np.unique(pieces, return_index=True)[1]] = 1
    free = sparse.diags_array(1 - held)
    solve = solver((free @ matrix @ free + sparse.diags_array(held)).tocsc())
    reach = held + solve(free @ (stiffness @ -held))
    weights = reach / np.bincount(pieces, reach * masses)[pieces]
    return lambda load: solve(load * (1 - held)) + reach * np.bincount(pieces, weights * load)[pieces]


def _whole_stiffness(system: Layout, mesh: Mesh, nodes: int) -> sparse.csr_array:
    """With the nodes numbered as `comm.joined` lines them up."""
    comm, owned = system.comm, len(system.mass)
    numbers = np.empty(len(mesh.sites))
    with_ghosts = comm.with_ghosts(comm.own(np.arange(nodes, dtype=float)))
    numbers[system.order], numbers[owned:] = with_ghosts[:owned], with_ghosts[owned:]
    entries = site_stiffness(mesh)[system.order].tocoo()
    rows, columns = (
        comm.joined(each).astype(int) for each in (with_ghosts[entries.row], numbers[entries.col])
    )
    return sparse.csr_array((comm.joined(entries.data), (rows, columns)), (nodes, nodes))


def _by_iteration(matrix: sparse.csc_array) -> Solve:
    """Conjugate gradients, for meshes whose factors would not fit. Each piece is solved on its own scale."""
    diagonal = sparse.diags_array(1 / matrix.diagonal())
    count, pieces = connected_components(matrix, directed=False)

    def largest(field: Floats) -> Floats:
        return np.array([np.abs(field[pieces == piece]).max() for piece in range(count)])[pieces]

    def solve(load: Floats) -> Floats:
        scale = largest(load)
        scaled = np.divide(load, scale, out=np.zeros_like(load), where=scale > 0)
        found, failed = cg(matrix, scaled, rtol=_RESIDUAL, M=diagonal)
        if failed and np.isfinite(load).all():
            raise SolverError(
                "couplings: the equation of `range` was not solved. Mend the mesh's flat cells."
            )
        return np.where(np.abs(found) < _NOISE * largest(found), 0.0, found) * scale

    return solve
