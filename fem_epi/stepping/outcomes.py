"""Takes a case's outcomes from its solutions: in all, by district and by group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.case import Case
from fem_epi.case.outcomes import ALL, Outcome, read_outcomes
from fem_epi.case.quantities import Steps, formulas, walk
from fem_epi.case.timeline import Timeline, distinct
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.functions import Comparison, Floor, Modulo, Where
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.solver import Solution, Solver

_TIMES_WELL_MIXED, _TIMES_ON_MESH, _MOST_TIMES, _CURVE_TIMES = 400, 100, 8000, 241
_FINER_AT_JUMPS = 4  # times as many, where a peak may lie at a jump
_PLATEAU = 1e-6  # values this near to each other, relatively, differ by rounding
RESOLVED = 2e-3  # of a peak, when every other time is left out. Its own error is 16 times less
_WELL_MIXED_TOLERANCE, _SMALL_TOLERANCE, _FEW_SITES = 1e-6, 1e-4, 2000


def outcomes_of(case: Case) -> tuple[Outcome, ...]:
    """Returns the outcomes that every case has, and then those of its [outcomes] table."""
    return read_outcomes(case, counted_rates(case))


def outcome_names(case: Case) -> list[str]:
    """Returns the names of a case's outcomes. Raises InputError if its [outcomes] table is wrong."""
    return [outcome.name for outcome in outcomes_of(case)]


def outcome_values(case: Case) -> dict[str, float]:
    """Solves a case, and returns each outcome in all districts and groups together."""
    gauge, solution = resolved(precise(case), outcomes_of(case), by_region=False)
    return gauge.totals(gauge.read(gauge(solution)).values)


def precise(case: Case) -> Case:
    """Tightens the tolerance of a small case, since a study takes differences of its outcomes."""
    time, few = case.require_time(), len(case.start) <= _FEW_SITES
    most = _WELL_MIXED_TOLERANCE if case.mesh is None else _SMALL_TOLERANCE if few else math.inf
    return replace(case, time=replace(time, tolerance=min(time.tolerance, most)))


class Reading(NamedTuple):
    """What a `Gauge` makes of solutions. Each array may have further axes in front.

    Attributes:
        roughness: by how much the peaks change, relatively, when every other time is left out.
        warned: 1 if the stepper gave a warning.
        values: (places, columns).
        curves: (curves, curve times), over the whole domain.
    """

    roughness: Floats
    warned: Floats
    values: Floats
    curves: Floats


class _Column(NamedTuple):
    """`source` and `among` are indices of levels, or of counts if `counted`. A peak's course may jump."""

    kind: str
    counted: bool
    source: int
    among: int | None
    jumps: bool = False


