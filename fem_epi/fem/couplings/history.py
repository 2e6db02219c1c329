"""The past states that delays still need, and the polynomials through them."""

import math
from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from fem_epi.arrays import Floats, Indices

_APART = 1e-9  # relatively; times that are closer have lost too many digits to interpolate between
_LONGEST_STENCIL = 7
_MOST_MOVEMENT = 0.25  # of a compartment's size, within the stretch of the past that one step looks back on
_FEWEST_PASSED = 3  # steps of the past that a step may always cover, lest rounding shorten them for ever
_TIMES, _ORDERS = "delay_times", "delay_orders"
STATES = "delay_states"  # the one saved array that has nodes, along its last axis


class History:
    """Keeps the compartments in `columns` for the time `span`. States come and go in the system's order.

    The polynomial of the step that ends at times[k] also passes through the orders[k] states before it.
    At a restart the order is 0, so no polynomial reaches across a kink.
    """

    def __init__(self, columns: list[int], span: float, order: Indices | slice) -> None:
        self.columns, self.span, self._order = columns, span, order
        self._times: list[float] = []
        self._orders: list[int] = []
        self._states: list[Floats] = []  # (columns, nodes), in the mesh's order
        self._sizes: list[Floats] = []  # the largest value in each row of those
        self.version = 0  # changes whenever the past does

    @property
    def started(self) -> bool:
        return bool(self._times)

    def covers(self, t: float) -> bool:
        return t <= self._times[-1]

    def record(self, t: float, state: Floats, order: int) -> None:
        """After a step of that order, or with order 0 at a start."""
        if order and t - self._times[-1] <= _APART * t:
            return
        self._times.append(max([t, *self._times[-1:]]))
        self._orders.append(min(order, self._orders[-1] + 1) if order else 0)
        self._states.append(np.empty((len(self.columns), len(state))))
        self._states[-1][:, self._order] = state[:, self.columns].T
        self._sizes.append(self._states[-1].max(axis=1, initial=0.0))
        self.version += 1
        # Outputs are taken anywhere within this step, and look back from there.
        needed = self._times[-2:][0] - self.span
        forgotten = max(bisect_left(self._times, needed) - _LONGEST_STENCIL, 0)
        del (
            self._times[:forgotten],
            self._orders[:forgotten],
            self._states[:forgotten],
            self._sizes[:forgotten],
        )

    def saved(self, t: float, state: Floats) -> dict[str, Floats]:
        """For a checkpoint at a time within the last step, as if that step had ended there."""
        count = min(bisect_left(self._times, t), len(self._times) - 1)
        cut = History(self.columns, self.span, self._order)
        cut._times, cut._orders, cut._states = self._times[:count], self._orders[:count], self._states[:count]
        cut.record(t, state, self._orders[count] if count else 0)
        return {_TIMES: np.array(cut._times), _ORDERS: np.array(cut._orders), STATES: np.array(cut._states)}

    def resume(self, saved: Mapping[str, Floats]) -> None:
        self._times, self._states = saved[_TIMES].tolist(), list(saved[STATES])
        self._orders = saved[_ORDERS].astype(int).tolist()
        self._sizes = [state.max(axis=1, initial=0.0) for state in self._states]
        self.version += 1

    def longest_step(self, t: float, lags: Floats) -> float:
        """Returns how far a step from `t` may go, lest it pass over a pulse that the `lags` bring back."""
        times, sizes = np.array(self._times), np.array(self._sizes)
        changes = np.abs(np.diff(sizes, axis=0, prepend=sizes[:1])) / (sizes.max(axis=0) + 1e-300)
        moved = np.cumsum(changes.max(axis=1, initial=0.0))
        first = np.minimum(np.searchsorted(times, t - lags), len(times) - 1)
        last = np.maximum(np.searchsorted(moved, moved[first] + _MOST_MOVEMENT), first + _FEWEST_PASSED)
        within = last < len(times)
        return float((times[last[within]] + lags[within] - t).min(initial=np.inf))

    def at(self, then: float, now: float, state: Floats) -> tuple[Floats, float]:
        """The rows of `columns` at the time `then`, and their derivative by the `state` of `now`.

        That is not 0 only if `then` lies within the step that is being solved.
        """
        last = bisect_left(self._times, then)
        if last < len(self._times):
            first = max(last - self._orders[last], 0)
            weights, own = _lagrange(self._times[first : last + 1], then), 0.0
        elif now - self._times[-1] > _APART * now:
            first = last - max(self._orders[-1], 1)
            *weights, own = _lagrange([*self._times[first:], now], then)
        else:
            return state[:, self.columns].T, 1.0
        rows = weights[0] * self._states[first]
        for index, weight in enumerate(weights[1:], first + 1):
            rows += weight * self._states[index]
        rows = rows[:, self._order]
        return np.maximum(rows + own * state[:, self.columns].T if own else rows, 0), own


def _lagrange(times: list[float], t: float) -> list[float]:
    return [math.prod((t - other) / (own - other) for other in times if other != own) for own in times]
