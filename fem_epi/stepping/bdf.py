"""Adaptive implicit stepping: backward differentiation formulas with Newton iterations.

Orders 1 to 6 with variable coefficients (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, chapter III.5). Orders 1 and 2 are A-stable, and all are stable for diffusion of any
stiffness. Each solution is kept non-negative and on its conserved totals.
"""

import math

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping import multistep
from fem_epi.stepping.accuracy import allowed_error, horizon
from fem_epi.stepping.control import Control
from fem_epi.stepping.decay import Decay
from fem_epi.stepping.newton import Equation
from fem_epi.stepping.stepper import Stepper
from fem_epi.stepping.vectors import Update

_FIRST_STEP = 1e-3  # of the stretch, at most
# Each start climbs from order 1, where errors have one sign and do not fade as the lenient budget expects.
# So that budget is divided by the root of the number of starts, up to this.
_MOST_FOR_STARTS = 4.0
_TINY = 1e-300


class Bdf:
    """Steps through a stretch in which nothing jumps. Its clock starts at `origin`, to keep its digits.

    Attributes:
        times: those of the past solutions in the stepper's slots, newest first.
        last_order: that of the last step.
        layer_time: until when the smoothing of the initial data is given an allowance.
    """

    def __init__(self, stepper: Stepper, starts: int) -> None:
        self._for_starts = min(math.sqrt(starts), _MOST_FOR_STARTS)
        self.stepper, self.vectors, self.scales = stepper, stepper.vectors, stepper.scales
        self.decay = Decay(self.vectors, self.scales, stepper.history)
        self.origin, self.times, self.control = 0.0, [0.0], Control(0.0)
        self.layer_time, self.last_order = 0.0, 1

    def start(self, origin: float, t: float, span: float) -> None:
        """From the stepper's state, with the coefficients of `t`."""
        stepper, vectors, state = self.stepper, self.vectors, self.stepper.state
        self.origin, self.times, self.last_order = origin, [0.0], 1
        rate = stepper.corrector.rate(t, state)
        # The rates stand in for a second past solution during the first step.
        stepper.history[stepper.slots[1]], stepper.integrals[stepper.slots[1]] = rate, stepper.flows(t, state)
        stepper.newton.forget()
        self.decay.forget()
        vectors.weigh(state, state, *self.scales.shift_and_floor(self.scales.maxima))
        self._speed, self._last_step, self._concentration = vectors.norm(rate) + _TINY, 0.0, 1.0
        self._renew_tolerance()
        # Judged by the compartments that are not empty, since an empty one changes infinitely fast.
        present = np.where(self.scales.maxima[vectors.pieces] > 0, rate, 0.0)
        step = math.sqrt(stepper.step_tolerance) / (vectors.norm(present) + _TINY)
        self.control = Control(min(_FIRST_STEP * span, step))

    def attempt(self, to: float, t: float, longest: float) -> bool:
        """Try a step to `to` on its clock, with the coefficients of `t`, and choose the next step."""
        stepper, step, earlier_maxima = self.stepper, to - self.times[0], self.scales.maxima
        self._renew_tolerance()
        self.decay.carry_to(to, self.times, stepper.slots)
        error, maxima = self._solve(to, t)
        if not error <= 1:
            stepper.reject()
            self.control.reject(step, error)
            self.decay.carry_to(self.times[0], self.times, stepper.slots)
            return False
        self.times, self.last_order = [to, *self.times[: len(stepper.slots) - 1]], self.control.order
        stepper.accept(t, maxima)
        if self.control.accept(self.times, error, longest, self._error_at):
            self._measure(step)
        self.decay.observe(earlier_maxima, step, stepper.slots[0])
        return True

    def interpolate(self, t: float) -> tuple[Floats, Floats]:
        """The state and the integrals at a time within the last step."""
        stepper, at = self.stepper, min(t - self.origin, self.times[0])
        slots = stepper.slots[: self.last_order + 1]
        weights = multistep.interpolation(self.times[: len(slots)], at)
        self.vectors.combine(stepper.history, slots, weights, stepper.scratch)
        self.decay.shift(stepper.scratch, at - self.times[0])
        return stepper.mended(stepper.scratch), np.dot(weights, stepper.integrals[slots])

    def _renew_tolerance(self) -> None:
        stepper = self.stepper
        movement = max(self._speed, self.decay.fastest) * horizon(self._last_step, stepper.reaction_time)
        cheap_steps = not stepper.corrector.exact_jacobian
        divisor = self._concentration * (1.0 if cheap_steps else self._for_starts)
        stepper.renew_tolerance(movement, cheap_steps, divisor)

    def _solve(self, to: float, t: float) -> tuple[float, Floats]:
        """Fills in the trial solution. Returns its error as a share of the allowed, and its maxima."""
        stepper, order, starting = self.stepper, self.control.order, len(self.times) == 1
        c, behind = multistep.corrector(self.times[:order], to)
        ahead = [1.0, to] if starting else multistep.interpolation(self.times[: order + 1], to)
        maxima, dip = self._predict(ahead, behind)
        equation = Equation(t, c, stepper.base, self.decay.rates)
        update = stepper.newton.solve(equation, stepper.trial, order, stepper.step_tolerance)
        if update is None:
            return math.inf, maxima
        # The local error is this share of the distance from the prediction.
        reach = 0.5 if starting else (to - self.times[0]) / (to - self.times[order])
        miscount = self._integrate(t, c, ahead, behind)
        return self._settle(update, max(update.size + dip, miscount) * reach, to), maxima

    def _predict(self, ahead: list[float], behind: list[float]) -> tuple[Floats, float]:
        """Sets the trial solution, the base and the error norm. Returns what `Vectors.predict` does."""
        stepper, vectors, scales = self.stepper, self.vectors, self.scales
        sizes = scales.shift_and_floor(scales.maxima)
        maxima, dip = vectors.predict(stepper.history, stepper.slots, ahead, behind, stepper.base, *sizes)
        if np.count_nonzero(maxima > 2 * scales.maxima):
            vectors.weigh(stepper.trial, stepper.state, *scales.shift_and_floor(maxima))
        return maxima, dip

    def _integrate(self, t: float, c: float, ahead: list[float], behind: list[float]) -> float:
        """Steps the integrals by the state's own formula. Returns how far the counts are from predicted."""
        stepper = self.stepper
        past, self._flows = stepper.integrals[stepper.slots[: len(ahead)]], stepper.flows(t, stepper.trial)
        stepper.integrals[stepper.slots[-1]] = new = np.dot(behind, past[:-1]) + c * self._flows
        return stepper.count_error(new - np.dot(ahead, past), new, self._flows)

    def _settle(self, update: Update, error: float, to: float) -> float:
        share = self._share(max(error, update.cut_off), self.control.order, to, self.times[0])
        return self.stepper.settle(update, share)

    def _share(self, error: float, order: int, to: float, since: float) -> float:
        slow = min(self.layer_time, self.stepper.reaction_time)
        return error / allowed_error(error, self.stepper.step_tolerance, order, to - since, to, slow)

    def _local_error(self, order: int) -> tuple[Floats, Floats]:
        """That of the state and of the integrals, had the last step been of this order."""
        stepper, weights = self.stepper, multistep.local_error(self.times[: order + 2])
        slots = stepper.slots[: order + 2]
        self.vectors.combine(stepper.history, slots, weights, stepper.scratch)
        return stepper.scratch, np.dot(weights, stepper.integrals[slots])

    def _error_at(self, order: int) -> float:
        stepper, (in_state, in_integrals) = self.stepper, self._local_error(order)
        miscount = stepper.count_error(in_integrals, stepper.integrals[stepper.slots[0]], self._flows)
        return self._share(max(self.vectors.norm(in_state), miscount), order, *self.times[:2])

    def _measure(self, step: float) -> None:
        """How fast the state moves, and how far its error gathers in a few nodes."""
        stepper = self.stepper
        self.vectors.combine(stepper.history, stepper.slots[:2], [1 / step, -1 / step], stepper.scratch)
        self._speed, self._last_step = self.vectors.norm(stepper.scratch) + _TINY, step
        if len(self.times) >= self.last_order + 2:
            error = self._local_error(self.last_order)[0]
            self._concentration = max(1.0, stepper.peak(error) / (self.vectors.norm(error) + _TINY))
