"""R0 as the principal eigenvalue of F φ = R0 V φ, where V includes the diffusion of the infected."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.reproduction.next_generation import split
from fem_epi.analysis.spatial.arnoldi import Problem
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.linear import Layout, Singular, restricted, unknowns
from fem_epi.analysis.spatial.multigrid import block_diagonal
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import SolverError
from fem_epi.model.expressions import names_in

_LEAK = 1e-13  # of V's diagonal; lets a stage with no way out be solved for


@dataclass(frozen=True, eq=False)
class Principal:
    """R0 on each connected piece, each piece's own eigenvector, and the left eigenvector of the largest."""

    by_piece: Floats
    right: Floats | None
    left: Floats | None

    @property
    def value(self) -> float:
        return float(self.by_piece.max())


def operators(frozen: Frozen, state: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
    """F and V, for the infected compartments of one node after another."""
    blocks = _new_infections(frozen, state)
    new = block_diagonal(np.where(np.isfinite(blocks), blocks, 0.0))
    kept = unknowns(frozen.nodes, frozen.infected, frozen.width)
    return new, new - frozen.jacobian(state)[kept][:, kept]


def principal(frozen: Frozen, state: Floats, with_left: bool = False) -> Principal:
    new, transitions = operators(frozen, state)
    width = len(frozen.infected)
    steep = _new_infections(frozen, state).max(axis=(1, 2)) > 1e40  # as a root of the infected is
    values, right = np.zeros(frozen.mesh.components), np.zeros(new.shape[0])

    def problem(piece: int) -> tuple[Indices, sparse.csr_array, sparse.csr_array, Layout]:
        nodes = frozen.piece_nodes[piece]
        kept = unknowns(nodes, range(width), width)
        return kept, restricted(new, kept), restricted(transitions, kept), frozen.layout(width, nodes)

    for piece, nodes in enumerate(frozen.piece_nodes):
        kept, gains, losses, layout = problem(piece)
        values[piece], vector = (np.inf, None) if steep[nodes].any() else _perron(gains, losses, layout)
        right[kept] = 0.0 if vector is None else vector
    if not 0 < values.max() < np.inf:
        return Principal(values, None, None)
    if not with_left:
        return Principal(values, right, None)
    kept, gains, losses, layout = problem(int(np.argmax(values)))
    # The adjoint in the inner product of the nodes' measures is again a problem of diffusion.
    before, after = sparse.diags_array(1 / layout.weights), sparse.diags_array(layout.weights)
    vector = _perron((before @ gains.T @ after).tocsr(), (before @ losses.T @ after).tocsr(), layout)[1]
    left = np.zeros_like(right)
    left[kept] = 0.0 if vector is None else layout.weights * vector
    return Principal(values, right, left)


def is_negative(frozen: Frozen, state: Floats) -> bool:
    """Whether new infections have a negative rate somewhere, so that no eigenvalue need be principal."""
    blocks = np.nan_to_num(_new_infections(frozen, state), posinf=0.0)
    return bool(blocks.min() < -1e-12 * np.abs(blocks).max())


def _new_infections(frozen: Frozen, state: Floats) -> Floats:
    parts = split(frozen.case.model)
    return parts.matrices(frozen.values(state, set(names_in(*parts.entries))), (len(state),))[0]


def _perron(
    new: sparse.csr_array, transitions: sparse.csr_array, layout: Layout
) -> tuple[float, Floats | None]:
    if not _infection_recurs(new, transitions):
        return 0.0, None
    leak = _LEAK * (np.abs(transitions.diagonal()) + 1e-3 * abs(new).max())
    problem = Problem(new, transitions + sparse.diags_array(leak), layout, np.ones(layout.size))
    try:
        solve = layout.solver(problem.B)
        leaked = solve(leak)  # the share of the infected who leave by the leak
        stay = solve(problem.start)
        if stay.min() < -0.1 * np.abs(stay).max():
            return np.inf, None  # the infected multiply without any new infection
        found = problem.outermost(solve)
        vector = np.abs(found.vector)
        if (new @ solve(leak * vector)).max() > 0.1 * (new @ vector).max():
            return np.inf, None  # the leak is all that ends an infection
        if leaked.max() < 0.01:
            problem = replace(problem, B=transitions)
            found = replace(found, error=found.error + leaked.max() * abs(found.value))
        found = problem.sharpened(found, 1e-10)
    except Singular as error:
        raise SolverError(f"R0 could not be computed ({error}). Try a coarser mesh.") from error
    value = float(found.value.real)
    if found.error > 1e-6 * value:
        raise SolverError(f"R0 did not converge: it is about {value:.4g}. Try another mesh.")
    return value, (found.vector / found.vector[np.argmax(np.abs(found.vector))]).real


def _infection_recurs(new: sparse.csr_array, transitions: sparse.csr_array) -> bool:
    """Whether any chain of infection leads back to where it began. If none does, R0 is 0."""
    links = abs(new) + abs(transitions)
    links.eliminate_zeros()
    groups = connected_components(links, connection="strong")[1]
    rows, columns = new.nonzero()
    return bool((groups[rows] == groups[columns]).any())
