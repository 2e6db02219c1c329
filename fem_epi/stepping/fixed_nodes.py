"""Fixed boundary values in a Newton correction, and the people who cross the boundary to keep them."""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System


class FixedNodes:
    """What crosses is what a fixed node's own equation lacks.

    Stiff diffusion magnifies the least error of a neighbour in that. So what the compartment's free
    equations still lack is added, which is nothing once they are solved, and cancels the magnified part.
    """

    def __init__(self, system: System, weights: Floats) -> None:
        """`weights` turn a node's residual into people."""
        assert system.fixed is not None
        self.places, self._system, self._weights = np.flatnonzero(system.fixed), system, weights
        self._compartments = np.asarray(system.comm.largest(system.fixed.any(axis=0))) > 0
        self._lacking = 0.0

    def release(self, residual: Floats) -> float:
        """Takes the fixed unknowns out of `residual`, and returns the people who enter at them."""
        entering = -self._weights[self.places // residual.shape[1]] @ residual.flat[self.places]
        residual.flat[self.places] = 0
        self._lacking = float((self._weights @ residual) @ self._compartments)
        return float(self._system.comm.total(entering))

    def complete(self, correction: Floats, to_held: Floats) -> float:
        """Puts the fixed unknowns' own step into `correction`, and returns those who enter besides."""
        correction.flat[self.places] = 0
        gained = (self._system.mass @ correction) @ self._compartments
        correction.flat[self.places] = to_held.flat[self.places]
        return float(self._system.comm.total(gained - self._lacking))
