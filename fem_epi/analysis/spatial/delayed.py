"""Growth rates when a coupling looks back in time, about a steady state that varies in space.

They are the roots s of a nonlinear eigenvalue problem, (diag(s, exp(s·τ)) - J)·v = 0, with the J of `opened`.
Following a disturbance through time shows which roots lie furthest right. Inverse iteration then makes each
exact (Ruhe, SIAM J. Numer. Anal. 10, 1973).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.analysis.findings import Growth
from fem_epi.analysis.linear.evolution import Evolution, Multiplier, TooCostly, longest_step
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import Singular, solver
from fem_epi.analysis.problem.opening import opened
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Why
from fem_epi.analysis.spatial.growth import rightmost
from fem_epi.arrays import Floats

_FIRST_STEPS = (
    32  # of the span over which a disturbance is followed; it is lengthened until roots stand apart
)
_LENGTHENINGS = 4
_CONVERGED = 1e-5  # the relative residual of a multiplier
_STEPPING = 0.02  # the relative error that the steps may leave in a root
_POLISHED = 3  # roots, since the steps may have put them in the wrong order
_SHARP = 1e-8


def delayed_growth(problem: Problem, state: Floats, columns: Sequence[int] | None = None) -> Growth:
    """Returns the rightmost root for the compartments in `columns`, leaving out zeros; by default for all."""
    whole = opened(problem, problem.pace(state))
    state, growth = whole.extended(problem, state), Growth()
    jacobian = whole.problem.jacobian(state, whole.with_delayed(columns))
    for group in jacobian.groups():
        if not whole.lags[group].any():
            growth |= rightmost(whole.problem, state, group)
        elif not whole.lags[group].all():
            operator = jacobian.restricted(jacobian.layout.having(group))
            for kept in filter(len, whole.problem.by_piece(operator.layout)):
                part = operator.restricted(kept)
                growth |= _of_part(part, whole.lags[part.layout.columns])
    return growth


def _of_part(operator: Operator, lags: Floats) -> Growth:
    if lags.all():  # nobody lives here
        return Growth()
    step, found = longest_step([operator], lags), None
    for lengthening in range(_LENGTHENINGS):
        count = max(_FIRST_STEPS, int(lags.max() / step) + 1) * 4**lengthening
        try:
            evolution = Evolution([operator], lags, np.array([count * step]), np.array([count]))
            found = evolution, evolution.multipliers(_CONVERGED, neutral=True)
        except (TooCostly, Singular):
            break
        if not found[1] or found[1][0].residual < _CONVERGED:
            break
    if found is None:
        return Growth(doubt=Why.TOO_COSTLY())
    evolution, multipliers = found
    near = [each for each in multipliers[1:] if each.residual < _STEPPING]
    growth = Growth()
    for each in [*multipliers[:1], *near][:_POLISHED]:
        rough = evolution.exponent(each)
        if rough.real + _STEPPING * abs(rough) > growth.value.real:
            growth |= _polished(operator, lags, rough, each, evolution.period)
    if not multipliers or (first := multipliers[0]).residual < 10 * _CONVERGED:
        return growth
    return growth | Growth(
        doubt=Why.UNCONVERGED() if first.log + first.residual > 0 else None, is_rightmost=False
    )


def _polished(
    operator: Operator, lags: Floats, rough: complex, multiplier: Multiplier, period: float
) -> Growth:
    now, doubt = lags == 0, _STEPPING * abs(rough) + multiplier.residual / period
    root: Any = rough if abs(rough.imag) > 1e-6 * abs(rough) else rough.real
    vector, error = np.zeros(len(lags), type(root)), doubt
    start = multiplier.vector[: now.sum()]
    start = start / start[np.argmax(np.abs(start))]
    vector[now] = start if isinstance(root, complex) else start.real
    for steps in range(10):
        factors = np.exp(root * lags)
        try:
            image = solver(operator.diagonal_operator(np.where(now, root, factors)) - operator)(
                np.where(now, 1, lags * factors) * vector
            )
        except Singular:  # as it is at the root itself
            break
        if steps:  # the first only fills in the delayed values
            change = np.vdot(vector[now], vector[now]) / np.vdot(vector[now], image[now])
            root, error = root - change, abs(change)
        vector = image / np.abs(image[now]).max()
        if error < _SHARP * abs(root) or not abs(root - rough) < 3 * doubt:
            break
    if not abs(root - rough) < 3 * doubt:
        return Growth(rough, doubt)
    return Growth(complex(root.real, abs(root.imag)), float(error + _SHARP * abs(root)))
