"""Follows an infection that has all but died out in long steps, by taking its decay out of the unknown.

If u falls at a rate near σ, then v = exp(-σt)·u hardly changes, and obeys v' = exp(-σt)·F - σv.
This is Lawson's transformation, and exact for any σ. It would upset the conserved totals, so it is kept
to compartments too small to count in them.
"""

from collections.abc import Sequence

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.accuracy import NEGLIGIBLE, Scales
from fem_epi.stepping.vectors import Vectors

MOST_FALL = 2.0  # e-foldings in a step


class Decay:
    """Past solutions are stored as they would be had they gone on falling, up to a chosen time.

    Attributes:
        rates, next_rates: σ for each compartment, in the last step and the next; None if all are 0.
    """

    def __init__(self, vectors: Vectors, scales: Scales, history: Floats) -> None:
        self.vectors, self.scales, self.history = vectors, scales, history
        self.allowed = True
        self.forget()

    def forget(self) -> None:
        self.rates: Floats | None = None
        self.next_rates: Floats | None = None
        self._applied: Floats | None = None  # the logarithm of the factor on each past solution

    @property
    def fastest(self) -> float:
        return 0.0 if self.next_rates is None else -float(self.next_rates.min())

    def carry_to(self, t: float, times: Sequence[float], slots: Sequence[int]) -> None:
        self.rates = self.next_rates
        if self.rates is None and self._applied is None:
            return
        wanted = np.zeros((len(self.history), self.history.shape[2]))
        if self.rates is not None:
            wanted[slots[: len(times)]] = np.outer(t - np.array(times), self.rates)
        factors = np.exp(wanted if self._applied is None else wanted - self._applied)
        for slot in slots[: len(times)]:
            self._multiply(self.history[slot], factors[slot])
        self._applied = None if self.rates is None else wanted

    def observe(self, earlier_maxima: Floats, step: float, slot: int) -> None:
        """After a step, whose solution is in `slot`: finds the rates for the next."""
        maxima, peaks, self.next_rates = self.scales.maxima, self.scales.peaks, None
        if self._applied is not None:
            self._applied[slot] = 0
        if not self.allowed or not np.count_nonzero(maxima < NEGLIGIBLE * peaks):
            return
        faint = (maxima - NEGLIGIBLE * peaks).max(axis=0) <= 0
        now, before = maxima.sum(axis=0), earlier_maxima.sum(axis=0)
        for group in self.scales.groups:  # its members fall as one
            faint[group], now[group], before[group] = (
                faint[group].all(),
                now[group].sum(),
                before[group].sum(),
            )
        falling = faint & (now > 0) & (now < before)
        falls = np.log(np.divide(now, before, out=np.ones_like(now), where=falling))
        # What an infection feeds must keep pace with it, but need not go faster.
        fastest = max(falls[self.scales.amplifying].min(initial=0), -2 * MOST_FALL)
        self.next_rates = np.maximum(falls, fastest) / step if fastest else None

    def shift(self, state: Floats, by: float) -> None:
        """For a state interpolated from the stored ones, `by` after the time they were carried to."""
        if self.rates is not None:
            self._multiply(state, np.exp(by * self.rates))

    def _multiply(self, state: Floats, factors: Floats) -> None:
        self.vectors.rescale(state, np.tile(factors, (len(self.scales.maxima), 1)))
