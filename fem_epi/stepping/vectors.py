"""Operations on whole states, in NumPy. `compiled.vectors` has the same ones for large meshes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System


class Update(NamedTuple):
    """What adding a correction did. Sizes are in the error norm; totals are by piece and compartment."""

    change: float
    from_prediction: float
    cut_off: float
    signed_totals: Floats
    positive_totals: Floats


class Vectors:
    """The system's nodes must be sorted by connected piece."""

    def __init__(self, system: System) -> None:
        self.mass, self.pieces = system.mass, system.pieces
        self.starts = np.searchsorted(self.pieces, np.arange(system.piece_count + 1))
        self.weights = np.ones(system.shape)

    def combine(self, states: Floats, rows: Sequence[int], factors: Sequence[float], out: Floats) -> None:
        out.ravel()[:] = np.dot(factors, states.reshape(len(states), -1)[list(rows)])

    def copy_positive(self, state: Floats, out: Floats) -> Floats:
        """Copy with negative values as 0. Returns the largest value by piece and compartment."""
        return np.maximum.reduceat(np.maximum(state, 0, out=out), self.starts[:-1])

    def weigh(self, first: Floats, second: Floats, shift: Floats, floor: Floats) -> None:
        """Make the norm a root mean square of relative errors over the nodes above `shift`.

        Dividing by the count of those nodes keeps a small outbreak from being lost in a large domain.
        """
        size = np.maximum(first, second) + floor[self.pieces]
        self.weights = 1 / (size + shift[self.pieces])
        self.rescale(self.weights, np.add.reduceat((size * self.weights) ** 2, self.starts[:-1]) ** -0.5)

    def norm(self, state: Floats) -> float:
        weighted = (state * self.weights).ravel()
        return float(np.sqrt(weighted @ weighted))

    def add(self, state: Floats, correction: Floats, predicted: Floats) -> Update:
        """Add to `state` in place, with negative results as 0."""
        signed = state + correction
        positive = np.maximum(signed, 0)
        sizes = self.norm(positive - state), self.norm(signed - predicted), self.norm(positive - signed)
        state[:] = positive
        return Update(*sizes, self.totals(signed), self.totals(positive))

    def totals(self, state: Floats) -> Floats:
        return np.add.reduceat(self.mass[:, None] * state, self.starts[:-1])

    def rescale(self, state: Floats, factors: Floats) -> None:
        state *= factors[self.pieces]
