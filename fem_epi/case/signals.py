"""Finds where a coefficient switches or moves fast, by bisecting time with interval arithmetic.

A span of time is set aside only when its bounds show that nothing happens in it, so no pulse can lie
between two samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import ByRegion, Field, Formula, Quantity, Steps, walk
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.intervals import Bounds, enclose
from fem_epi.model.program import Program

_BATCH = 2**15  # spans handled at a time
_INSTANT = 2.0**-32  # of the run. Where a curve only touches a threshold, spans this short multiply
_INSTANTS_FOLLOWED = 4096
_SHORTEST = 2.0**-64  # of the run; only near t = 0 do doubles lie closer
_ROUNDING = 1e-9  # a relative change that is no movement
# Spans that a search may take before it gives up: a fixed number, and so many for each place and each find.
_BUDGET, _BUDGET_EACH = 4_000_000, 400


class Spans(NamedTuple):
    """Spans of time, each at one of a signal's places."""

    place: Indices
    begin: Floats
    end: Floats

    def only(self, kept: Mask | Indices | slice) -> "Spans":
        return Spans(self.place[kept], self.begin[kept], self.end[kept])

    @property
    def middle(self) -> Floats:
        return (self.begin + self.end) / 2

    def halved(self) -> "Spans":
        edges = np.column_stack([self.begin, self.middle, self.end])
        return Spans(np.repeat(self.place, 2), edges[:, :2].ravel(), edges[:, 1:].ravel())


