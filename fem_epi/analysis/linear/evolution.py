"""Floquet multipliers of the periodic delay equation  u' = A·u + B·z,  z(t + τ) = C·u(t) + D·z(t).

A step is the L-stable SDIRK method of order 2 (Alexander, SIAM J. Numer. Anal. 14, 1977). The history holds
the integral of C·u + D·z over each step, and a delay hands on exactly what it was given. So a total that is
conserved only with the people in a delay keeps its multiplier of exactly 1, which can then be told from the
others.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem_epi.analysis.linear.arnoldi import arnoldi
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import solver
from fem_epi.arrays import Floats, Indices

_GAMMA = 1 - 0.5**0.5
_MOST_DENSE = 160  # unknowns
_MOST_STEPS = 40_000  # in a period
_MOST_WORK = 2e7  # steps times unknowns
_MOST_HISTORY = 1e6  # numbers
_RESTARTS = 3
_NEUTRAL = 1e-6


class TooCostly(Exception):
    """A period has too many steps for so many unknowns."""


class Multiplier(NamedTuple):
    """The log of a multiplier's modulus, its relative residual, and its vector, which begins with u."""

    log: float
    residual: float
    vector: Any


class Balance(NamedTuple):
    """Totals that stay 0 in every solution of interest.

    Attributes:
        totals: a row for each. It weighs u, and for each z what has entered its delay and not yet left.
        mends: a column for each, with a change of u that raises that total alone by 1.
    """

    totals: sparse.csr_array
    mends: sparse.csr_array


def longest_step(operators: Sequence[Operator], lags: Floats) -> float:
    """Returns a step that resolves all feedback. A fast decay by itself need not be resolved."""
    now, rate = lags == 0, 0.0
    for operator in operators:
        decay = np.maximum(-operator.local.diagonal(), 0) * now
        gains, vector, logs = abs(operator.local + operator.diagonal_operator(decay).local), 1.0 * now, []
        for _ in range(12):  # the power method, on the sizes of the entries
            for passed in [~now] * len(np.unique(lags[~now])) + [now]:
                image = gains @ vector + (
                    0 if operator.distant is None else np.abs(operator.distant @ vector)
                )
                vector = np.where(passed, image, vector)
            logs.append(np.log(peak := vector[now].max() + 1e-300))
            vector = (vector / peak + 1e-9) * now
        slowest = min(3 / lags.max() if lags.any() else np.inf, float(np.median(decay[now])))
        rate = max(rate, float(np.exp(np.mean(logs[6:]))), slowest)
    rate = rate if rate > 1e-250 else 1 / (lags.max() or 1.0)
    # A delay shorter than two steps is extrapolated, which is stable only for short ones.
    return (0.3 if lags[~now].min(initial=np.inf) * rate > 0.6 else 0.15) / rate


