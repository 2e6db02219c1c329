"""The error of an eigenvalue, from what its mode leaves over in the space of one degree more.

For an M-normalised mode u with residual r = K u - λ M u in the richer space, rᵀK⁻¹r is to
leading order the amount by which λ would fall there. That is nearly all of the error of a smooth
mode, and over half of it beside a re-entrant corner or a slit.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.analysis.spectrum.pencil import MOST_FACTORED, Factors, Pencil
from fem_epi.analysis.spectrum.space import Space
from fem_epi.arrays import Floats

SAFETY = 2.0  # covers the part of the error that the richer space has too
ROUNDING = 2e-15
_BLOCK_ENTRIES = 12_000_000  # of the vectors handled at once
_MOST_STEPS = 60


class Estimator:
    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.space = Space(pencil.space.medium, pencil.space.degree + 1)
        self.factorable = self.space.size <= MOST_FACTORED[pencil.mesh.dimension]
        self._prepared: tuple[sparse.csr_array, sparse.csr_array, Factors] | None = None

    def errors(self, values: Floats, vectors: Floats) -> Floats:
        """Estimates the errors of rising `values`, from their M-normalised `vectors`."""
        step = max(1, min(32, _BLOCK_ENTRIES // self.space.size))
        drops = np.zeros(len(values))
        for start in range(0, len(values), step):
            block = slice(start, start + step)
            drops[block] = self._drops(values[block], vectors[:, block])
        # Values may overtake each other as they fall, and an error belongs to a place in the order.
        by_place = values - np.sort(values / (1 + drops / values))
        return SAFETY * np.maximum(by_place, 0) + ROUNDING * values

    def _drops(self, values: Floats, vectors: Floats) -> Floats:
        if self.factorable:
            stiffness, mass, factors = self.prepared()
            residuals = stiffness @ vectors - mass @ (vectors * values)
            return _dots(residuals, factors.solve(residuals))
        modes = np.pad(vectors, ((0, self.space.size - len(vectors)), (0, 0)))
        residuals = self.space.apply(1, 0, modes) - self.space.apply(0, 1, modes) * values
        return self._by_conjugate_gradients(residuals)

    def prepared(self) -> tuple[sparse.csr_array, sparse.csr_array, Factors]:
        """Returns the columns of K and M on which a mode lies, and the factors of K + shift·M."""
        if self._prepared is None:
            pencil, stiffness, mass = self.pencil, self.space.matrix(1, 0), self.space.matrix(0, 1)
            whole = stiffness + pencil.shift * mass
            stiffness, mass = stiffness[:, : pencil.size], mass[:, : pencil.size]
            self._prepared = stiffness, mass, Factors(whole, self.space.elimination_order())
        return self._prepared

    def release(self) -> None:
        self._prepared = None

    @cached_property
    def _added_diagonal(self) -> Floats:
        return self.space.diagonal(1, self.pencil.shift)[self.pencil.size :, None]

    def _precondition(self, loads: Floats) -> Floats:
        old = self.pencil.size
        return np.vstack([self.pencil.inverse(loads[:old]), loads[old:] / self._added_diagonal])

    def _by_conjugate_gradients(self, residuals: Floats) -> Floats:
        """rᵀK⁻¹r is the sum of the steps' gains, so the solution itself is never needed."""
        total = np.zeros(residuals.shape[1])
        direction = self._precondition(residuals)
        size = _dots(residuals, direction)
        for step in range(1, _MOST_STEPS):
            image = self.space.apply(1, self.pencil.shift, direction)
            length = size / _dots(direction, image)
            total += length * size
            if (step * length * size < 0.4 * total).all():  # on flat cells the gains stay level for long
                break
            residuals -= length * image
            smoothed = self._precondition(residuals)
            size, previous = _dots(residuals, smoothed), size
            direction = smoothed + size / previous * direction
        return total


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)
