"""Adaptive implicit stepping: backward differentiation formulas with Newton iterations.

Orders 1 to 6 with variable coefficients (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, chapter III.5). Orders 1 and 2 are A-stable, and all are stable for diffusion of any
stiffness. Each solution is kept non-negative and on its conserved totals.
"""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping import multistep
from fem_epi.stepping.accuracy import Scales, step_tolerance
from fem_epi.stepping.conservation import Conservation
from fem_epi.stepping.direct import Corrector
from fem_epi.stepping.vectors import Update, Vectors

MAX_ORDER = 6
_AIM = 0.4  # the share of its tolerance that a new step size aims at
_MOST_GROWTH = (10.0, 4.0, 3.0, 2.0, 2.0, 1.5)  # of the step, by order; more would upset stability
_NEWTON_ITERATIONS = 4
_REFRESH_EVERY = 12


@dataclass
class Counts:
    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    linear_iterations: int = 0
    largest_drift_corrected: float = 0.0


class Bdf:
    """Steps from a `start` in which nothing jumps. Times count from that start, to keep their digits.

    `times`, `slots` and `exchanged` describe the past solutions, newest first.
    """

    def __init__(
        self,
        vectors: Vectors,
        corrector: Corrector,
        scales: Scales,
        conservation: Conservation,
        tolerance: float,
        counts: Counts,
    ) -> None:
        self.vectors, self.corrector, self.scales = vectors, corrector, scales
        self.conservation, self.tolerance, self.counts = conservation, tolerance, counts
        self.history = np.zeros((MAX_ORDER + 2, *vectors.weights.shape))
        self.predicted, self._base, self._scratch = (np.zeros_like(vectors.weights) for _ in range(3))
        self.cut_off = 0.0
        self.reaction_time = np.inf

    @property
    def state(self) -> Floats:
        return self.history[self.slots[0]]

    @property
    def trial(self) -> Floats:
        """Where the next solution is worked out."""
        return self.history[self.slots[-1]]

    @property
    def step_tolerance(self) -> float:
        movement = self._speed * max(self._last_step, 0.2 * self.reaction_time)
        return step_tolerance(self.tolerance, self.counts.steps, not self.corrector.exact_jacobian, movement)

    def start(self, state: Floats, rate: Floats, exchanged: Floats, span: float) -> None:
        self.times, self.exchanged = [0.0], [exchanged]
        self.scales.start(self.vectors.copy_positive(state, self.history[0]))
        self.history[1] = rate  # stands in for a second past solution during the first step
        self.slots = list(range(len(self.history)))
        self.order = self._last_order = 1
        self._held, self._age, self._c, self._contraction = 0, 0, 0.0, 1.0
        self.vectors.weigh(self.state, self.state, *self.scales.shift_and_floor(self.scales.maxima))
        # Judged by the compartments that are not empty, since an empty one changes infinitely fast.
        present = np.where(self.scales.maxima[self.vectors.pieces] > 0, rate, 0.0)
        self._speed, self._last_step = self.vectors.norm(rate) + 1e-300, 0.0
        self.step = min(1e-3 * span, np.sqrt(self.step_tolerance) / (self.vectors.norm(present) + 1e-300))

    def attempt(self, to: float, t: float, longest: float) -> bool:
        """Try a step to the time `to`, with the coefficients of `t`, and choose the next step."""
        step, order = to - self.times[0], self.order
        c, weights = multistep.corrector(self.times[:order], to)
        maxima = self._predict(to, weights)
        update = self._solve(t, c)
        error = np.inf if update is None else self._settle(update, to)
        if not error <= 1:
            self._retreat(step, error)
            return False
        self.exchanged = [
            np.dot(weights, self.exchanged[:order]) + c * self.corrector.exchanges,
            *self.exchanged,
        ]
        self.times, self.slots = [to, *self.times], [self.slots[-1], *self.slots[:-1]]
        del self.times[len(self.slots) :], self.exchanged[len(self.slots) :]
        self.counts.steps += 1
        self._last_order = order
        self._adapt(step, error, longest)
        if (dead := self.scales.accept(t, maxima)) is not None:
            self.history[:, dead[self.vectors.pieces]] = 0
        return True

    def interpolate(self, at: float) -> tuple[Floats, Floats]:
        """The state and the exchanged totals at a time within the last step."""
        if at == self.times[0]:
            return self.state.copy(), self.exchanged[0]
        count = self._last_order + 1
        weights = multistep.interpolation(self.times[:count], at)
        self.vectors.combine(self.history, self.slots[:count], weights, self._scratch)
        state = np.zeros_like(self._scratch)
        update = self.vectors.add(state, self._scratch, self._scratch)
        self.vectors.rescale(
            state, self.conservation.factors(update.signed_totals, update.positive_totals)[0]
        )
        return state, np.dot(weights, self.exchanged[:count])

    def _predict(self, to: float, base_weights: list[float]) -> Floats:
        vectors, count = self.vectors, self.order + 1
        weights = multistep.interpolation(self.times[:count], to) if len(self.times) > 1 else [1.0, to]
        vectors.combine(self.history, self.slots[:count], weights, self.predicted)
        vectors.combine(self.history, self.slots[: self.order], base_weights, self._base)
        maxima = vectors.copy_positive(self.predicted, self.trial)
        vectors.weigh(self.trial, self.state, *self.scales.shift_and_floor(maxima))
        return maxima

    def _solve(self, t: float, c: float) -> Update | None:
        """Newton iterations from the prediction, until the error left is well below the step's."""
        refresh = self._age >= _REFRESH_EVERY or abs(c - self._c) > 0.05 * c
        if self._age >= _REFRESH_EVERY or c > 1.5 * self._c or not self.corrector.exact_jacobian:
            self._contraction = 1.0
        self._age, self._c = (1, c) if refresh else (self._age + 1, self._c)
        # What a linear solve leaves is amplified 2^(order+1) times by the next predictions.
        reduction, previous = min(0.1, 2.0**-self.order), np.inf
        for iteration in range(_NEWTON_ITERATIONS):
            self.counts.newton_iterations += 1
            correction = self.corrector.correction(t, c, self.trial, self._base, refresh, reduction)
            if correction is None:
                return None
            update = self.vectors.add(self.trial, correction, self.predicted)
            if not update.change + update.cut_off < np.inf:
                return None
            if iteration:
                self._contraction = min(
                    1.0, max(update.change / previous, 0.3 * self._contraction * (iteration > 1))
                )
            if update.change * self._contraction <= 0.1 * self.step_tolerance:
                return update
            if update.change > 2 * previous:
                return None
            previous, reduction = update.change, 0.25
            refresh = iteration == 1
        return None

    def _settle(self, update: Update, to: float) -> float:
        """Restore the totals of the trial solution. Returns its error as a share of the tolerance."""
        factors, drift = self.conservation.factors(update.signed_totals, update.positive_totals)
        reach = (to - self.times[0]) / (to - self.times[self.order]) if len(self.times) > 1 else 0.5
        error = max(update.from_prediction * reach, update.cut_off, drift / 10) / self.step_tolerance
        self.cut_off = update.cut_off
        if error <= 1 and (factors != 1).any():
            self.vectors.rescale(self.trial, factors)
            self.counts.largest_drift_corrected = max(self.counts.largest_drift_corrected, drift)
        return error

    def _retreat(self, step: float, error: float) -> None:
        self.counts.rejected_steps += 1
        self._held = min(self._held, 0) - 1
        self._age = _REFRESH_EVERY
        solved = np.isfinite(error)
        self.step = step * (max(0.1, (_AIM / error) ** (1 / (self.order + 1))) if solved else 0.25)
        if self._held < -1:
            self.order = max(1, self.order - 1)

    def _adapt(self, step: float, error: float, longest: float) -> None:
        """After some equal steps, move to the order that allows the longest one."""
        self._held, order = max(self._held, 0) + 1, self.order
        self.step = step
        if self._held < order:
            if error > 0.8:
                self.step = step * _growth(error, order)
            return
        orders = [q for q in (order - 1, order, order + 1) if 1 <= q <= min(MAX_ORDER, len(self.times) - 2)]
        growth = {q: _growth(self._error_at(q, step), q) for q in orders if q != order}
        growth[order] = _growth(error, order) * 1.05  # a change of order must earn its keep
        self.order = max(growth, key=lambda q: (min(growth[q], longest / step), q))
        factor = min(growth[self.order], _MOST_GROWTH[self.order - 1])
        if not 0.95 < factor < 1.15:
            self.step = step * factor
        self._held, self._last_step = 0, step
        self.vectors.combine(self.history, self.slots[:2], [1 / step, -1 / step], self._scratch)
        self._speed = self.vectors.norm(self._scratch) + 1e-300

    def _error_at(self, order: int, step: float) -> float:
        weights = multistep.local_error(self.times[: order + 2], step)
        self.vectors.combine(self.history, self.slots[: order + 2], weights, self._scratch)
        return self.vectors.norm(self._scratch) / self.step_tolerance


def _growth(error: float, order: int) -> float:
    return (_AIM / max(error, 1e-30)) ** (1 / (order + 1))
