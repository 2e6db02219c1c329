"""Newton corrections by sparse LU, for systems so small that compiling would take longer than solving."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.arrays import Floats
from fem_epi.fem.system import System


class Corrector(Protocol):
    """Solves the Newton equation  (1 - c·∂F/∂u) correction = base + c·F(t, u) - u."""

    name: str
    exact_jacobian: bool  # at every iterate, so that one iteration is usually enough
    iterations: int
    exchanges: Floats  # the integrals of `System.exchanges` at the last iterate

    def correction(
        self, t: float, c: float, state: Floats, base: Floats, refresh: bool, reduction: float
    ) -> Floats | None:
        """None if that fails. `refresh` renews what is kept; the residual must fall by `reduction`."""

    def rate(self, t: float, state: Floats) -> Floats:
        """F(t, u)."""


class DirectCorrector:
    name = "sparse LU"
    exact_jacobian = False
    iterations = 0

    def __init__(self, system: System) -> None:
        self.system = system
        self.exchanges: Floats = np.zeros(3)
        self._open = any(exchange != 0 for exchange in system.exchanges)
        rows, columns = system.jacobian_pattern
        size = system.shape[0] * system.shape[1]
        self._matrix = sparse.csc_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (size, size))
        self._entry = self._matrix.data.astype(int) - 1
        self._identity = 1.0 * (rows == columns)

    def correction(
        self, t: float, c: float, state: Floats, base: Floats, refresh: bool, reduction: float
    ) -> Floats | None:
        system = self.system
        if refresh and not self._factor(t, c, state):
            return None
        if self._open:
            self.exchanges = system.mass @ system.nodal("exchanges", t, state)
        return self._lu.solve((base - state + c * system.rate(t, state)).ravel()).reshape(state.shape)

    def rate(self, t: float, state: Floats) -> Floats:
        return self.system.rate(t, state)

    def _factor(self, t: float, c: float, state: Floats) -> bool:
        self._matrix.data[:] = (self._identity - c * self.system.jacobian_entries(t, state))[self._entry]
        try:
            # Pivoting would mix rows, and the rounding of S would seed an infection where there is none.
            self._lu = splu(
                self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return False
        return True
