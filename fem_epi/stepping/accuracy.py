"""From the user's `tolerance` on the results to what each step must meet.

All errors are relative, by compartment and by connected piece, so units never matter. These rules control
local errors and bound nothing; tests/stepping/differential.py tries their constants on random cases.
"""

from dataclasses import replace

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local, delayed_losses, in_use
from fem_epi.case.couplings.coupling import longest_lag
from fem_epi.fem.system import System
from fem_epi.model.structure import amplifying_groups, reservoirs
from fem_epi.stepping.growth import Growth

EDGE = 1e-6  # below this share of its maximum, a density's error counts against that share
NEGLIGIBLE = 1e-9  # of a compartment's peak, or of the rest of its strain
EXTINCT = 1e-80  # of an infection's peak: it is followed this far down, because it can grow back
_DIFFERENCE = 0.1  # of its peak: the errors of a compartment that a delay empties count against this
_SMALLEST = 1e-300
_HOT_SPOT, DEEP_EDGE = 1.5, 1e-20  # see `Scales.hidden_growth`

_EARLY_STEPS = 50
_STRICT, _LENIENT = 0.2, 2.0  # the budget for steps' errors, in tolerances
_FADING_FOLDINGS = 8.0  # up to which the lenient budget holds
_LATER_WAVES = 0.1  # about the share of its first rate at which an infection rises and falls in later waves
_SHARE_OF_MOVEMENT = 0.25
_SHARE_OF_REACTION_TIME = 0.2
_AT_REST, _ROUNDING = 1e-12, 2e-14  # the least errors asked for near an equilibrium, and ever

_LAYER_ALLOWANCE, _LAYER_STEPS = 10.0, 40.0

_EDGE_ERROR = 60.0  # these three give half the tolerance on fronts of 40 to 400 e-foldings
_MATURE_FRONT = 170.0  # e-foldings
_FRONT_FOLDINGS = 60.0, 1500.0


def step_tolerance(
    tolerance: float, steps_taken: int, strict: bool, foldings: float, movement: float
) -> float:
    """Errors of steps add up, so the n-th gets  budget·tolerance / (50 + n).

    The lenient budget counts on some of them fading. None does while an infection rises or falls freely,
    so it shrinks with the e-`foldings` of that.

    Near an equilibrium the error must also be small beside `movement`, the relative change in a
    step, because an instability would magnify both alike.
    """
    fading = _FADING_FOLDINGS / max(foldings, _FADING_FOLDINGS)
    budget = tolerance * (_STRICT if strict else max(_LENIENT * fading, _STRICT))
    share = budget / (_EARLY_STEPS + steps_taken)
    beside_movement = max(_SHARE_OF_MOVEMENT * budget * movement, _AT_REST)
    return max(min(share, beside_movement), _ROUNDING)


def horizon(step: float, reaction_time: float) -> float:
    """The time over which movement is measured. No instability acts within a few very short steps."""
    return max(step, _SHARE_OF_REACTION_TIME * reaction_time)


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
    allowance = min(_LAYER_ALLOWANCE, _LAYER_STEPS * step / elapsed, slow / elapsed, error / lasting)
    return tolerance * max(1.0, allowance)


def longest_step_for_growth(growth: float, duration: float, tolerance: float, order: int) -> float:
    """A front is pulled by its leading edge, which the error norm cannot see.

    That edge grows at r = 2·growth, and each of its x = r·duration e-foldings errs by about (r·h)^order.
    These add up over the whole run, though less while the front is young.
    """
    if growth <= 0:
        return np.inf
    rate = 2 * growth
    foldings = float(np.clip(rate * duration, *_FRONT_FOLDINGS))
    felt = foldings * min(1, foldings / _MATURE_FRONT)
    return float((_EDGE_ERROR * tolerance / felt) ** (1 / order) / rate)


