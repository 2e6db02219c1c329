"""From the user's `tolerance` on the results to what each step must meet.

All errors are relative, by compartment and by connected piece, so units never matter.
"""

import numpy as np

from fem_epi.arrays import Floats, Mask
from fem_epi.fem.system import System
from fem_epi.model.structure import amplifying_groups, reservoirs

EDGE = 1e-3  # below this share of its maximum, a density's error counts against that share
NEGLIGIBLE = 1e-9  # of a compartment's peak, or of the rest of its strain
EXTINCT = 1e-80  # of an infection's peak: it is followed this far down, because it can grow back
_SMALLEST = 1e-300
_GROWTH_SAMPLES = 300
_SWINGING = 0.1  # about the share of its first rate at which an infection rises and falls in later waves


def step_tolerance(
    tolerance: float, steps_taken: int, cheap_steps: bool, swing: float, movement: float
) -> float:
    """Errors of steps add up, so the n-th gets a share of about 1/n.

    That counts on some of them fading. None does while an infection rises or falls freely, so the share
    shrinks with `swing`, the e-foldings of that.

    Near an equilibrium the error must also be small beside `movement`, the relative change in a
    step, because an instability would magnify both alike.
    """
    aim = tolerance * (0.2 if cheap_steps else 2.0 / min(max(swing / 8, 1.0), 10.0))
    return max(min(aim / (50 + steps_taken), max(0.25 * aim * movement, 1e-12)), 2e-14)


def allowed_error(
    error: float, tolerance: float, order: int, step: float, elapsed: float, slow: float
) -> float:
    """A step's `tolerance`, or up to ten times that while diffusion smooths out the initial data.

    Then the error lies in waves that die within a few steps, so it adds up only over steps of like size.
    Little of it reaches the reactions while less than their time, `slow`, has elapsed. An error that the
    reactions could have made themselves would last, and gets no allowance.
    """
    if elapsed >= slow:
        return tolerance
    lasting = (step / slow) ** (order + 1) + _SMALLEST
    return tolerance * max(1.0, min(10.0, 40 * step / elapsed, slow / elapsed, error / lasting))


def longest_step_for_growth(growth: float, duration: float, tolerance: float, order: int) -> float:
    """A front is pulled by its leading edge, which the error norm cannot see.

    That edge grows at twice the local rate, and its errors add up over the whole run, though less while
    the front is young. The constants give half the tolerance on fronts of 40 to 400 such e-foldings.
    """
    if growth <= 0:
        return np.inf
    rate = 2 * growth
    foldings = min(max(rate * duration, 60), 1500)
    return float((60 * tolerance / (foldings * min(1, foldings / 170))) ** (1 / order) / rate)


