"""Newton corrections by sparse LU, for systems so small that compiling would take longer than solving."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.newton import Equation


class DirectCorrector:
    name = "sparse LU"
    exact_jacobian = False
    iterations, stiffness = 0, 0.0

    def __init__(self, system: System) -> None:
        self.system = system
        self.exchanges: Floats = np.zeros(3)
        rows, columns = system.jacobian_pattern
        size = system.shape[0] * system.shape[1]
        self._matrix = sparse.csc_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (size, size))
        self._entry = self._matrix.data.astype(int) - 1
        self._identity, self._compartment = 1.0 * (rows == columns), rows % system.shape[1]

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        system, (t, c, base, decay) = self.system, equation
        if refresh and not self._factor(equation, state):
            return None
        nodal = system.nodal("sources_and_exchanges", t, state)
        self.exchanges = system.mass.dot(nodal[:, -3:])
        rate = nodal[:, :-3] + system.diffusion(t, state)
        if decay is not None:
            rate -= decay * state
        return self._lu.solve((base - state + c * rate).ravel()).reshape(state.shape)

    def rate(self, t: float, state: Floats) -> Floats:
        return self.system.rate(t, state)

    def _factor(self, equation: Equation, state: Floats) -> bool:
        t, c, _, decay = equation
        identity = self._identity if decay is None else self._identity * (1 + c * decay[self._compartment])
        self._matrix.data[:] = (identity - c * self.system.jacobian_entries(t, state))[self._entry]
        blocks = self.system.blocks("source_derivatives", t, state)
        self.stiffness = c * float(np.abs(blocks.diagonal(0, 1, 2)).max())
        try:
            # Pivoting would mix rows, and the rounding of S would seed an infection where there is none.
            self._lu = splu(
                self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return False
        return True
