"""The rightmost eigenvalue of the full linearised operator, leaving out its zeros.

Zeros belong to conserved totals and to continua of steady states: they lead to a neighbouring
steady state, and are no instability.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from fem_epi.analysis.results import Verdict
from fem_epi.analysis.spatial.arnoldi import Ritz
from fem_epi.analysis.spatial.exclusion import Box, numerical_range
from fem_epi.analysis.spatial.frozen import BOUNDLESS, Frozen
from fem_epi.analysis.spatial.linear import solver
from fem_epi.analysis.spatial.operators import EPSILON, Operator, node_blocks
from fem_epi.analysis.spatial.pivots import by_pivots, is_cooperative, is_well_conditioned, only_evens_out
from fem_epi.analysis.spatial.rightmost import MOST_SHARP, Rightmost
from fem_epi.arrays import Floats, Indices

MOST_DENSE = 900  # unknowns
_ZERO = 1e-10  # of the reactions' pace
_CONVECTIVE = (
    "A disturbance can grow while the flow carries it along, but whether it grows in place could not be "
    "told: the eigenvalues are too sensitive to rounding. Run the case from nearby to see."
)


@dataclass(frozen=True)
class Growth:
    """The rightmost eigenvalue that was found; -inf if every one is 0.

    Attributes:
        doubt: if one with a positive real part could not be ruled out, why, in a sentence or two.
        is_rightmost: False if one could lie further right.
    """

    value: complex = -np.inf
    error: float = 0.0
    doubt: str = ""
    is_rightmost: bool = True

    @property
    def verdict(self) -> Verdict:
        if self.value.real > self.error:
            return "unstable"
        return "stable" if -np.inf < self.value.real < -self.error and not self.doubt else "marginal"

    def __or__(self, other: "Growth") -> "Growth":
        """That of two operators together."""
        faster = max(self, other, key=lambda each: each.value.real - each.error)
        doubt, is_rightmost = self.doubt or other.doubt, self.is_rightmost and other.is_rightmost
        return Growth(faster.value, faster.error, doubt, is_rightmost and not doubt)


def rightmost(frozen: Frozen, state: Floats, columns: Sequence[int] | Indices | None = None) -> Growth:
    """Over the compartments in `columns`, by default all. They must be whole coupled groups.

    Each group has eigenvalues of its own on each piece. The infected come first: if they grow, little is
    left to ask of the others.
    """
    jacobian, growth = frozen.jacobian(state, columns), Growth()
    for group in sorted(jacobian.groups(), key=lambda group: group[0] not in frozen.infected):
        operator = jacobian.restricted(jacobian.layout.having(group))
        operator = replace(operator, pace=min(operator.pace, frozen.pace(state, group)))
        for kept in filter(len, frozen.by_piece(operator.layout)):
            growth |= _of_part(frozen, state, operator.restricted(kept), growth)
    return growth


def direction(frozen: Frozen, state: Floats, value: float) -> Floats:
    """The disturbance that grows at the rate `value`, by inverse iteration."""
    jacobian = frozen.jacobian(state)
    solve = solver(jacobian.diagonal_operator(value * (1 + 1e-4)) - jacobian)
    vector = np.random.default_rng(0).standard_normal(jacobian.layout.size)
    for _ in range(3):
        vector = solve(vector)
        vector /= vector[np.argmax(np.abs(vector))]
    return jacobian.layout.spread(vector, state.shape)


def _of_part(frozen: Frozen, state: Floats, operator: Operator, known: Growth) -> Growth:
    zero = _ZERO * operator.pace
    drifts = frozen.drifts(operator.layout)
    if not drifts and (values := _all_eigenvalues(operator, zero)) is not None:
        values = values[np.abs(values) > zero]
        return Growth(complex(values[np.argmax(values.real)]), zero) if len(values) else Growth()
    if drifts and operator.layout.size <= MOST_SHARP and is_cooperative(operator, strictly=True):
        found = _against_a_flow(operator, Growth(), zero)
        if np.isfinite(found.value):
            return found
    balanced = _balanced(operator)
    search = Rightmost(balanced, zero, _bounds(frozen, balanced), Ritz(known.value, known.error))
    found = Growth(doubt=_left_out(search.unsearched), is_rightmost=search.is_complete)
    if search.best:
        found = replace(found, value=complex(search.best.value), error=float(search.best.error) + zero)
    if drifts and (found.doubt or (search.best and not is_well_conditioned(search.problem, search.best))):
        return _against_a_flow(frozen.upwinded(operator, state), found, zero)
    return found


def _bounds(frozen: Frozen, operator: Operator) -> Floats:
    """Diffusion relative to a density is symmetric in units of that density's root, which bound it better."""
    bounds = np.array(numerical_range(operator, frozen.dissipates))
    if (density := frozen.resting_density(operator.layout)) is None:
        return bounds
    root = np.sqrt(density)
    dissipates = frozen.dissipates and only_evens_out(operator, density)
    return np.minimum(bounds, numerical_range(operator.in_units(root), dissipates, root))


def _against_a_flow(operator: Operator, rough: Growth, zero: float) -> Growth:
    """`rough` may be no eigenvalue. What its search ruled out stays ruled out."""
    root = is_cooperative(operator) and by_pivots(operator, operator.diagonal_operator(), operator.pace)
    if not root:
        return Growth(doubt=_CONVECTIVE) if rough.value.real > 0 else replace(rough, is_rightmost=False)
    zero += EPSILON * np.abs(operator.matrix.diagonal()).max()
    if abs(root.value) <= zero:  # a conserved total, which all others lie to the left of
        return replace(rough if rough.verdict == "stable" else Growth(), is_rightmost=False)
    return Growth(complex(root.value), root.error + zero)


def _left_out(box: Box | None) -> str:
    if box is None:
        return ""
    return (
        "Nothing that grows was found, but the search was too costly to finish. It left out growth "
        f"rates up to {box.right:.3g} with angular frequencies from {box.bottom:.3g} to {box.top:.3g}. "
        "A coarser mesh gets a longer search."
    )


def _all_eigenvalues(operator: Operator, zero: float) -> Any:
    """None if they would cost too much, or rounding would blur them by more than `zero`."""
    size, distant = operator.layout.size, operator.distant
    if distant is None and not operator.movement.count_nonzero():
        return np.linalg.eigvals(node_blocks(operator.local, operator.layout)[0]).ravel()
    if size > MOST_DENSE or 10 * EPSILON * abs(operator.matrix.diagonal()).max() > zero:
        return None
    matrix = operator.matrix.toarray()
    if distant is not None:
        matrix += np.column_stack([distant @ unit for unit in np.eye(size)])
    return linalg.eigvals(matrix, overwrite_a=True)


def _balanced(operator: Operator) -> Operator:
    """With each compartment in a unit of its own size, without which residuals understate errors."""
    blocks, places = node_blocks(operator.local, operator.layout)
    typical = np.where(np.abs(blocks) < BOUNDLESS, np.abs(blocks), 0).mean(axis=0)
    np.fill_diagonal(typical, 0)
    units = linalg.matrix_balance(typical, permute=False, separate=True)[1][0]
    return operator.in_units(units[places % len(units)])
