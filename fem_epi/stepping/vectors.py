"""Operations on whole states, in NumPy. `compiled.vectors` has the same ones for large meshes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.incidence import Incidence


class Update(NamedTuple):
    """What adding a correction did. Sizes are in the error norm; totals are by piece and compartment."""

    size: float
    change: float  # of the state, which stops at 0
    cut_off: float
    signed_totals: Floats
    positive_totals: Floats


class Vectors:
    """The system's nodes must be sorted by connected piece."""

    def __init__(self, system: System) -> None:
        self.mass, self.pieces = system.mass, system.pieces
        self.starts = np.searchsorted(self.pieces, np.arange(system.piece_count + 1))
        self.weights = np.ones(system.shape)
        self.norming: Floats = np.ones((system.piece_count, system.shape[1]))  # 1/√(nodes that count)
        self._piece_rows = self.pieces if system.piece_count > 1 else 0

    def incidence(self, system: System) -> Incidence:
        return Incidence(system)

    def combine(self, states: Floats, rows: Sequence[int], factors: Sequence[float], out: Floats) -> None:
        out.ravel()[:] = np.dot(factors, states.reshape(len(states), -1)[list(rows)])

    def copy_positive(self, state: Floats, out: Floats) -> Floats:
        """Copy with negative values as 0. Returns the largest value by piece and compartment."""
        return np.maximum.reduceat(np.maximum(state, 0, out=out), self.starts[:-1])

    def predict(
        self, states: Floats, rows: Sequence[int], ahead: Sequence[float], behind: Sequence[float],
        base: Floats, shift: Floats, floor: Floats,
    ) -> tuple[Floats, float]:  # fmt: skip
        """Combine with `behind` into `base`, and with `ahead` into the last row, negative values as 0.

        Then `weigh` by that and the first row. Returns its maxima, and the norm of what was negative.
        """
        trial, past = states[rows[-1]], states.reshape(len(states), -1).take(rows[: len(ahead)], axis=0)
        np.dot(behind, past[: len(behind)], out=base.reshape(-1))
        signed = np.dot(ahead, past).reshape(trial.shape)
        maxima = self.copy_positive(signed, trial)
        self.weigh(trial, states[rows[0]], shift, floor)
        return maxima, self.norm(trial - signed)

    def weigh(self, first: Floats, second: Floats, shift: Floats, floor: Floats) -> None:
        """Make the norm a root mean square of relative errors over the nodes above `shift`.

        Dividing by the count of those nodes keeps a small outbreak from being lost in a large domain.
        """
        size = np.maximum(first, second) + floor[self._piece_rows]
        self.weights = 1 / (size + shift[self._piece_rows])
        self.norming = np.add.reduceat((size * self.weights) ** 2, self.starts[:-1]) ** -0.5
        self.rescale(self.weights, self.norming)

    def norm(self, state: Floats) -> float:
        weighted = (state * self.weights).ravel()
        return math.sqrt(weighted.dot(weighted))

    def peak(self, state: Floats) -> float:
        """The largest relative size at a node, where `norm` is their root mean square."""
        sizes = np.abs(state * self.weights)
        return float((self.copy_positive(sizes, sizes) / self.norming).max())

    def add(self, state: Floats, correction: Floats) -> Update:
        """Add to `state` in place, with negative results as 0."""
        signed, size = state + correction, self.norm(correction)
        totals = self.totals(signed)
        if not np.count_nonzero(signed < 0):
            state[:] = signed
            return Update(size, size, 0.0, totals, totals)
        positive = np.maximum(signed, 0)
        change, cut_off = self.norm(positive - state), self.norm(positive - signed)
        state[:] = positive
        return Update(size, change, cut_off, totals, self.totals(positive))

    def totals(self, state: Floats) -> Floats:
        return np.add.reduceat(self.mass[:, None] * state, self.starts[:-1])

    def rescale(self, state: Floats, factors: Floats) -> None:
        state *= factors[self._piece_rows]
