"""The operations of `stepping.vectors`, each as one compiled pass."""

import math
from collections.abc import Sequence

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.system import System
from fem_epi.stepping.compiled import prediction
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import (
    HANDFUL,
    Row,
    at,
    greater,
    lesser,
    put,
    rolled,
    row_of,
    tile,
    total,
    zero,
)
from fem_epi.stepping.compiled.reactions import CompiledIncidence
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.compiled.wide import WideIncidence
from fem_epi.stepping.incidence import Incidence
from fem_epi.stepping.vectors import Update, Vectors

_BLOCK = 1024  # numbers handled at a time, so that a running sum stays in the first cache
_RUN = (0.0,) * 32  # and those that stay in registers
_NEARBY = 16  # nodes of a wide model, whose tiles are all done while they are in the first cache
_STALE = 0.03  # how far the norm may be off before the weights take a second pass


class CompiledVectors(Vectors):
    def __init__(self, system: System, team: Team) -> None:
        super().__init__(system)
        nodes, self.width = system.shape
        self.team, self._spans = team, team.spans(nodes)
        runs, self._run_spans = _runs(self.starts, self._spans, self.width)
        self._layout = row_of(np.zeros(self.width)), runs
        self._by_piece = system.piece_count, self.width

    def incidence(self, system: System) -> Incidence:
        return (CompiledIncidence if self.width <= HANDFUL else WideIncidence)(system, self.team)

    def combine(self, states: Floats, rows: Sequence[int], factors: Sequence[float], out: Floats) -> None:
        terms = states.reshape(len(states), -1), np.array(rows, np.int64), np.array(factors, float)
        self.team.run(_combine, self._spans, self.width, *terms, out.ravel())

    def copy_positive(self, state: Floats, out: Floats) -> Floats:
        shares = self.team.gather(
            _copy_positive, self._run_spans, self._by_piece, *self._layout, state.ravel(), out
        )
        return np.maximum.reduce(shares)

    def predict(
        self, states: Floats, rows: Sequence[int], ahead: Sequence[float], behind: Sequence[float],
        base: Floats, shift: Floats, floor: Floats,
    ) -> tuple[Floats, float]:  # fmt: skip
        spare = prediction.TERMS - len(ahead)
        terms = (
            (*rows[: len(ahead)], *(rows[0],) * spare),
            (*ahead, *(0.0,) * spare),
            (*behind, *(0.0,) * spare),
        )
        flat = states.reshape(len(states), -1)
        out = flat[rows[-1]], base.ravel(), self.weights.ravel()
        arrays = flat, terms, shift, floor, self.norming, *out
        shares = self.team.gather(
            prediction.predict, self._run_spans, (3, *self._by_piece), *self._layout, *arrays
        )
        sums = np.add.reduce(shares)
        dip = math.sqrt((sums[2] / sums[1]).sum()) if np.count_nonzero(sums[2]) else 0.0
        self._normalise(sums[1])
        return np.maximum.reduce(shares)[0], dip

    def weigh(self, first: Floats, second: Floats, shift: Floats, floor: Floats) -> None:
        arrays = first, second, shift, floor, self.norming, self.weights
        self._normalise(
            np.add.reduce(
                self.team.gather(prediction.weigh, self._run_spans, self._by_piece, *self._layout, *arrays)
            )
        )

    def _normalise(self, active: Floats) -> None:
        """The count of active nodes is only known after weighing, but the last one is usually close."""
        used, self.norming = self.norming, active**-0.5
        mend = self.norming / used
        factors = mend.ravel().tolist()
        if not (min(factors) > 1 - _STALE and max(factors) < 1 + _STALE and math.isfinite(sum(factors))):
            self.rescale(self.weights, mend)
            self.norming[~np.isfinite(mend) | (mend == 0)] = 1.0

    def norm(self, state: Floats) -> float:
        return math.sqrt(self.products(state[None], [(0, 0)])[0])

    def products(self, states: Floats, pairs: Sequence[tuple[int, int]]) -> list[float]:
        """Inner products in the error norm."""
        arrays = states.reshape(len(states), -1), np.array(pairs, np.int64), self.weights.ravel()
        return np.add.reduce(
            self.team.gather(_products, self._spans, (len(pairs),), self.width, *arrays)
        ).tolist()

    def add(self, state: Floats, correction: Floats) -> Update:
        arrays, shape = (state, correction, self.weights, self.mass), (5, *self._by_piece)
        sums = np.add.reduce(self.team.gather(_add, self._run_spans, shape, *self._layout, *arrays))
        size, change, cut_off = map(math.sqrt, sums[2:, 0, 0].tolist())
        return Update(size, change, cut_off, sums[0], sums[1])

    def rescale(self, state: Floats, factors: Floats) -> None:
        self.team.run(_rescale, self._run_spans, *self._layout, state, np.ascontiguousarray(factors))