class Scales:
    """Follows how large each compartment is on each piece; arrays are (pieces, compartments).

    Attributes:
        lost: when the infection of each piece fell below EXTINCT; NaN where it has not.
        swing: the most e-foldings that an infection has risen and fallen by so far, or is expected to.
    """

    def __init__(self, system: System, peaks: Floats) -> None:
        self.system, self.peaks = system, peaks
        self.groups = amplifying_groups(system.case.model)
        self.amplifying = [index for group in self.groups for index in group]
        self.lost = np.full(len(peaks), np.nan)
        self._depth = np.full(peaks.shape[1], NEGLIGIBLE)
        self._depth[[*self.amplifying, *reservoirs(system.case.model)]] = EXTINCT
        self._followed_far = 1.0 * (self._depth == EXTINCT)
        self._kin = np.zeros((peaks.shape[1],) * 2)
        for group in self.groups:
            self._kin[np.ix_(group, group)] = NEGLIGIBLE
        self._empty_floor = np.full_like(peaks, _SMALLEST)
        self._sample = np.arange(0, system.shape[0], max(1, system.shape[0] // _GROWTH_SAMPLES))
        self.maxima = peaks
        self.swing, self._swings, self._sizes = 0.0, np.zeros_like(peaks), np.zeros_like(peaks)

    def resume(self, lost: Floats, maxima: Floats) -> None:
        self.lost = lost.copy()
        self.peaks[maxima == 0] = 0

    def start(self, maxima: Floats) -> None:
        """An empty compartment has no size of its own yet, so it borrows the smallest there is."""
        self.maxima = maxima
        sizes = np.where(self.peaks > 0, self.peaks, np.inf).min(axis=1, keepdims=True)
        sizes[np.isinf(sizes)] = min(sizes.min(), 1.0)
        self._empty_floor = np.where(maxima > 0, self._empty_floor, NEGLIGIBLE * sizes + _SMALLEST)

    def relax(self) -> None:
        """Stop following tiny values, after a sudden inflow has made that impossible."""
        self._empty_floor = np.maximum(self._empty_floor, NEGLIGIBLE * self.peaks)
        self.peaks = np.minimum(self.peaks, self.maxima)

    def shift_and_floor(self, predicted_maxima: Floats) -> tuple[Floats, Floats]:
        maxima = np.maximum(self.maxima, predicted_maxima)
        return EDGE * maxima, np.maximum(self._depth * self.peaks, self._empty_floor) + maxima.dot(self._kin)

    def accept(self, t: float, maxima: Floats) -> Mask | None:
        """Take note of a step. Returns what has just died out, if anything has."""
        self.maxima, self.peaks = maxima, np.maximum(self.peaks, maxima)
        self._empty_floor[self.peaks * self._followed_far > self._empty_floor] = _SMALLEST
        if not np.count_nonzero(maxima < EXTINCT * self.peaks):
            return None
        dead = np.zeros(maxima.shape, bool)
        for group in self.groups:
            dead[:, group] = (maxima[:, group].max(axis=1) < EXTINCT * self.peaks[:, group].max(axis=1))[
                :, None
            ]
        if not dead.any():
            return None
        self.lost[dead.any(axis=1) & np.isnan(self.lost)] = t
        self._empty_floor[dead] = NEGLIGIBLE * self.peaks[dead] + _SMALLEST
        self.peaks[dead] = self.maxima[dead] = 0
        return dead

    def follow_swing(self) -> None:
        sizes = self.maxima.dot(self._kin)
        before, self._sizes = self._sizes, sizes
        alive = (sizes > 0) & (before > 0)
        self._swings[alive] += np.abs(np.log(sizes[alive]) - np.log(before[alive]))
        self.swing = max(self.swing, float(self._swings.max()))

    def expect_swing(self, t: float, state: Floats, duration: float) -> None:
        """What one wave leaves of the susceptibles sets the time of the next, so its errors count early."""
        if self.amplifying:
            growth = self.system.comm.largest(self._growth(t, state, self._sample))
            self.swing = max(self.swing, _SWINGING * growth * duration)

    def hidden_growth(self, t: float, state: Floats) -> float:
        """The fastest growth where an infection is present but too small to show in the error norm."""
        values = state[self._sample][:, self.amplifying]
        edge = EDGE * self.maxima[self.system.pieces[self._sample]][:, self.amplifying]
        nodes = self._sample[((values > 0) & (values < edge)).any(axis=1)]
        return self.system.comm.largest(self._growth(t, state, nodes))

    def reaction_time(self, t: float, state: Floats) -> float:
        """The time in which the reactions change a typical node."""
        rate = float(self._reaction_rates(t, state, self._sample[::10]).mean())
        return 1 / (self.system.comm.largest(rate) + 1e-150)

    def least_reaction_time(self, t: float, state: Floats) -> float:
        """That of the fastest node in a sample, which includes each compartment's extremes."""
        nodes = np.concatenate([self._sample, state.argmax(axis=0), state.argmin(axis=0)])
        return 1 / (self.system.comm.largest(float(self._reaction_rates(t, state, nodes).max())) + 1e-150)

    def _reaction_rates(self, t: float, state: Floats, nodes: np.ndarray) -> Floats:
        return np.abs(np.linalg.eigvals(self.system.blocks("source_derivatives", t, state, nodes))).max(
            axis=1
        )

    def regrowth(self, t: float, state: Floats) -> float | None:
        """The time at which an infection was lost, if it could now have grown again."""
        pieces, anywhere = self.system.pieces[self._sample], self.system.comm.largest
        for piece in np.flatnonzero(~np.isnan(self.lost)):
            for group in self.groups:
                gone = not self.maxima[piece, group].any()
                if gone and anywhere(self._growth(t, state, self._sample[pieces == piece], group) > 0):
                    return float(self.lost[piece])
        return None

    def _growth(self, t: float, state: Floats, nodes: np.ndarray, group: list[int] | None = None) -> float:
        if not len(nodes):
            return -np.inf
        members = group or self.amplifying
        blocks = self.system.blocks("source_derivatives", t, state, nodes)[:, members][:, :, members]
        return float(blocks.max() if len(members) == 1 else np.linalg.eigvals(blocks).real.max())
