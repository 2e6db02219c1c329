"""The rightmost eigenvalue of the full linearised operator, leaving out its zeros.

Zeros belong to conserved totals and to continua of steady states: they lead to a neighbouring
steady state, and are no instability.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from fem_epi.analysis.results import Verdict
from fem_epi.analysis.spatial.arnoldi import Problem, Ritz
from fem_epi.analysis.spatial.exclusion import Box, Unsearched, numerical_range
from fem_epi.analysis.spatial.frozen import BOUNDLESS, Frozen
from fem_epi.analysis.spatial.linear import Singular, solver
from fem_epi.analysis.spatial.operators import EPSILON, Operator, node_blocks
from fem_epi.arrays import Floats

MOST_DENSE = 900  # unknowns
MOST_SHARP = 12_000  # unknowns, above which factors are dear and three digits of a growth rate must do
_ZERO = 1e-10  # of the reactions' pace
_NEAR, _FAR = 1e-2, 3.0  # of the same: the range of the first shift
_SLACK = 1e-3  # the share by which an eigenvalue that was missed may exceed the growth rate found

# The shifts that a problem may take: so many unknowns factored in all, but within these numbers.
_VERDICT_WORK, _VERDICT_SHIFTS = 2_000_000, (10, 80)
_RATE_WORK, _RATE_SHIFTS = 150_000, (1, 30)


@dataclass(frozen=True)
class Growth:
    """The rightmost eigenvalue that was found; -inf if every one is 0.

    Attributes:
        unsearched: where one with a positive real part could not be ruled out.
        is_rightmost: False if one could lie further right, though it would not change the verdict.
    """

    value: complex = -np.inf
    error: float = 0.0
    unsearched: Box | None = None
    is_rightmost: bool = True

    @property
    def verdict(self) -> Verdict:
        if self.value.real > self.error:
            return "unstable"
        return "stable" if -np.inf < self.value.real < -self.error and not self.unsearched else "marginal"

    def including(self, found: Ritz | None) -> "Growth":
        if found is None or found.value.real - found.error <= self.value.real - self.error:
            return self
        return replace(self, value=complex(found.value), error=float(found.error))


def rightmost(frozen: Frozen, state: Floats, columns: Sequence[int] | None = None) -> Growth:
    """Over the compartments in `columns`, by default all."""
    growth = Growth()
    for operator in _independent_parts(frozen, state, columns):
        zero = _ZERO * operator.pace
        if (values := _all_eigenvalues(operator, zero)) is None:
            growth = _Search(_balanced(operator), zero, frozen.dissipates, growth).finished()
        elif len(values := values[np.abs(values) > zero]):
            growth = growth.including(Ritz(values[np.argmax(values.real)], zero))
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


def _independent_parts(frozen: Frozen, state: Floats, columns: Sequence[int] | None) -> Iterator[Operator]:
    """Each coupled group of compartments on each piece of the domain, which has eigenvalues of its own.

    The infected come first: if they grow, little is left to ask of the others.
    """
    jacobian = frozen.jacobian(state)
    for group in sorted(jacobian.groups(), key=lambda group: group[0] not in frozen.infected):
        if columns is None or group[0] in columns:
            part = jacobian.restricted(jacobian.layout.having(group))
            part = replace(part, pace=min(part.pace, frozen.pace(state, group)))
            yield from (part.restricted(kept) for kept in frozen.by_piece(part.layout) if len(kept))


def _all_eigenvalues(operator: Operator, zero: float) -> Any:
    """None if they would cost too much, or rounding would blur them by more than `zero`."""
    if operator.distant is not None:
        return None
    if not operator.movement.count_nonzero():
        return np.linalg.eigvals(node_blocks(operator.local, operator.layout)[0]).ravel()
    if operator.layout.size > MOST_DENSE or 10 * EPSILON * abs(operator.matrix.diagonal()).max() > zero:
        return None
    return linalg.eigvals(operator.matrix.toarray(), overwrite_a=True)


def _balanced(operator: Operator) -> Operator:
    """With each compartment in a unit of its own size, without which residuals understate errors."""
    blocks, places = node_blocks(operator.local, operator.layout)
    typical = np.where(np.abs(blocks) < BOUNDLESS, np.abs(blocks), 0).mean(axis=0)
    np.fill_diagonal(typical, 0)
    units = linalg.matrix_balance(typical, permute=False, separate=True)[1][0]
    return operator.in_units(units[places % len(units)])


class _Search:
    """Shift-invert Arnoldi, until no place is left to the right of 0, and then of the best value found."""

    def __init__(self, operator: Operator, zero: float, dissipates: bool, known: Growth) -> None:
        layout = operator.layout
        start = np.random.default_rng(0).standard_normal(layout.size) / np.sqrt(layout.weights)
        self._problem = Problem(operator, operator.diagonal_operator(), start, zero)
        self._right, self._top = numerical_range(operator, dissipates)
        self._tolerance = 1e-3 if layout.size > MOST_SHARP and layout.dimension > 1 else 1e-5
        self._size, self._growth = layout.size, known

    def finished(self) -> Growth:
        if self._right <= self._line():
            return self._growth
        near, far = (share * self._problem.A.pace for share in (_NEAR, _FAR))
        self._look(complex(min(max(self._right, 0) + near, far)))
        if (unsearched := self._settle_sign()) and self._growth.verdict != "unstable":
            return replace(self._growth, unsearched=unsearched)
        if not np.isfinite(self._line()):
            self._look(complex(near))
        return self._growth if self._settle_rate() else replace(self._growth, is_rightmost=False)

    def _settle_sign(self) -> Box | None:
        """What is left unsearched of the right half-plane, when an eigenvalue there or the budget ends it."""
        places, runs = self._places(0.0), self._problem.runs
        most = np.clip(_VERDICT_WORK / self._size, *_VERDICT_SHIFTS)
        while self._growth.verdict != "unstable":
            places.narrow(runs)
            if not places.hull or len(runs) >= most or not self._look(places.next_shift(runs)):
                break
        return places.hull

    def _settle_rate(self) -> bool:
        runs, line = self._problem.runs, None
        most = len(runs) + np.clip(_RATE_WORK / self._size, *_RATE_SHIFTS)
        while np.isfinite(self._line()):
            if line != self._line():
                places = self._places(line := self._line())
            places.narrow(runs)
            if not places.hull or len(runs) >= most or not self._look(places.next_shift(runs)):
                return not places.hull
        return False

    def _line(self) -> float:
        """Only an eigenvalue to the right of it would change the result."""
        rate = self._growth.value.real
        return rate + self._growth.error + _SLACK * abs(rate) if np.isfinite(rate) else rate

    def _places(self, left: float) -> Unsearched:
        return Unsearched(Box(left, self._right, 0.0, self._top), self._size, self._problem.zero)

    def _look(self, shift: complex) -> bool:
        """One run, and more for an eigenvalue that beats those known. False if it could not be made."""
        try:
            found = self._problem.near(shift)
        except Singular:
            return False
        if self._growth.including(found) is not self._growth:
            assert found is not None
            found = self._problem.sharpened(found, self._tolerance)
        if found is not None and found.value.real - found.error <= self._right:
            self._growth = self._growth.including(replace(found, error=found.error + self._problem.zero))
        return True
