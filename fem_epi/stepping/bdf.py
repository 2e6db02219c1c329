"""Adaptive implicit stepping: backward differentiation formulas with Newton iterations.

Orders 1 to 6 with variable coefficients (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, chapter III.5). Orders 1 and 2 are A-stable, and all are stable for diffusion of any
stiffness. Each solution is kept non-negative and on its conserved totals.
"""

import math

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping import multistep
from fem_epi.stepping.accuracy import Scales, allowed_error, step_tolerance
from fem_epi.stepping.conservation import Conservation
from fem_epi.stepping.control import MAX_ORDER, Control
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.decay import Decay
from fem_epi.stepping.incidence import Incidence
from fem_epi.stepping.newton import Corrector, Equation, Newton
from fem_epi.stepping.vectors import Update, Vectors

_IDLE_DRIFT = 1e-11  # of a conserved total, which is left to be mended later, or in the next output


class Bdf:
    """Steps from a `start` in which nothing jumps. Times count from that start, to keep their digits.

    `times` and `slots` describe the past solutions, newest first.
    """

    def __init__(
        self,
        vectors: Vectors,
        corrector: Corrector,
        scales: Scales,
        conservation: Conservation,
        tolerance: float,
        counts: Counts,
        incidence: Incidence,
    ) -> None:
        self.vectors, self.corrector, self.scales = vectors, corrector, scales
        self.conservation, self.tolerance, self.counts = conservation, tolerance, counts
        self.history = np.zeros((MAX_ORDER + 2, *vectors.weights.shape))
        self.incidence = incidence
        self._exchanged = np.zeros((len(self.history), 3 + math.prod(incidence.shape)))
        self._base, self._scratch = np.zeros_like(vectors.weights), np.zeros_like(vectors.weights)
        self.decay = Decay(vectors, scales, self.history)
        self.newton = Newton(vectors, corrector, counts)
        self.cut_off = 0.0
        self.reaction_time, self.layer_time = np.inf, 0.0

    @property
    def state(self) -> Floats:
        return self.history[self.slots[0]]

    @property
    def exchanged(self) -> Floats:
        return self._exchanged[self.slots[0]]

    @property
    def trial(self) -> Floats:
        """Where the next solution is worked out."""
        return self.history[self.slots[-1]]

    def _renew_tolerance(self) -> None:
        movement = max(self._speed, self.decay.fastest) * max(self._last_step, 0.2 * self.reaction_time)
        cheap = not self.corrector.exact_jacobian
        self.step_tolerance = step_tolerance(
            self.tolerance, self.counts.steps, cheap, self.scales.swing, movement
        )

    def start(self, state: Floats, rate: Floats, exchanged: Floats, span: float) -> None:
        self.times = [0.0]
        self.scales.start(self.vectors.copy_positive(state, self.history[0]))
        self.history[1] = rate  # stands in for a second past solution during the first step
        self.slots, self._exchanged[0] = list(range(len(self.history))), exchanged
        self._last_order = 1
        self.newton.forget()
        self.decay.forget()
        self.vectors.weigh(self.state, self.state, *self.scales.shift_and_floor(self.scales.maxima))
        # Judged by the compartments that are not empty, since an empty one changes infinitely fast.
        present = np.where(self.scales.maxima[self.vectors.pieces] > 0, rate, 0.0)
        self._speed, self._last_step = self.vectors.norm(rate) + 1e-300, 0.0
        self._renew_tolerance()
        step = math.sqrt(self.step_tolerance) / (self.vectors.norm(present) + 1e-300)
        self.control = Control(min(1e-3 * span, step))

    def attempt(self, to: float, t: float, longest: float) -> bool:
        """Try a step to the time `to`, with the coefficients of `t`, and choose the next step."""
        step, order = to - self.times[0], self.control.order
        c, weights = multistep.corrector(self.times[:order], to)
        self._renew_tolerance()
        self.decay.carry_to(to, self.times, self.slots)
        maxima, dip = self._predict(to, weights)
        update = self.newton.solve(
            Equation(t, c, self._base, self.decay.rates), self.trial, order, self.step_tolerance
        )
        error = math.inf if update is None else self._settle(update, dip, to)
        if not error <= 1:
            self.counts.rejected_steps += 1
            self.control.reject(step, error)
            self.newton.forget()
            self.decay.carry_to(self.times[0], self.times, self.slots)
            return False
        past = np.dot(weights, self._exchanged.take(self.slots[:order], axis=0))
        self._exchanged[self.slots[-1]] = past + c * np.append(
            self.corrector.exchanges, self.incidence.rates(t, self.trial)
        )
        self.times, self.slots = [to, *self.times[: len(self.slots) - 1]], [self.slots[-1], *self.slots[:-1]]
        self.counts.steps += 1
        self._last_order = order
        if self.control.accept(self.times, error, longest, self._error_at):
            self._measure_speed(step)
        earlier_maxima = self.scales.maxima
        if (dead := self.scales.accept(t, maxima)) is not None:
            self.history[:, dead[self.vectors.pieces]] = 0
        self.decay.observe(earlier_maxima, step, self.slots[0])
        return True

    def interpolate(self, at: float) -> tuple[Floats, Floats]:
        """The state and the exchanged totals at a time within the last step."""
        count = self._last_order + 1
        weights = multistep.interpolation(self.times[:count], at)
        self.vectors.combine(self.history, self.slots[:count], weights, self._scratch)
        self.decay.shift(self._scratch, at - self.times[0])
        state = np.zeros_like(self._scratch)
        update = self.vectors.add(state, self._scratch)
        self._restore(state, *self.conservation.factors(update.signed_totals, update.positive_totals))
        return state, np.dot(weights, self._exchanged[self.slots[:count]])

    def _predict(self, to: float, base_weights: list[float]) -> tuple[Floats, float]:
        """Sets the trial solution, the base and the error norm. Returns what `Vectors.predict` does."""
        vectors, scales, count = self.vectors, self.scales, len(base_weights) + 1
        weights = multistep.interpolation(self.times[:count], to) if len(self.times) > 1 else [1.0, to]
        sizes = scales.shift_and_floor(scales.maxima)
        maxima, dip = vectors.predict(self.history, self.slots, weights, base_weights, self._base, *sizes)
        if np.count_nonzero(maxima > 2 * scales.maxima):
            vectors.weigh(self.trial, self.state, *scales.shift_and_floor(maxima))
        return maxima, dip

    def _settle(self, update: Update, dip: float, to: float) -> float:
        """Restore the totals of the trial solution. Returns its error as a share of the tolerance."""
        order, totals = self.control.order, (update.signed_totals, update.positive_totals)
        reach = (to - self.times[0]) / (to - self.times[order]) if len(self.times) > 1 else 0.5
        self.cut_off = update.cut_off
        error = self._share(max((update.size + dip) * reach, update.cut_off), order, to, self.times[0])
        if self.conservation.holds(*totals, min(1e-5 * self.step_tolerance, _IDLE_DRIFT)):
            return error
        factors, drift = self.conservation.factors(*totals)
        error = max(error, drift / 10 / self.step_tolerance)
        if error <= 1:
            self._restore(self.trial, factors, drift)
        return error

    def _share(self, error: float, order: int, to: float, since: float) -> float:
        slow = min(self.layer_time, self.reaction_time)
        return error / allowed_error(error, self.step_tolerance, order, to - since, to, slow)

    def _restore(self, state: Floats, factors: Floats, drift: float) -> None:
        if (factors != 1).any():
            self.vectors.rescale(state, factors)
            self.counts.largest_drift_corrected = max(self.counts.largest_drift_corrected, drift)

    def _error_at(self, order: int) -> float:
        weights = multistep.local_error(self.times[: order + 2])
        self.vectors.combine(self.history, self.slots[: order + 2], weights, self._scratch)
        return self._share(self.vectors.norm(self._scratch), order, *self.times[:2])

    def _measure_speed(self, step: float) -> None:
        self.vectors.combine(self.history, self.slots[:2], [1 / step, -1 / step], self._scratch)
        self._speed, self._last_step = self.vectors.norm(self._scratch) + 1e-300, step