class Scales:
    """Follows how large each compartment is on each piece; arrays are (pieces, compartments).

    Attributes:
        groups: the sets of compartments that can grow back from a trace, such as a strain's.
        deep: the compartments whose errors are at present followed down to DEEP_EDGE.
        lost: when the infection of each piece fell below EXTINCT; NaN where it has not.
        foldings: the most e-foldings that an infection has risen and fallen by so far, or is expected to.
    """

    def __init__(self, system: System, peaks: Floats) -> None:
        self.system, self.peaks, self.maxima = system, peaks, peaks
        model, self._couplings = system.case.model, system.case.couplings
        if self._couplings:
            model = replace(
                model, reactions=tuple(as_local(rate, self._couplings) for rate in model.reactions)
            )
        self.groups = amplifying_groups(model)
        self.amplifying = [index for group in self.groups for index in group]
        self.growth = Growth(system)
        self.lost = np.full(len(peaks), np.nan)
        self._last_death, self._returns = np.nan, [_return_time(system.case, group) for group in self.groups]
        width = peaks.shape[1]
        self._followed_far = np.isin(np.arange(width), [*self.amplifying, *reservoirs(model)])
        self._depth = np.where(self._followed_far, EXTINCT, NEGLIGIBLE)
        self.delayed_losses = delayed_losses(
            system.case.model, self._couplings, system.case.parameters.constants
        )
        self._depth[list(self.delayed_losses)] = _DIFFERENCE
        self.deep = np.zeros(width, bool)
        self._same_group = np.zeros((width, width))
        for group in self.groups:
            self._same_group[np.ix_(group, group)] = 1.0
        self._empty_floor = np.full_like(peaks, _SMALLEST)
        self.foldings, self._foldings, self._group_sizes = 0.0, np.zeros_like(peaks), np.zeros_like(peaks)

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

    def shift_and_floor(self, predicted_maxima: Floats, plain: bool = False) -> tuple[Floats, Floats]:
        """For `Vectors.weigh`. With `plain`, what cannot grow from a trace is measured by its L2 norm."""
        maxima = np.maximum(self.maxima, predicted_maxima)
        edge = np.where(self._followed_far, EDGE, 1.0) if plain else EDGE
        floor = np.maximum(self._depth * self.peaks, self._empty_floor)
        edge, beside_group = (np.where(self.deep, DEEP_EDGE, share) for share in (edge, NEGLIGIBLE))
        return edge * maxima, floor + beside_group * maxima.dot(self._same_group)

    def accept(self, t: float, maxima: Floats) -> Mask | None:
        """Take note of a step. Returns what has just died out, if anything has."""
        self.maxima, self.peaks = maxima, np.maximum(self.peaks, maxima)
        self._empty_floor[self.peaks * self._followed_far > self._empty_floor] = _SMALLEST
        if not np.count_nonzero(maxima < EXTINCT * self.peaks):
            return None
        dead = np.zeros(maxima.shape, bool)
        for group in self.groups:
            now, peak = maxima[:, group].max(axis=1), self.peaks[:, group].max(axis=1)
            if any(coupling.joins_pieces for coupling in self._couplings):
                now = now.max()
            dead[:, group] = (now < EXTINCT * peak)[:, None]
        if not dead.any():
            return None
        self._last_death = t
        self.lost[dead.any(axis=1) & np.isnan(self.lost)] = t
        dead[:, list(self.delayed_losses)] = False  # their past goes on draining them
        self._empty_floor[dead] = NEGLIGIBLE * self.peaks[dead] + _SMALLEST
        self.peaks[dead] = self.maxima[dead] = 0
        return dead

    def count_foldings(self) -> None:
        sizes = self.maxima.dot(self._same_group)
        before, self._group_sizes = self._group_sizes, sizes
        alive = (sizes > 0) & (before > 0)
        self._foldings[alive] += np.abs(np.log(sizes[alive]) - np.log(before[alive]))
        self.foldings = max(self.foldings, float(self._foldings.max()))

    def expect_foldings(self, t: float, state: Floats, duration: float) -> None:
        """What one wave leaves of the susceptibles sets the time of the next, so its errors count early."""
        for group in self.groups:
            self.foldings = max(self.foldings, _LATER_WAVES * self.growth.fastest(t, state, group) * duration)

    def hidden_growth(self, t: float, state: Floats) -> float:
        """The fastest growth where an infection is present but too small to show in the error norm.

        If that is well above the growth where it shows, as in a town ahead of the front, the outbreak there
        is timed by the far tail. The norm then reaches down to that tail.
        """
        fastest = -np.inf
        for group in self.groups:
            faint, visible = self._faint_and_visible(state, group)
            hidden = self.growth.fastest(t, state, group, faint)
            seen = self.growth.fastest(t, state, group, visible) if hidden > 0 else np.inf
            self.deep[group] = hidden > max(_HOT_SPOT * seen, 0) and np.isfinite(seen)
            fastest = max(fastest, hidden)
        return fastest

    def _faint_and_visible(self, state: Floats, group: list[int]) -> tuple[Indices, Indices]:
        faint, visible = np.zeros((2, len(state)), bool)
        pieces = self.system.pieces if len(self.maxima) > 1 else 0
        for member in group:
            values, edge = state[:, member], EDGE * self.maxima[pieces, member]
            faint |= (values > 0) & (values < edge)
            visible |= values > edge
        return np.flatnonzero(faint), np.flatnonzero(visible)

    def regrowth(self, t: float, state: Floats) -> float | None:
        """The time at which an infection was lost, if it could now have grown again."""
        for piece in np.flatnonzero(~np.isnan(self.lost)):
            nodes = np.flatnonzero(self.system.pieces == piece)
            self._last_death = np.fmin(self._last_death, t)  # which a checkpoint does not hold
            for group, wait in zip(self.groups, self._returns, strict=True):
                gone = t >= self._last_death + wait and not self.maxima[piece, group].any()
                if gone and self.growth.fastest(t, state, group, nodes) > 0:
                    return float(self.lost[piece])
        return None


def _return_time(case: Case, group: list[int]) -> float:
    """Returns how long after a group has died out a delay may still bring it back."""
    used = in_use(case.couplings, [case.sources[index] for index in group])[0] if case.couplings else ()
    return longest_lag(used, case.parameters.constants)
