"""One Runge-Kutta step of the controlled system, and its exact adjoint.

The steps of a search are fixed, so that the cost is a smooth function of the controls and the adjoint gives
its gradient to rounding. Where the system is stiff, a constant matrix L near its Jacobian is taken implicitly
and F - L·u explicitly. Any L keeps the order, and no step needs Newton's method.

Both schemes have order 4: the classical one, and ARK4(3)6L[2]SA of Kennedy and Carpenter (2003), Applied
Numerical Mathematics 44, 139-181.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.arrays import Floats
from fem_epi.studies.control.dynamics import Dynamics

_EXPLICIT_REACH = 2.0  # the step times the Jacobian's norm, within which the classical scheme is stable
_INSIDE = 1e-9  # of a step: a stage at its end sees a jump there from within


def _lower(*rows: list[float]) -> Floats:
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in ([], *rows)])


_CLASSICAL, _CLASSICAL_WEIGHTS = _lower([1 / 2], [0, 1 / 2], [0, 0, 1]), np.array([1, 2, 2, 1]) / 6
_DIAGONAL = 1 / 4
_WEIGHTS = np.array([82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _DIAGONAL])
_IMPLICIT = _lower(
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    _WEIGHTS[:-1].tolist(),
)
_EXPLICIT = _lower(
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
)


class Step(NamedTuple):
    """`settled` is a time at which the coefficients are those of the whole step, if they are steady."""

    begin: float
    size: float
    interval: int
    settled: float


class Scheme:
    """The cheaper scheme that is stable at the start for steps up to `longest`.

    Attributes:
        weights: of the stages' rates in a step.
    """

    def __init__(self, dynamics: Dynamics, longest: float) -> None:
        self._dynamics, self._linear = dynamics, _stiff_part(dynamics, longest)
        stiff = self._linear is not None
        self._explicit = _EXPLICIT if stiff else _CLASSICAL
        self.weights: Floats = _WEIGHTS if stiff else _CLASSICAL_WEIGHTS
        self._rest = _IMPLICIT - _EXPLICIT
        self._fractions = np.clip(self._explicit.sum(axis=1), _INSIDE, 1 - _INSIDE).tolist()
        self._transpose = None if self._linear is None else self._linear.T.tocsr()
        self._factors = lru_cache(4)(self._factorised)

    def _factorised(self, size: float) -> Any:
        assert self._linear is not None
        matrix = sparse.eye_array(self._linear.shape[0]) - size * _DIAGONAL * self._linear
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})

    def _times(self, step: Step) -> list[float]:
        if self._dynamics.steady:
            return [step.settled] * len(self.weights)
        return [step.begin + fraction * step.size for fraction in self._fractions]

    def forward(self, step: Step, state: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """Returns the next state, and each stage's state and rates r."""
        size, shape, start, linear = step.size, state.shape, state.ravel(), self._linear
        stages, rates, moved = (np.empty((len(self.weights), state.size)) for _ in range(3))
        sums = []
        for i, t in enumerate(self._times(step)):
            stage = start + (size * self._explicit[i, :i]) @ rates[:i] if i else start
            if linear is not None:
                if i:
                    stage = self._factors(size).solve(stage + (size * self._rest[i, :i]) @ moved[:i])
                moved[i] = linear @ stage
            rate, summed = self._dynamics.rates(t, stage.reshape(shape))
            stages[i], rates[i] = stage, rate.ravel()
            sums.append(summed)
        return (start + (size * self.weights) @ rates).reshape(shape), stages, sums

    def backward(self, step: Step, stages: Floats, adjoint: Floats, by_sums: Floats) -> tuple[Floats, Floats]:
        """From the gradients by the next state and the stages' r, returns those by the state and controls."""
        size, shape, later, times = step.size, adjoint.shape, adjoint.ravel(), self._times(step)
        loads, by_controls = np.zeros(stages.shape), list[Floats]()
        for i in reversed(range(len(times))):
            by_rate = size * self.weights[i] * later + (size * self._explicit[i + 1 :, i]) @ loads[i + 1 :]
            by_state, own = self._dynamics.pullback(
                times[i], stages[i].reshape(shape), by_rate.reshape(shape), by_sums[i]
            )
            load = by_state.ravel()
            by_controls.append(own)
            if self._transpose is not None:
                load = load + self._transpose @ ((size * self._rest[i + 1 :, i]) @ loads[i + 1 :])
                load = self._factors(size).solve(load, "T") if i else load
            loads[i] = load
        return adjoint + loads.sum(axis=0).reshape(shape), sum(by_controls[1:], by_controls[0])


def _stiff_part(dynamics: Dynamics, longest: float) -> sparse.csr_array | None:
    """The Jacobian at the start if the reactions are stiff, else that of the terms in space if they are."""
    system, start = dynamics.system, dynamics.case.start
    system.couple(0.0, start)
    decay = -np.einsum("nii->ni", system.blocks("source_derivatives", 0.0, start)).min()
    if decay * longest > _EXPLICIT_REACH:
        return system.jacobian(0.0, start, monotone=True)
    if dynamics.case.mesh is None:
        return None
    # Where nothing else depends on the state, an even one leaves the limiter idle, as it mostly is in a run.
    is_plain = not system.fluxes and system.transport.mobility is None
    matrix = system.transport_jacobian(0.0, 0 * start if is_plain else start)
    if 2 * np.abs(matrix.diagonal()).max() * longest <= _EXPLICIT_REACH:
        return None
    matrix = (
        matrix if system.fixed is None else (sparse.diags_array(1.0 * ~system.fixed.ravel()) @ matrix).tocsr()
    )
    matrix.eliminate_zeros()
    return matrix