def _runs(starts: Indices, spans: Indices, width: int) -> tuple[Indices, Indices]:
    """Rows of a connected piece, a tile, a first node and the one after the last; and each share's rows."""
    cuts = np.union1d(starts, spans)
    if width > HANDFUL:
        cuts = np.union1d(cuts, np.arange(0, cuts[-1], _NEARBY))
    pieces, count = np.searchsorted(starts, cuts[:-1], side="right") - 1, math.ceil(width / HANDFUL)
    columns = np.broadcast_arrays(pieces[:, None], np.arange(count), cuts[:-1, None], cuts[1:, None])
    rows = np.stack(columns, axis=-1).reshape(-1, 4)
    return rows.astype(np.uint32), (count * np.searchsorted(cuts, spans)).astype(np.uint32)


@Kernel
def _combine(
    low: int, high: int, width: int, states: Floats, rows: Indices, factors: Floats, out: Floats
) -> None:
    """`out` may be one of the states."""
    numbers, end = out[low * width :], (high - low) * width
    for run in range(end // len(_RUN)):
        result = zero(_RUN)
        for k in range(len(rows)):
            rolled()
            result += factors[k] * at(states[np.uint32(rows[k]), low * width :], run, _RUN)
        put(numbers, run, result)
    for i in range(end - end % len(_RUN), end):
        number = 0.0
        for k in range(len(rows)):
            rolled()
            number += factors[k] * states[rows[k], low * width + i]
        numbers[i] = number


@Kernel
def _products(
    low: int, high: int, share: int, sums: Floats, width: int, states: Floats, pairs: Indices, weights: Floats
) -> None:
    for start in range(low * width, high * width, _BLOCK):
        weight = weights[start : high * width][:_BLOCK]
        for k in range(len(pairs)):
            first, second, product = states[pairs[k, 0], start:], states[pairs[k, 1], start:], 0.0
            for i in range(len(weight)):
                product += (weight[i] * first[i]) * (weight[i] * second[i])
            sums[share, k] += product


@Kernel
def _copy_positive(
    low: int, high: int, share: int, maxima: Floats, row: Row, runs: Indices, state: Floats, out: Floats
) -> None:
    for run in range(low, high):
        piece, like = runs[run, 0], tile(row, runs[run, 1])
        largest = at(maxima[share], piece, like)
        for node in range(runs[run, 2], runs[run, 3]):
            value = greater(at(state, node, like), zero(like))
            put(out, node, value, like)
            largest = greater(value, largest)
        put(maxima[share], piece, largest, like)


@Kernel
def _add(
    low: int, high: int, share: int, sums: Floats, row: Row, runs: Indices,
    state: Floats, correction: Floats, weights: Floats, mass: Floats,
) -> None:  # fmt: skip
    """Finds the signed and the positive totals, and as the first numbers of three more arrays the squares."""
    size = change = cut = zero(tile(row, 0))
    signed_totals, positive_totals = sums[share, 0], sums[share, 1]
    for run in range(low, high):
        piece, like = runs[run, 0], tile(row, runs[run, 1])
        above = below = zero(like)
        for node in range(runs[run, 2], runs[run, 3]):
            step, weight = at(correction, node, like), at(weights, node, like)
            signed = at(state, node, like) + step
            positive, negative = greater(0.0, signed), lesser(0.0, signed)
            put(state, node, positive, like)
            asked, dip = weight * step, weight * negative
            size, change, cut = size + asked * asked, change + (asked - dip) * (asked - dip), cut + dip * dip
            above, below = above + mass[node] * positive, below + mass[node] * negative
        put(signed_totals, piece, at(signed_totals, piece, like) + (above + below), like)
        put(positive_totals, piece, at(positive_totals, piece, like) + above, like)
    sums[share, 2, 0, 0], sums[share, 3, 0, 0], sums[share, 4, 0, 0] = total(size), total(change), total(cut)


@Kernel
def _rescale(low: int, high: int, row: Row, runs: Indices, state: Floats, factors: Floats) -> None:
    for run in range(low, high):
        like = tile(row, runs[run, 1])
        factor = at(factors, runs[run, 0], like)
        for node in range(runs[run, 2], runs[run, 3]):
            put(state, node, factor * at(state, node, like), like)