class Gauge:
    """Says what to solve for, and reduces each solution to one array, which `read` takes apart.

    Attributes:
        rates: the counts that the outcomes need beyond the case's own.
        times, levels: what a `Solver` or a `Batch` must be asked for.
        columns: the outcome and the group of each value.
        places: ALL, and then the districts.
        curves: the outcomes that have a course in time: a level, or a sum so far.
    """

    def __init__(
        self, case: Case, outcomes: Sequence[Outcome], by_region: bool = True, finer: int = 1
    ) -> None:
        self._known, self.rates = list(counted_rates(case).values()), dict[str, sympy.Expr]()
        self.levels: list[sympy.Expr] = []
        self.places = [ALL, *(case.mesh.regions if case.mesh and by_region else ())]
        pairs = [(each, group) for each in outcomes for group in each.density if by_region or group == ALL]
        self.columns = [(outcome.name, group) for outcome, group in pairs]
        self._columns = [self._column(case, outcome, group) for outcome, group in pairs]
        finer = max(finer, _FINER_AT_JUMPS * any(column.jumps for column in self._columns))
        self.times, self._kinks = _times(case, [*self._known, *self.levels], finer)
        shown = [at for at, (each, group) in enumerate(pairs) if group == ALL and each.kind != "peak_time"]
        self._shown, self.curves = shown, [pairs[at][0] for at in shown]
        last = len(self.times) - 1
        self._moments = np.union1d(np.arange(0, last, math.ceil(last / (_CURVE_TIMES - 1))), [last])
        self._coarse = np.union1d(np.arange(0, last, 2), [*np.flatnonzero(self._kinks), last]).astype(int)
        self.curve_times = self.times[self._moments]
        self.size = 2 + len(self.places) * len(pairs) + len(shown) * len(self._moments)

    def _column(self, case: Case, outcome: Outcome, group: str) -> _Column:
        """A level that needs a coupling, or a peak that may lie at a jump, is the slope of a count."""
        density = outcome.density[group]
        coupled = not names_in(density).isdisjoint(coupling.name for coupling in case.couplings)
        read = [density, *(each for coupling in case.couplings if coupled for each in coupling.expressions)]
        jumps = outcome.kind == "peak" and outcome.among is None and _may_jump(case, read)
        if outcome.kind == "sum" or coupled or jumps:
            if density not in self._known:
                self.rates[f"outcome.{len(self.rates)}"] = density
            return _Column(outcome.kind, True, _index(self._known, density), None, jumps)
        among = None if outcome.among is None else _index(self.levels, outcome.among[group])
        return _Column(outcome.kind, False, _index(self.levels, density), among)

    def counting(self, case: Case) -> Case:
        """Returns `case` with the further counts."""
        return replace(case, counts=case.counts | self.rates) if self.rates else case

    def __call__(self, solution: Solution) -> Floats:
        whole = [self._course(column, solution.totals, solution.counts) for column in self._columns]
        values = np.empty((len(self.places), len(self._columns)))
        values[0] = self._values(whole)
        if len(self.places) > 1:
            parts = solution.region_totals, solution.region_counts
            values[1:] = np.transpose(self._values([self._course(each, *parts) for each in self._columns]))
        coarse, roughness = self._coarse, 0.0
        for at in (at for at in self._shown if self._columns[at].kind == "peak" and values[0, at]):
            kinks = self._kinks[coarse] | self._columns[at].jumps
            height = _peak(self.times[coarse], whole[at][coarse], kinks)[0]
            roughness = max(roughness, abs(float(height) / values[0, at] - 1))
        curves = [whole[at][self._moments] for at in self._shown]
        return np.concatenate([[roughness, bool(solution.warnings)], values.ravel(), *curves])

    def read(self, numbers: Floats) -> Reading:
        """Takes apart one reduced solution, or an array with one in each row."""
        front, split = numbers.shape[:-1], 2 + len(self.places) * len(self.columns)
        values = numbers[..., 2:split].reshape(*front, len(self.places), len(self.columns))
        curves = numbers[..., split:].reshape(*front, len(self.curves), len(self.curve_times))
        return Reading(numbers[..., 0], numbers[..., 1], values, curves)

    def totals(self, values: Floats) -> dict[str, float]:
        """Returns each outcome in all districts and groups together, from a reading's `values`."""
        return {name: float(values[0, at]) for at, (name, group) in enumerate(self.columns) if group == ALL}

    def _course(self, column: _Column, levels: Floats, counts: Floats) -> Floats:
        if column.counted:
            course = counts[..., column.source]
            if column.jumps:
                return _slopes(self.times, course)
            return course if column.kind == "sum" else np.gradient(course, self.times, axis=0, edge_order=2)
        course = levels[..., column.source]
        if column.among is None:
            return course
        among = levels[..., column.among]
        return np.divide(course, among, out=np.zeros(course.shape), where=among != 0)

    def _values(self, courses: list[Floats]) -> list[Floats]:
        values, peaks = [], dict[tuple[object, ...], tuple[Floats, Floats]]()
        for column, course in zip(self._columns, courses, strict=True):
            if column.kind in ("sum", "final"):
                values.append(course[-1])
                continue
            if column[1:] not in peaks:
                peaks[column[1:]] = _peak(self.times, course, self._kinks | column.jumps)
            values.append(peaks[column[1:]][column.kind == "peak_time"])
        return values


def resolved(
    case: Case, outcomes: Sequence[Outcome], by_region: bool = True, values: Mapping[str, float] | None = None
) -> tuple[Gauge, Solution]:
    """Solves a case at ever closer times until its peaks are resolved. Returns the last try."""
    finer = 1
    while True:
        gauge = Gauge(case, outcomes, by_region, finer)
        solution = Solver(gauge.counting(case), gauge.times, gauge.levels).solve(values or {})
        if gauge.read(gauge(solution)).roughness <= RESOLVED or 3 * len(gauge.times) > _MOST_TIMES:
            return gauge, solution
        finer *= 3