class Evolution:
    """A period of intervals with these `lengths`, each with its J = [[A, B], [C, D]] and its count of steps.

    `lags` has each unknown's delay, 0 for those of u. `scaled` has a part of each J that a share multiplies.
    A `balance` is restored as the steps go, since what rounding adds to it would outlast a fast decay.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        lags: Floats,
        lengths: Floats,
        counts: Indices,
        scaled: Sequence[Operator] | None = None,
        balance: Balance | None = None,
    ) -> None:
        self.period, self._counts, self._steps = float(lengths.sum()), counts, lengths / counts
        self._now, self._late = np.flatnonzero(lags == 0), np.flatnonzero(lags)
        if counts.sum() > _MOST_STEPS or counts.sum() * len(lags) > _MOST_WORK:
            raise TooCostly
        steps = np.repeat(self._steps, counts)
        past = np.resize(steps[::-1], len(steps) * (int(lags.max() / self.period) + 1) + 4)
        self._depth = int(np.searchsorted(np.cumsum(past), lags.max())) + 5 if lags.any() else 0
        if self._depth * len(self._late) > _MOST_HISTORY:
            raise TooCostly
        knots = np.cumsum(np.concatenate([[0], past[: self._depth][::-1], steps]))
        self._balance = balance
        self._places = [
            (np.flatnonzero(lags[self._late] == lag), *_places(knots, self._depth, lag))
            for lag in np.unique(lags[self._late])
        ]
        self._readings = [(columns, _readings(first, parts)) for columns, first, parts in self._places]
        # Where steps are short, a delay reaches back over more of them than it does at the start.
        reaches = (
            self._depth + step - each[0] for _, part in self._readings for step, each in enumerate(part)
        )
        self._window = max([self._depth, *reaches])
        dense = len(lags) <= _MOST_DENSE and not operators[0].is_stiff
        self._parts: list[list[Any]] = [
            [each.dense() if dense else each for each in part] for part in (operators, scaled or ())
        ]
        self._weights = operators[0].layout.weights[self._now]
        self._start = np.zeros(len(self._now) + self._depth * len(self._late))
        self._start[: len(self._now)] = 1 + np.random.default_rng(0).standard_normal(len(self._now)) / 2
        self._steppers: list[Callable[[Any], Any]] = []

    def multipliers(self, tolerance: float, neutral: bool, share: float = 1.0) -> list[Multiplier]:
        """Returns the largest multipliers first, one of each pair.

        With `neutral`, those of 1 are left out.
        """
        operators, scaled = self._parts
        if scaled:
            operators = [whole - part * (1 - share) for whole, part in zip(operators, scaled, strict=True)]
        self._steppers = [self._stepper(*each) for each in zip(operators, self._steps, strict=True)]
        start, log = self._advanced(self._start)
        if neutral and log < 30:  # what does not change cancels
            start = start * np.exp(log) - self._start
            if np.abs(start).max() < 1e-10:
                return []
        image, offset = self._advanced(start)
        offset -= np.log(np.abs(start).max())
        now, history = (np.mean(each**2) if each.any() else 1.0 for each in np.split(image, [len(self._now)]))
        weights = np.append(
            self._weights, np.full(len(image) - len(self._now), now / history / (self._depth or 1))
        )

        def advance(vector: Floats) -> Floats:
            image, log = self._advanced(vector)
            return image * np.exp(min(log - offset, 300))

        for _ in range(_RESTARTS if scaled else 1):
            values, residuals, vector, _ = arnoldi(advance, start, weights, tolerance)
            order = [
                index for index in np.argsort(-np.abs(values)) if values[index].imag >= 0 and values[index]
            ]
            logs = np.log(values + 1e-300 + 0j) + offset
            if neutral and (ones := [index for index in order if abs(logs[index]) < _NEUTRAL]):
                # Rounding brings them back. One that the start did hold is a rate that happens to be 0.
                basis = np.column_stack([vector(index) for index in range(len(values))])
                held = np.abs(np.linalg.lstsq(basis, start + 0j)[0]) * np.linalg.norm(basis, axis=0)
                order = [i for i in order if i not in ones or held[i] > 10 * _NEUTRAL * np.linalg.norm(start)]
            found = [
                Multiplier(float(logs[i].real), residuals[i] / abs(values[i]), vector(i)) for i in order[:6]
            ]
            if not found or found[0].residual < tolerance:
                break
            start = found[0].vector.real
        return found

    def exponent(self, found: Multiplier) -> complex:
        """Returns the growth rate and frequency, if all steps are alike.

        A whole period would hide whole turns.
        """
        parts = (self._advanced(part, 1) for part in (found.vector.real, found.vector.imag))
        image = np.dot([1, 1j], [part * np.exp(log) for part, log in parts])
        size = len(self._now)
        turn = np.angle(np.vdot(found.vector[:size], image[:size]))
        return complex(found.log / self.period, turn / self._steps[0])

    def _stepper(self, operator: Any, step: float) -> Callable[[Any], Any]:
        """Returns the map from u and the integral of z over a step to the next u and the delays' input."""
        now, late, pole = self._now, self._late, 1 / (_GAMMA * step)
        solve: Callable[[Any], Any]
        if dense := isinstance(operator, np.ndarray):
            solve = np.linalg.inv(pole * np.eye(len(now)) - operator[np.ix_(now, now)]).dot
        else:
            instant = operator.restricted(now)
            solve = solver(instant.diagonal_operator(pole) - instant)

        def take(both: Any) -> Any:
            u, mean = both[: len(now)], np.zeros_like(both)
            mean[late] = both[len(now) :] / step
            load = (operator @ mean)[now] if len(late) else 0
            first = solve(pole * u + load)
            second = solve(pole * (u + (first - u) * (1 - _GAMMA) / _GAMMA) + load)
            mean[now] = (1 - _GAMMA) * first + _GAMMA * second
            return np.concatenate([second, step * (operator @ mean)[late]]) if len(late) else second

        return take(np.eye(len(now) + len(late))).dot if dense else take

    def _advanced(self, vector: Floats, most: int | None = None) -> tuple[Floats, float]:
        """Returns the image after a period, or after `most` steps, with a peak of 1; and the log of its own
        peak.
        """
        size, depth, log = len(self._now), self._depth, 0.0
        intervals = np.repeat(np.arange(len(self._counts)), self._counts)[:most].tolist()
        both, history = np.zeros(size + len(self._late)), np.empty((depth + len(intervals), len(self._late)))
        both[:size], history[:depth] = vector[:size], vector[size:].reshape(history[:depth].shape)
        for step, interval in enumerate(intervals):
            for columns, readings in self._readings:
                first, weights = readings[step]
                both[size + columns] = weights.dot(history[first : first + len(weights)])[columns]
            both = self._steppers[interval](both)
            history[depth + step] = both[size:]
            if step % 32 == 31 or step == len(intervals) - 1:
                if self._balance is not None:
                    both[:size] -= self._excess(self._balance, both[:size], history, step + 1)
                recent = history[max(depth + step + 1 - self._window, 0) : depth + step + 1]
                peak = max(np.abs(both).max(), np.abs(recent).max(initial=0)) + 1e-300
                both, log = both / peak, log + np.log(peak)
                recent /= peak
        return np.append(both[:size], history[len(intervals) :]), float(log)

    def _excess(self, balance: Balance, u: Floats, history: Floats, steps: int) -> Floats:
        """Returns the part of u that upsets the balance after that many steps."""
        held = np.zeros(balance.totals.shape[1])
        held[self._now] = u
        for columns, first, parts in self._places:
            given = history[first[steps] : self._depth + steps, columns]
            held[self._late[columns]] = given.sum(axis=0) - parts[steps] @ given[:2]
        return (balance.mends @ (balance.totals @ held))[self._now]


def _places(knots: Floats, depth: int, lag: float) -> tuple[Indices, Floats]:
    """Locates each step's end, less the delay, as an earlier step and the shares of it and the next.

    The running integral there is read off a parabola through three knots.
    """
    ends = np.arange(depth, len(knots))
    times = knots[ends] - lag
    first = np.clip(np.minimum(np.searchsorted(knots, times) - 1, ends - 3), 0, None)
    a, b, c = (knots[first + index] for index in range(3))
    last = (times - a) * (times - b) / ((c - a) * (c - b))
    return first, np.column_stack([1 - (times - b) * (times - c) / ((a - b) * (a - c)), last])


def _readings(first: Indices, parts: Floats) -> list[tuple[int, Floats]]:
    """Returns, for each step's integral of z, the first earlier step in it and the weights from there on."""
    readings = []
    for step, span in enumerate(np.diff(first).tolist()):
        weights = np.zeros(span + 2)
        weights[:span] = 1.0
        weights[:2] -= parts[step]
        weights[span:] += parts[step + 1]
        readings.append((int(first[step]), weights))
    return readings
