"""The rightmost eigenvalue of the full linearised operator, leaving out its zeros.

Zeros belong to conserved totals and to continua of steady states: they lead to a neighbouring
steady state, and are no instability.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.spatial.arnoldi import Problem, Ritz
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.linear import Singular, restricted, unknowns
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import SolverError

MOST_DENSE = 900  # unknowns
_SAMPLED_NODES = 300


def rightmost(frozen: Frozen, state: Floats, columns: Sequence[int] | None = None) -> Ritz | None:
    """Over the compartments in `columns`, by default all; None if every eigenvalue is 0."""
    jacobian, local = frozen.jacobian(state), frozen.reaction_jacobians(state)
    jacobian.eliminate_zeros()
    diffusion, pace, found = frozen.diffusion(state), frozen.pace(state), []
    for group in _coupled_groups(jacobian, frozen.width, range(frozen.width) if columns is None else columns):
        for nodes in frozen.piece_nodes:
            matrix = restricted(jacobian, unknowns(nodes, group, frozen.width))
            zero = 1e-8 * pace + 1e-14 * float(np.quantile(np.abs(matrix.diagonal()), 0.99))
            blocks = local[np.ix_(nodes, group, group)]
            rows, others = matrix.nonzero()
            if (rows // len(group) == others // len(group)).all():  # nobody in this group moves
                best = _among(np.linalg.eigvals(blocks).ravel(), zero)
            elif matrix.shape[0] <= MOST_DENSE:
                best = _among(linalg.eigvals(matrix.toarray(), overwrite_a=True), zero)
            else:
                problem = _problem(frozen, matrix, nodes, len(group), zero)
                best = _by_shifts(problem, _shifts(blocks, diffusion[np.ix_(nodes, group)], zero))
            found += [best] if best else []
    return max(found, key=lambda ritz: ritz.value.real, default=None)


def direction(frozen: Frozen, state: Floats, value: complex) -> Floats:
    """The disturbance that grows at the rate `value`, by inverse iteration."""
    layout = frozen.layout(frozen.width)
    solve = layout.solver(value * (1 + 1e-4) * layout.identity - frozen.jacobian(state))
    vector = np.random.default_rng(0).standard_normal(state.size).astype(type(value))
    for _ in range(3):
        vector = solve(vector)
        vector /= vector[np.argmax(np.abs(vector))]
    return vector.real.reshape(state.shape)


def _coupled_groups(jacobian: sparse.csr_array, width: int, columns: Sequence[int]) -> list[Indices]:
    """The Jacobian is block triangular in these groups of compartments, so each has its own eigenvalues."""
    rows, others = jacobian.nonzero()
    acts, chosen = np.zeros((width, width), bool), np.array(columns, int)
    acts[rows % width, others % width] = True
    count, labels = connected_components(acts[np.ix_(chosen, chosen)], connection="strong")
    return [chosen[labels == label] for label in range(count)]


def _among(values: Floats, zero: float) -> Ritz | None:
    values = values[np.abs(values) > zero]
    return Ritz(complex(values[np.argmax(values.real)]), zero, None) if len(values) else None


def _problem(frozen: Frozen, matrix: sparse.csr_array, nodes: Indices, width: int, zero: float) -> Problem:
    layout = frozen.layout(width, nodes)
    start = 1 + np.random.default_rng(0).standard_normal(layout.size)
    return Problem(matrix, layout.identity, layout, start, zero)


def _shifts(blocks: Floats, diffusion: Floats, zero: float) -> list[complex]:
    """Where to look: beside 0, and where J(x) - λ D(x) has its rightmost real and complex eigenvalues."""
    own = np.linalg.eigvals(blocks)
    rates = own.real.max(axis=1)
    sample = np.argsort(rates)[np.linspace(0, len(rates) - 1, _SAMPLED_NODES).astype(int)]
    scale = np.abs(own[sample]).max(axis=1) / np.maximum(diffusion[sample].max(axis=1), 1e-100)
    damping = np.einsum(
        "l,n,ni,ij->lnij", np.logspace(-2, 3, 16), scale, diffusion[sample], np.eye(own.shape[1])
    )
    values = np.concatenate([own.ravel(), np.linalg.eigvals(blocks[sample] - damping).ravel()])
    typical = float(np.median(np.abs(own).max(axis=1)))
    shifts = [complex(max(1e-3 * typical, 1e3 * zero))]
    if (top := values.real.max()) > 3 * shifts[0].real:
        shifts.append(complex(1.05 * top))
    # An oscillation that is well damped everywhere would show about the first shift if it mattered.
    lively = values[values.imag > np.maximum(-values.real, zero)]
    if len(lively):
        first = lively[np.argmax(lively.real)]
        growing = lively[lively.real > 0]
        pitches = np.quantile(growing.imag, [0.1, 0.5, 0.9]) if len(growing) else []
        for pitch in (first.imag, np.median(own.imag.max(axis=1)), *pitches):
            if pitch > zero and all(abs(pitch - shift.imag) > 0.3 * pitch for shift in shifts):
                shifts.append(complex(max(first.real, 0) + 0.02 * pitch, pitch))
    return shifts


def _by_shifts(problem: Problem, shifts: list[complex]) -> Ritz:
    found = []
    for shift in shifts:
        with suppress(Singular):
            found += [ritz] if (ritz := problem.near(shift)) else []
    if not found:
        raise SolverError("the growth rates about a steady state did not converge. Try a coarser mesh.")
    found.sort(key=lambda ritz: -ritz.value.real - ritz.error)
    best = problem.sharpened(found[0], 1e-5)
    for ritz in found[1:]:
        if ritz.value.real + ritz.error > best.value.real and abs(ritz.value - best.value) > 2 * ritz.error:
            best = max(best, problem.sharpened(ritz, 1e-5), key=lambda each: each.value.real)
    return Ritz(complex(best.value), best.error + problem.zero, None)