def _index(known: list[sympy.Expr], expression: sympy.Expr) -> int:
    if expression not in known:
        known.append(expression)
    return known.index(expression)


def _may_jump(case: Case, read: list[sympy.Expr]) -> bool:
    """Whether the expressions hold a step in time, even one that only other values bring into the run."""
    quantities = [case.parameters.quantities[name] for name in case.parameters.needed_by(names_in(*read))]
    if any(isinstance(part, Steps) for each in quantities for part in walk(each)):
        return True
    timed = {TIME, *case.parameters.temporal}
    parts = [*read, *(formula for each in quantities for formula in formulas(each))]
    steps = (step for each in parts for step in each.atoms(Comparison, Where, Floor, Modulo))
    return any(names_in(step) & timed for step in steps)


def _slopes(times: Floats, sums: Floats) -> Floats:
    """The rate of `sums` along the first axis, and at a jump its higher side.

    Each interval's mean rate is tilted toward its gentler neighbour, as in ENO schemes, so none overshoots.
    """
    widths = np.diff(times).reshape(-1, *[1] * (sums.ndim - 1))
    means = np.diff(sums, axis=0) / widths
    tilts = np.diff(means, axis=0) / (widths[1:] + widths[:-1])
    before, after = np.concatenate([tilts[1:2], tilts]), np.concatenate([tilts, tilts[-2:-1]])
    rises = np.where(abs(before) < abs(after), before, after) * widths
    begins, ends = means - rises, means + rises
    return np.concatenate([begins[:1], np.maximum(ends[:-1], begins[1:]), ends[-1:]])


def _times(case: Case, read: list[sympy.Expr], finer: int) -> tuple[Floats, Mask]:
    """The outputs, divided if they are few, and the jumps of coefficients. Also which times are jumps."""
    time = case.require_time()
    outputs = np.array(time.outputs)
    parts = finer * math.ceil((_TIMES_ON_MESH if case.mesh else _TIMES_WELL_MIXED) / (len(outputs) - 1))
    grid = (outputs[:-1, None] + np.diff(outputs)[:, None] * np.arange(parts) / parts).ravel()
    jumps = np.array(Timeline(case.parameters, [*case.expressions, *read], time.end).jumps[:_MOST_TIMES])
    grid = grid[_gaps(grid, jumps) > 1e-3 * time.every / parts]
    times = np.concatenate([[0.0], distinct(np.append(grid, jumps), time.end), [time.end]])
    return times, np.isin(times, jumps)


def _gaps(times: Floats, others: Floats) -> Floats:
    """The distance from each of `times` to the nearest of the rising `others`."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = np.searchsorted(padded, times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


def _peak(times: Floats, courses: Floats, kinks: Mask) -> tuple[Floats, Floats]:
    """The height and the time of the maximum along the first axis, from the cubic through four values."""
    flat, last = courses.reshape(len(times), -1), len(times) - 1
    columns = np.arange(flat.shape[1])
    top: Indices = flat.argmax(axis=0)
    near = flat[top, columns] - _PLATEAU * np.abs(flat[top, columns])
    top = np.where(flat[0] >= near, 0, np.where(flat[-1] >= near, last, top))
    middle = np.minimum(np.maximum(top, 1), last - 1)
    around = np.minimum(middle + np.array([[0], [-1], [1], [2]]), last)
    (_, before, after, beyond), (_, *gains) = (
        times[around] - times[middle],
        flat[around, columns] - flat[middle, columns],
    )
    rise, fall, far = gains[0] / before, gains[1] / after, gains[2] / beyond
    bend = (fall - rise) / (after - before)
    # Where the fourth value is missing or lies beyond a kink, a parabola must do.
    has_fourth = (middle + 1 < last) & ~kinks[middle + 1]
    twist = np.divide((far - rise) / (beyond - before) - bend, beyond - after, out=0 * bend, where=has_fourth)
    slope, bend = rise - bend * before + twist * before * after, bend - twist * (before + after)
    root = np.sqrt(np.maximum(bend**2 - 3 * twist * slope, 0)) - bend
    shift = np.divide(slope, root, out=0 * bend, where=(top == middle) & ~kinks[top] & (root > 0))
    shift = np.minimum(np.maximum(shift, before), after)
    height = flat[top, columns] + shift * (slope + shift * (bend + shift * twist))
    return height.reshape(courses.shape[1:]), (times[top] + shift).reshape(courses.shape[1:])