class Signal:
    """An expression without compartments, from `begin` to `end`. Nodes at which it is alike form one place.

    Attributes:
        places: each node's place; one entry if the signal is the same everywhere.
        complete: false once a search has given up.
    """

    def __init__(
        self, parameters: Parameters, expression: sympy.Expr, end: float, begin: float = 0.0
    ) -> None:
        self._parameters, self._length, self._formula = parameters, end - begin, Formula(expression)
        needed = parameters.needed_by(names_in(expression))
        changing = [parameters.quantities[name] for name in needed if name in parameters.temporal]
        parts = [part for quantity in changing for part in walk(quantity)]
        steady = parameters.at(0.0, set(needed) - parameters.temporal)
        fields = {name: value for name, value in steady.items() if isinstance(value, np.ndarray)}
        shares = {part: _shares(part) for part in parts if isinstance(part, ByRegion)}
        arrays = {part: np.asarray(part.evaluate({}, False)) for part in parts if isinstance(part, Field)}
        columns = [*fields.values(), *arrays.values(), *(share for each in shares.values() for share in each)]
        nodes, self.places = _distinct_rows(columns)
        self._steady = {
            name: np.broadcast_to(value, self.places.shape)[nodes] for name, value in steady.items()
        }
        self._shares = {part: [share[nodes] for share in each] for part, each in shares.items()}
        self._arrays = {part: values[nodes] for part, values in arrays.items()}
        self._programs: dict[Formula, Program] = {}
        times = [
            time for part in parts if isinstance(part, Steps) for time in part.times if begin < time < end
        ]
        self._edges, self._place_count = np.unique([begin, *times, end]), len(nodes)
        self.complete, self._spans_left = True, 0

    def switches(self) -> tuple[Floats, Indices]:
        """For a signal that is constant between jumps: the first instant of each new value, and its place."""
        times, places, pending = [np.zeros(0)], [np.zeros(0, int)], self._whole_run()
        for spans in self._batches(pending):
            low, high, _ = self._bounds(spans)
            spans = spans.only(low < high)
            width, middle = (spans.end - spans.begin) / self._length, spans.middle
            last = (width < _SHORTEST) | (middle == spans.begin) | (middle == spans.end)
            # Where the search must be cut short, a change between a span's ends is still followed.
            by_ends = last | (not self.complete) | ((width < _INSTANT) & (len(width) > _INSTANTS_FOLLOWED))
            kept, judged = np.ones(len(width), bool), spans.only(by_ends)
            if by_ends.any():
                before, after = (self._values(judged.place, t) for t in (judged.begin, judged.end))
                kept[by_ends] = before != after
            times.append(spans.end[kept & last])
            places.append(spans.place[kept & last])
            self._spans_left += _BUDGET_EACH * len(times[-1])
            pending.append(spans.only(kept & ~last).halved())
        return np.concatenate(times), np.concatenate(places)

    def landmarks(self) -> Floats:
        """Times between which it moves, jumps aside, by at most a quarter of its range at any place."""
        least, greatest = np.full(self._place_count, np.inf), np.full(self._place_count, -np.inf)
        found, pending = [np.zeros(0)], self._whole_run()
        for spans in self._batches(pending):
            for t in spans.begin, spans.end:
                values = self._values(spans.place, t)
                values = np.where(np.isfinite(values), values, np.nan)
                np.fmin.at(least, spans.place, values)
                np.fmax.at(greatest, spans.place, values)
            low, high, may_jump = self._bounds(spans)
            with np.errstate(all="ignore"):
                allowed = (greatest[spans.place] - least[spans.place]) / 4
                moves = high - low > np.maximum(allowed, _ROUNDING * np.minimum(abs(low), abs(high)))
            moves &= (spans.end - spans.begin > _INSTANT * self._length) & self.complete
            smooth = spans.only(moves & ~may_jump)
            found.append(np.unique([smooth.begin, smooth.middle, smooth.end]))
            self._spans_left += 2 * len(smooth.place) * (self._place_count > 1)
            pending.append(spans.only(moves).halved())
        return np.unique(np.concatenate(found))

    def _whole_run(self) -> list[Spans]:
        """No span holds a change of steps, so each lies in one part of them."""
        count, edges = self._place_count, self._edges
        self._spans_left = _BUDGET + count * (_BUDGET_EACH + len(edges))
        begin, end = np.tile(edges[:-1], count), np.tile(np.nextafter(edges[1:], -np.inf), count)
        return [Spans(np.repeat(np.arange(count), len(edges) - 1), begin, end)]

    def _batches(self, pending: list[Spans]) -> Iterator[Spans]:
        while pending:
            spans = pending.pop()
            if (count := len(spans.place)) > _BATCH:
                pending += [spans.only(slice(count // 2, None)), spans.only(slice(count // 2))]
            elif count:
                self._spans_left -= count
                self.complete &= self._spans_left > 0
                yield spans

    def _values(self, places: Indices, times: Floats) -> Floats:
        return np.asarray(self._bounds(Spans(places, times, times)).low)

    def _bounds(self, spans: Spans) -> Bounds:
        return Bounds._make(
            np.broadcast_to(part, len(spans.place)) for part in self._of(self._formula, spans)
        )

    def _named(self, name: str, spans: Spans) -> Bounds:
        if name == TIME:
            return Bounds(spans.begin, spans.end)
        if name in self._parameters.temporal:
            return self._of(self._parameters.quantities[name], spans)
        values = self._steady[name][spans.place]
        return Bounds(values, values)

    def _of(self, quantity: Quantity, spans: Spans) -> Bounds:
        if isinstance(quantity, Formula):
            if quantity not in self._programs:
                self._programs[quantity] = Program([quantity.expression], guarded=False)
            program = self._programs[quantity]
            return enclose(program, {name: self._named(name, spans) for name in program.inputs})
        if isinstance(quantity, Field):
            values = self._arrays[quantity][spans.place]
            return Bounds(values, values)
        total = Bounds._make(np.zeros(len(spans.place), kind) for kind in (float, float, bool))
        for part, share in self._mixture(quantity, spans):
            here = np.flatnonzero(share)
            low, high, may_jump = self._of(part, spans.only(here))
            total.low[here] += share[here] * low
            total.high[here] += share[here] * high
            total.may_jump[here] |= may_jump
        return total

    def _mixture(self, quantity: Steps | ByRegion, spans: Spans) -> Iterator[tuple[Quantity, Floats]]:
        """The parts that make up a quantity, each with its share in each span."""
        if isinstance(quantity, Steps):
            current = np.searchsorted(quantity.times[1:], spans.begin, side="right")
            yield from ((quantity.parts[index], 1.0 * (current == index)) for index in np.unique(current))
        else:
            shares = (share[spans.place] for share in self._shares[quantity])
            yield from zip(quantity.parts, shares, strict=True)


def _shares(quantity: ByRegion) -> list[Floats]:
    return [1.0 * (quantity.site_owner == n) for n in range(len(quantity.parts))]


def _distinct_rows(columns: list[Floats]) -> tuple[Indices, Indices]:
    """One node for each distinct row of values, and the number of each node's row."""
    first, rows = np.zeros(1, int), np.zeros(1, int)
    for column in columns:
        values, kinds = np.unique(column, return_inverse=True)
        _, first, rows = np.unique(rows * len(values) + kinds, return_index=True, return_inverse=True)
    return first, rows
