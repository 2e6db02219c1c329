"""Looks at a run between its steps, for what the error estimate cannot see and for signs of failure."""

import numpy as np

from fem_epi.stepping import failures
from fem_epi.stepping.accuracy import EXTINCT, longest_step_for_growth
from fem_epi.stepping.control import MAX_ORDER
from fem_epi.stepping.decay import MOST_FALL
from fem_epi.stepping.events import Events
from fem_epi.stepping.hot_spots import DOUBT, HotSpots
from fem_epi.stepping.negative_flows import BACKWARDS, NegativeFlows
from fem_epi.stepping.stepper import Stepper

_INSPECT_EVERY, _INSPECT_STEADY_EVERY, _TIME_EVERY = 4, 12, 32  # steps
_WIDE, _RAREST = 48, 4  # each so many compartments make inspections rarer, since they cost several steps
_STEADY = 0.01  # a relative change of the hidden growth between two inspections
_FEWEST_STEPS = 50  # of a run whose coefficients vary in time
_DRAIN = 1e-3  # of a tolerance: a loss from an empty node that is more than rounding
_DRAIN_EVERY = 16  # steps, while less than that is cut off
_WINDOW = 1000  # attempts over which progress is judged
_FAILING = 0.15  # the share of rejected attempts
_MOST_FAILING_ATTEMPTS, _MOST_ATTEMPTS = 1e6, 1e10
_REGROWTH = "an infection fell below"


class Watch:
    def __init__(self, stepper: Stepper, events: Events, warnings: tuple[str, ...]) -> None:
        self.stepper, self.events, self.system, self.scales = stepper, events, stepper.system, stepper.scales
        self.counts, self.time = stepper.counts, stepper.time
        self.warnings = tuple(dict.fromkeys([*warnings, *events.doubts]))
        self.varies = bool(self.system.names & self.system.case.parameters.temporal)
        self._hot_spots = HotSpots(self.scales)
        self._negative_flows = NegativeFlows(self.system, self.time.end)
        self._growth, self._next_inspection, self._next_timing = 0.0, 0, 0

    def start(self, t: float) -> None:
        """Before the first step after a jump."""
        state = self.stepper.state
        self.stepper.impose(t)
        self.scales.start(self.stepper.vectors.copy_positive(state, state))
        self.scales.expect_foldings(t, state, self.time.end - t)
        self._progress = t, self.counts.steps, self.counts.rejected_steps
        self._growth, self._next_timing = np.nan, 0
        self._inspect(t)

    def check(self, t: float) -> None:
        """After each step."""
        stepper, steps = self.stepper, self.counts.steps
        if stepper.cut_off > _DRAIN * stepper.step_tolerance or (
            stepper.cut_off and not steps % _DRAIN_EVERY
        ):
            least = _DRAIN * self.time.tolerance * self.scales.maxima / self.time.end
            for index, (_, lag) in self.scales.delayed_losses.items():  # which may run out early by its error
                least[:, index] = self.time.tolerance * self.scales.peaks[:, index] / lag
            failures.require_not_drained(self.system, t, stepper.state, least)
        if self.scales.maxima.max() > failures.HUGE:
            raise failures.blow_up(self.system, t, stepper.state)
        if steps >= self._next_inspection:
            self._inspect(t)
        elif self.varies:
            self._look_for_negative_flows(t, thorough=False)

    def _look_for_negative_flows(self, t: float, thorough: bool) -> None:
        if not any(BACKWARDS in each for each in self.warnings):
            self.warnings += tuple(filter(None, [self._negative_flows.look(t, self.stepper.state, thorough)]))

    def _inspect(self, t: float) -> None:
        self._look_for_negative_flows(t, thorough=True)
        state, steps = self.stepper.state, self.counts.steps
        self.scales.count_foldings()
        before, self._growth = self._growth, self.scales.hidden_growth(t, state)
        steady = not self.varies and abs(self._growth - before) < _STEADY * abs(before)
        rarer = min(1 + self.system.shape[1] // _WIDE, _RAREST)
        self._next_inspection = steps + rarer * (_INSPECT_STEADY_EVERY if steady else _INSPECT_EVERY)
        if steps >= self._next_timing:
            self.stepper.reaction_time = self.scales.growth.reaction_time(t, state)
            self._next_timing = steps + rarer * _TIME_EVERY
        failures.require_forward_diffusion(self.system, t, state)
        if not any(_REGROWTH in warning for warning in self.warnings):
            self._look_for_regrowth(t)
        if not any(DOUBT in each for each in self.warnings) and (doubt := self._hot_spots.look(t, state)):
            self.warnings += (doubt,)

    def _look_for_regrowth(self, t: float) -> None:
        if (lost := self.scales.regrowth(t, self.stepper.state)) is not None:
            self.warnings += (
                f"At t = {lost:.6g} {_REGROWTH} {EXTINCT:g} of its peak, too small to resolve, "
                f"and was set to zero. By t = {t:.6g} it could grow again (its reproduction number is above "
                "1), so the exact solution has a later outbreak that this run misses. Add a small inflow of "
                "infection, or start nearer the endemic state.",
            )

    def longest_step(self, t: float, decay: float = 0.0) -> float:
        """The error estimate sees neither growth from a trace nor a pulse that it steps over.

        `decay` is the rate that has been taken out of the unknown.
        """
        longest = longest_step_for_growth(self._growth + decay, self.time.end, self.time.tolerance, MAX_ORDER)
        if decay:
            longest = min(longest, MOST_FALL / decay)
        if self.varies:
            longest = min(longest, self.time.end / _FEWEST_STEPS, self.events.second_landmark(t) - t)
        if (couplings := self.system.couplings) is not None and couplings.history is not None:
            past = couplings.history.longest_step(t, self.events.lags)
            longest = min(longest, -float(self.system.comm.largest(-past)))
        return longest

    def crawls(self, t: float) -> bool:
        """Whether the steps keep failing, at a pace that would take millions more."""
        since, steps, rejected = self._progress
        steps, rejected = self.counts.steps - steps, self.counts.rejected_steps - rejected
        if steps + rejected < _WINDOW:
            return False
        self._progress = t, self.counts.steps, self.counts.rejected_steps
        allowed = _MOST_FAILING_ATTEMPTS if rejected > _FAILING * _WINDOW else _MOST_ATTEMPTS
        return (self.time.end - t) * _WINDOW > allowed * (t - since)

    def stalled(self, t: float) -> Exception:
        state = self.stepper.state
        with np.errstate(all="ignore"):
            failures.require_not_drained(self.system, t, state, np.zeros_like(self.scales.maxima))
            return failures.stalled(self.system, t, state, self.stepper.vectors.weights)
