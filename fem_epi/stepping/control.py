"""Chooses the size and order of the next step. Errors are shares of what a step is allowed."""

import math
from collections.abc import Callable, Sequence

MAX_ORDER = 6
_AIM = 0.4
# The most that a step may grow, by order; more would upset stability. Up to order 4 it may do so at every
# step, and above that once in as many steps as the order.
_MOST_GROWTH = (10.0, 2.4, 1.6, 1.27, 2.0, 1.5)
_ALWAYS_GROWING = 4


class Control:
    def __init__(self, step: float) -> None:
        self.step, self.order = step, 1
        self._since_review = 0  # accepted steps; or, if negative, rejected ones in a row

    def reject(self, step: float, error: float) -> None:
        self._since_review = min(self._since_review, 0) - 1
        self.step = step * (max(0.1, _growth(error, self.order)) if math.isfinite(error) else 0.25)
        if self._since_review < -1:
            self.order = max(1, self.order - 1)

    def accept(
        self, times: Sequence[float], error: float, longest: float, error_at: Callable[[int], float]
    ) -> bool:
        """`error_at` gives the step's error at another order. Returns whether the order was reviewed."""
        self.step = step = times[0] - times[1]
        self._since_review, order = max(self._since_review, 0) + 1, self.order
        growth = _growth(error, order)
        reviewed = self._since_review >= order
        if reviewed:
            self._since_review = 0
            if order < MAX_ORDER or growth * step < longest:
                growth = self._review(times, error, longest / step, error_at)
        elif error <= 0.8 and (order > _ALWAYS_GROWING or growth < 1):
            return False
        if not 0.95 < growth < 1.15:
            self.step *= min(growth, _MOST_GROWTH[self.order - 1])
        return reviewed

    def _review(
        self, times: Sequence[float], error: float, room: float, error_at: Callable[[int], float]
    ) -> float:
        """Moves to the order that allows the longest step, and returns that growth."""
        order = self.order
        others = [q for q in (order - 1, order + 1) if 1 <= q <= min(MAX_ORDER, len(times) - 2)]
        growth = {q: _growth(error_at(q), q) for q in others}
        growth[order] = _growth(error, order) * 1.05  # a change of order must earn its keep
        self.order = max(growth, key=lambda q: (min(growth[q], room), q))
        return growth[self.order]


def _growth(error: float, order: int) -> float:
    return (_AIM / max(error, 1e-30)) ** (1 / (order + 1))
