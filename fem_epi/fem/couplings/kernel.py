"""`kernel`: the sum of kernel(|x - y|)·g(y) over the nodes y, each with its mass."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from fem_epi.arrays import Floats
from fem_epi.case.couplings.kernels import Profile
from fem_epi.fem.couplings.gathering import Gathering
from fem_epi.fem.couplings.multipole import Multipole

DENSE_NODES = 1500  # up to here the whole matrix is cheaper


class Kernel(Gathering):
    def __init__(self, points: Floats, mass: Floats, profile: Profile, tolerance: float) -> None:
        self._mass = mass
        self._matrix: Floats | Multipole
        if len(points) <= DENSE_NODES:
            self._matrix = np.maximum(profile(cdist(points, points)), 0)
        else:
            self._matrix = Multipole(points, profile, tolerance)
        self.gain = self(np.ones(len(points)))

    def __call__(self, field: Floats) -> Floats:
        return self._matrix @ (self._mass * field)

    def value(self, inputs: Sequence[Floats]) -> Floats:
        """At the very end of a kernel's tail, a polynomial may dip below 0."""
        total = self(inputs[0])
        return total if inputs[0].min() < 0 else np.maximum(total, 0)
