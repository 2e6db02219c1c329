"""The rightmost eigenvalue of the full linearised operator, leaving out its zeros.

Zeros belong to conserved totals and to continua of steady states: they lead to a neighbouring
steady state, and are no instability.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from fem_epi.analysis.spatial.arnoldi import Problem, Ritz
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.linear import Singular, coupled_groups, restricted, unknowns
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import SolverError

MOST_DENSE = 900  # unknowns
MOST_SHARP = 12_000  # unknowns, above which factors are dear and three digits of a growth rate must do
_WORK = 250_000  # unknowns factored, after which a large problem gets only the shifts that a verdict needs
_SURE_SHIFTS = 3  # beside 0, and at the rightmost real and complex local eigenvalues
_SAMPLED_NODES = 300


def rightmost(frozen: Frozen, state: Floats, columns: Sequence[int] | None = None) -> Ritz | None:
    """Over the compartments in `columns`, by default all; None if every eigenvalue is 0."""
    jacobian, local = frozen.jacobian(state), frozen.reaction_jacobians(state)
    jacobian.eliminate_zeros()
    diffusion, pace, found = frozen.diffusion(state), frozen.pace(state), []
    for group in coupled_groups(jacobian, frozen.width):  # each has its own eigenvalues
        if columns is not None and group[0] not in columns:
            continue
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
                problem = _problem(frozen, _balanced(matrix, blocks), nodes, len(group), zero)
                best = _by_shifts(problem, _shifts(blocks, diffusion[np.ix_(nodes, group)], zero))
            found += [best] if best else []
    best = max(found, key=lambda ritz: ritz.value.real, default=None)
    return best and replace(best, cut_short=any(ritz.cut_short for ritz in found))


def direction(frozen: Frozen, state: Floats, value: complex) -> Floats:
    """The disturbance that grows at the rate `value`, by inverse iteration."""
    layout = frozen.layout(frozen.width)
    solve = layout.solver(value * (1 + 1e-4) * layout.identity - frozen.jacobian(state))
    vector = np.random.default_rng(0).standard_normal(state.size).astype(type(value))
    for _ in range(3):
        vector = solve(vector)
        vector /= vector[np.argmax(np.abs(vector))]
    return vector.real.reshape(state.shape)


def _among(values: Floats, zero: float) -> Ritz | None:
    values = values[np.abs(values) > zero]
    return Ritz(complex(values[np.argmax(values.real)]), zero, None) if len(values) else None


def _balanced(matrix: sparse.csr_array, blocks: Floats) -> sparse.csr_array:
    """With each compartment in a unit of its own size, without which residuals understate errors."""
    typical = np.abs(np.where(np.abs(blocks) < 1e50, blocks, 0)).mean(axis=0)
    np.fill_diagonal(typical, 0)
    units = np.tile(linalg.matrix_balance(typical, permute=False, separate=True)[1][0], len(blocks))
    return (sparse.diags_array(1 / units) @ matrix @ sparse.diags_array(units)).tocsr()


def _problem(frozen: Frozen, matrix: sparse.csr_array, nodes: Indices, width: int, zero: float) -> Problem:
    layout = frozen.layout(width, nodes)
    start = 1 + np.random.default_rng(0).standard_normal(layout.size)
    return Problem(matrix, layout.identity, layout, start, zero)


def _local_spectrum(blocks: Floats, diffusion: Floats) -> tuple[Any, Any]:
    """The eigenvalues of J(x) at each node, and of J(x) - λ D(x) at a sample of nodes and of λ."""
    own = np.linalg.eigvals(blocks)
    sample = np.argsort(own.real.max(axis=1))[np.linspace(0, len(own) - 1, _SAMPLED_NODES).astype(int)]
    scale = np.abs(own[sample]).max(axis=1) / np.maximum(diffusion[sample].max(axis=1), 1e-100)
    damping = np.einsum(
        "l,n,ni,ij->lnij", np.logspace(-2, 3, 16), scale, diffusion[sample], np.eye(own.shape[1])
    )
    return own, np.concatenate([own.ravel(), np.linalg.eigvals(blocks[sample] - damping).ravel()])


def _shifts(blocks: Floats, diffusion: Floats, zero: float) -> list[tuple[complex, float]]:
    """Where to look, each with the largest growth rate that the local spectrum suggests there."""
    own, values = _local_spectrum(blocks, diffusion)
    least = max(1e-3 * float(np.median(np.abs(own).max(axis=1))), 1e3 * zero)
    top = float(values.real.max())
    shifts = [(complex(least), np.inf)]
    if top > least:
        shifts.append((complex(1.05 * top), np.inf))
    if (blocks * (1 - np.eye(own.shape[1])) >= 0).all():
        # Cooperative: the rightmost eigenvalue is real, and nearest to any shift on its right.
        return [(shift, -np.inf) for shift, _ in reversed(shifts)]
    # An oscillation that is well damped everywhere would show about the first shift if it mattered.
    lively = values[values.imag > np.maximum(-values.real, zero)]
    if len(lively):
        first, growing = lively[np.argmax(lively.real)], lively.imag[lively.real > 0]
        for pitch in (first.imag, *(np.quantile(growing, [0.5, 0.9, 0.1]) if len(growing) else ())):
            new = complex(max(first.real, 0) + 0.02 * pitch, pitch)
            if all(abs(new - shift) > max(0.3 * pitch, 1.5 * new.real) for shift, _ in shifts):
                shifts.append((new, first.real + 0.05 * pitch))
    return shifts


def _by_shifts(problem: Problem, shifts: list[tuple[complex, float]]) -> Ritz:
    large = problem.layout.size > MOST_SHARP and problem.layout.dimension > 1
    tolerance, most_work = (1e-3, _WORK) if large else (1e-5, np.inf)
    found: list[Ritz] = []
    cut_short = False
    for number, (shift, promise) in enumerate(shifts):
        if any(ritz.value.real - ritz.error >= promise for ritz in found):
            continue
        if large and found and _is_ruled_out(problem, shift, max(ritz.value.real for ritz in found)):
            continue
        if found and number >= _SURE_SHIFTS and problem.work >= most_work:
            cut_short = True
            continue
        with suppress(Singular):
            found += [ritz] if (ritz := problem.near(shift)) else []
    if not found:
        raise SolverError("the growth rates about a steady state did not converge. Try a coarser mesh.")
    found.sort(key=lambda ritz: -ritz.value.real - ritz.error)
    best = problem.sharpened(found[0], tolerance, most_work)
    for ritz in found[1:]:
        if ritz.value.real + ritz.error > best.value.real and abs(ritz.value - best.value) > 2 * ritz.error:
            best = max(best, problem.sharpened(ritz, tolerance, most_work), key=lambda each: each.value.real)
    return Ritz(complex(best.value), best.error + problem.zero, None, cut_short)


def _is_ruled_out(problem: Problem, shift: complex, best: float) -> bool:
    """Whether the runs so far show that nothing about `shift` lies well to the right of `best`."""
    left = best + 0.25 * abs(best)
    if left >= shift.real:
        return False
    reals = left + (shift.real - left) * np.append(0, np.geomspace(1e-4, 1, 60))
    places = (reals[:, None] + 1j * shift.imag * np.linspace(0.5, 1.5, 41)).ravel()
    # The gap that a sharp Ritz value leaves is narrow enough to fall between the places.
    hints = np.concatenate([run.shift - 1 / run.inverses[run.inverses != 0] for run in problem.runs])
    inside = (hints.real > left) & (np.abs(np.abs(hints.imag) - shift.imag) <= shift.imag / 2)
    places = np.append(places, hints[inside & (np.abs(hints) > problem.zero)])
    return bool(np.any([run.rules_out(places) for run in problem.runs], axis=0).all())
