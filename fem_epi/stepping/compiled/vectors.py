"""The operations of `stepping.vectors`, each as one compiled pass."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.jit import Kernel, zeros_like
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.vectors import Update, Vectors

Lanes = tuple[float, ...]  # only its length matters
_BLOCK = 1024  # numbers handled at a time, so that a running sum stays in the first cache


class CompiledVectors(Vectors):
    def __init__(self, system: System, team: Team) -> None:
        super().__init__(system)
        self.team, (self.nodes, self.width) = team, system.shape
        self._layout = (0.0,) * self.width, self.starts

    def combine(self, states: Floats, rows: Sequence[int], factors: Sequence[float], out: Floats) -> None:
        # The kernel takes four at a time, the last first: that one may be `out` itself.
        spare = -len(rows) % 4
        rows, factors = [*reversed(rows), *[rows[0]] * spare], [*reversed(factors), *[0.0] * spare]
        terms = states.reshape(len(states), -1), np.array(rows, np.int64), np.array(factors, float)
        self.team.run(_combine, self.nodes, self.width, *terms, out.ravel())

    def copy_positive(self, state: Floats, out: Floats) -> Floats:
        return reduce(
            np.maximum, self.team.run(_copy_positive, self.nodes, *self._layout, state.ravel(), out.ravel())
        )

    def weigh(self, first: Floats, second: Floats, shift: Floats, floor: Floats) -> None:
        arrays = first.ravel(), second.ravel(), shift, floor, self.weights.ravel()
        self.rescale(self.weights, sum(self.team.run(_weigh, self.nodes, *self._layout, *arrays)) ** -0.5)

    def norm(self, state: Floats) -> float:
        return math.sqrt(self.products(state[None], 0, 0)[0])

    def products(self, states: Floats, first: int, last: int) -> Floats:
        """The inner products, in the error norm, of state `last` with each from `first` to itself."""
        rows = states.reshape(len(states), -1)[first : last + 1]
        return reduce(np.add, self.team.run(_products, self.nodes, self.width, rows, self.weights.ravel()))

    def add(self, state: Floats, correction: Floats, predicted: Floats) -> Update:
        arrays = state.ravel(), correction.ravel(), predicted.ravel(), self.weights.ravel(), self.mass
        shares = self.team.run(_add, self.nodes, *self._layout, *arrays)
        squares, totals = (reduce(np.add, parts) for parts in zip(*shares, strict=True))
        change, from_prediction, cut_off = np.sqrt(squares).tolist()
        return Update(change, from_prediction, cut_off, totals[0] + totals[1], totals[0])

    def rescale(self, state: Floats, factors: Floats) -> None:
        self.team.run(_rescale, self.nodes, *self._layout, state.ravel(), np.ascontiguousarray(factors))


@Kernel
def _combine(
    low: int, high: int, width: int, states: Floats, rows: Indices, factors: Floats, out: Floats
) -> None:
    for start in range(low * width, high * width, _BLOCK):
        target = out[start : min(start + _BLOCK, high * width)]
        for k in range(0, len(rows), 4):
            a, b = states[rows[k], start:], states[rows[k + 1], start:]
            c, d = states[rows[k + 2], start:], states[rows[k + 3], start:]
            fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            if k == 0:
                for i in range(len(target)):
                    target[i] = fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i]
            else:
                for i in range(len(target)):
                    target[i] += fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i]


@Kernel
def _products(low: int, high: int, width: int, states: Floats, weights: Floats) -> Floats:
    result = np.zeros(len(states))
    for start in range(low * width, high * width, _BLOCK):
        weight, last = weights[start : min(start + _BLOCK, high * width)], states[len(states) - 1, start:]
        for k in range(len(states)):
            other, total = states[k, start:], 0.0
            for i in range(len(weight)):
                total += (weight[i] * other[i]) * (weight[i] * last[i])
            result[k] += total
    return result


@Kernel
def _copy_positive(low: int, high: int, lanes: Lanes, starts: Indices, state: Floats, out: Floats) -> Floats:
    m = len(lanes)
    maxima = np.zeros((len(starts) - 1, m))
    for piece in range(len(starts) - 1):
        largest = zeros_like(lanes)
        for node in range(max(low, starts[piece]), min(high, starts[piece + 1])):
            for c in range(m):
                i = np.uint64(node * m + c)
                value = state[i] if state[i] > 0.0 else 0.0
                out[i] = value
                largest[c] = value if value > largest[c] else largest[c]
        for c in range(m):
            maxima[piece, c] = largest[c]
    return maxima


@Kernel
def _weigh(
    low: int, high: int, lanes: Lanes, starts: Indices,
    first: Floats, second: Floats, shift: Floats, floor: Floats, weights: Floats,
) -> Floats:  # fmt: skip
    m = len(lanes)
    active = np.zeros((len(starts) - 1, m))
    for piece in range(len(starts) - 1):
        count, shifts, floors = zeros_like(lanes), zeros_like(lanes), zeros_like(lanes)
        for c in range(m):
            shifts[c], floors[c] = shift[piece, c], floor[piece, c]
        for node in range(max(low, starts[piece]), min(high, starts[piece + 1])):
            for c in range(m):
                i = np.uint64(node * m + c)
                size = (first[i] if first[i] > second[i] else second[i]) + floors[c]
                weight = 1.0 / (size + shifts[c])
                weights[i] = weight
                count[c] += (size * weight) ** 2
        for c in range(m):
            active[piece, c] = count[c]
    return active


@Kernel
def _add(
    low: int, high: int, lanes: Lanes, starts: Indices,
    state: Floats, correction: Floats, predicted: Floats, weights: Floats, mass: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    m = len(lanes)
    squares, totals = np.zeros(3), np.zeros((2, len(starts) - 1, m))
    for piece in range(len(starts) - 1):
        above, below, change, distance, cut = zeros_like(lanes), zeros_like(lanes), 0.0, 0.0, 0.0
        for node in range(max(low, starts[piece]), min(high, starts[piece + 1])):
            for c in range(m):
                i = np.uint64(node * m + c)
                value, weight = state[i] + correction[i], weights[i]
                distance += (weight * (value - predicted[i])) ** 2
                if value < 0.0:
                    cut += (weight * value) ** 2
                    below[c] += mass[np.uint64(node)] * value
                    value = 0.0
                change += (weight * (value - state[i])) ** 2
                above[c] += mass[np.uint64(node)] * value
                state[i] = value
        squares[0], squares[1], squares[2] = squares[0] + change, squares[1] + distance, squares[2] + cut
        for c in range(m):
            totals[0, piece, c], totals[1, piece, c] = above[c], below[c]
    return squares, totals


@Kernel
def _rescale(low: int, high: int, lanes: Lanes, starts: Indices, state: Floats, factors: Floats) -> None:
    m = len(lanes)
    for piece in range(len(starts) - 1):
        factor = zeros_like(lanes)
        for c in range(m):
            factor[c] = factors[piece, c]
        for node in range(max(low, starts[piece]), min(high, starts[piece + 1])):
            for c in range(m):
                state[np.uint64(node * m + c)] *= factor[c]
