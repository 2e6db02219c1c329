"""The rightmost eigenvalue of the full linearised operator, leaving out its zeros.

Zeros belong to conserved totals and to continua of steady states: they lead to a neighbouring
steady state, and are no instability.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from fem_epi.analysis.findings import Growth
from fem_epi.analysis.linear.arnoldi import Ritz
from fem_epi.analysis.linear.exclusion import numerical_range
from fem_epi.analysis.linear.operators import EPSILON, Operator, node_blocks
from fem_epi.analysis.linear.pivots import by_pivots, is_cooperative, is_well_conditioned, only_evens_out
from fem_epi.analysis.linear.rightmost import MOST_SHARP, Rightmost
from fem_epi.analysis.linear.solving import solver
from fem_epi.analysis.problem.problem import BOUNDLESS, Problem
from fem_epi.analysis.remarks import Why
from fem_epi.arrays import Floats, Indices

MOST_DENSE = 900  # unknowns
_ZERO = 1e-10  # of the reactions' pace


def rightmost(problem: Problem, state: Floats, columns: Sequence[int] | Indices | None = None) -> Growth:
    """Returns the rightmost eigenvalue for whole coupled groups of `columns`; by default for all.

    Each group has eigenvalues of its own on each piece. The infected come first: if they grow, little is
    left to ask of the others.
    """
    jacobian, growth = problem.jacobian(state, columns), Growth()
    for group in sorted(jacobian.groups(), key=lambda group: group[0] not in problem.infected):
        operator = jacobian.restricted(jacobian.layout.having(group))
        operator = replace(operator, pace=min(operator.pace, problem.pace(state, group)))
        for kept in filter(len, problem.by_piece(operator.layout)):
            growth |= _of_part(problem, state, operator.restricted(kept), growth)
    return growth


def direction(problem: Problem, state: Floats, value: float) -> Floats:
    """Returns the disturbance that grows at the rate `value`, by inverse iteration."""
    jacobian = problem.jacobian(state)
    solve = solver(jacobian.diagonal_operator(value * (1 + 1e-4)) - jacobian)
    vector = np.random.default_rng(0).standard_normal(jacobian.layout.size)
    for _ in range(3):
        vector = solve(vector)
        vector /= vector[np.argmax(np.abs(vector))]
    return jacobian.layout.spread(vector, state.shape)


def _of_part(problem: Problem, state: Floats, operator: Operator, known: Growth) -> Growth:
    zero = _ZERO * operator.pace
    drifts = problem.drifts(operator.layout)
    if not drifts and (values := _all_eigenvalues(operator, zero)) is not None:
        values = values[np.abs(values) > zero]
        return Growth(complex(values[np.argmax(values.real)]), zero) if len(values) else Growth()
    if drifts and operator.layout.size <= MOST_SHARP and is_cooperative(operator, strictly=True):
        found = _against_a_flow(operator, Growth(), zero)
        if np.isfinite(found.value):
            return found
    balanced = _balanced(operator)
    bounds = _bounds(problem, balanced, enough=known.value.real)
    search = Rightmost(balanced, zero, bounds, Ritz(known.value, known.error))
    found = Growth(
        doubt=Why.UNSEARCHED(box=search.unsearched) if search.unsearched else None,
        is_rightmost=search.is_complete,
    )
    if search.best:
        found = replace(found, value=complex(search.best.value), error=float(search.best.error) + zero)
    if drifts and (found.doubt or (search.best and not is_well_conditioned(search.pencil, search.best))):
        return _against_a_flow(problem.upwinded(operator, state), found, zero)
    return found


def _bounds(problem: Problem, operator: Operator, enough: float = -np.inf) -> Floats:
    """Bounds the eigenvalues' real and imaginary parts. A real bound below `enough` is not improved.

    Diffusion relative to a density is symmetric in units of that density's root.
    """
    if (density := problem.resting_density(operator.layout)) is None:
        return np.array(numerical_range(operator, problem.dissipates))
    root = np.sqrt(density)
    dissipates = problem.dissipates and only_evens_out(operator, density)
    bounds = np.array(numerical_range(operator.in_units(root), dissipates, root))
    return bounds if bounds[0] < enough else np.minimum(bounds, numerical_range(operator, problem.dissipates))


def _against_a_flow(operator: Operator, rough: Growth, zero: float) -> Growth:
    """Finds the growth by pivots, as `rough` may be no eigenvalue. What its search ruled out stays so."""
    root = is_cooperative(operator) and by_pivots(operator, operator.diagonal_operator(), operator.pace)
    if not root:
        return Growth(doubt=Why.CONVECTIVE()) if rough.value.real > 0 else replace(rough, is_rightmost=False)
    zero += EPSILON * np.abs(operator.matrix.diagonal()).max()
    if abs(root.value) <= zero:  # a conserved total, which all others lie to the left of
        return replace(rough if rough.verdict == "stable" else Growth(), is_rightmost=False)
    return Growth(complex(root.value), root.error + zero)


def _all_eigenvalues(operator: Operator, zero: float) -> Any:
    """Returns the spectrum; None if it would cost too much, or rounding would blur it by more than `zero`."""
    size, distant = operator.layout.size, operator.distant
    if distant is None and not operator.movement.count_nonzero():
        return np.linalg.eigvals(node_blocks(operator.local, operator.layout)[0]).ravel()
    if size > MOST_DENSE or 10 * EPSILON * abs(operator.matrix.diagonal()).max() > zero:
        return None
    return linalg.eigvals(operator.dense(), overwrite_a=True)


def _balanced(operator: Operator) -> Operator:
    """Measures each compartment in a unit of its own size, without which residuals understate errors."""
    blocks, places = node_blocks(operator.local, operator.layout)
    typical = np.where(np.abs(blocks) < BOUNDLESS, np.abs(blocks), 0).mean(axis=0)
    np.fill_diagonal(typical, 0)
    units = linalg.matrix_balance(typical, permute=False, separate=True)[1][0]
    return operator.in_units(units[places % len(units)])
