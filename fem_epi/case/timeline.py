"""The times that matter to a run: outputs, jumps of a coefficient, and where coefficients move fast."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.case.dates import read_moment
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import Formula, Steps, formulas, walk
from fem_epi.case.signals import Signal
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import TIME, names_in, parse, parse_number
from fem_epi.model.functions import Absolute, Comparison, Extreme, Floor, Less, LessOrEqual, Modulo, Where
from fem_epi.tables.dates import Calendar, is_date, read_calendar
from fem_epi.toml_tables import as_table, as_text, required

_PIECEWISE = (Comparison, Where, Extreme, Absolute, Floor, Modulo)
_TOLERANCES = (1e-10, 0.5)
SAME_TIME = 1e-12  # two times closer than this, relatively, are one
_SOONEST = 1e-18  # of the run; an earlier jump is one at t = 0


@dataclass(frozen=True)
class TimeSettings:
    end: float
    every: float
    tolerance: float
    unit: str
    start: str | None  # the date of t = 0
    period: float | None  # of the coefficients, if it is stated

    @property
    def calendar(self) -> Calendar:
        return read_calendar(self.start, self.unit)

    @property
    def table(self) -> dict[str, Any]:
        """As `read_time` reads it, with the defaults filled in."""
        return {key: value for key, value in vars(self).items() if value is not None}

    @property
    def outputs(self) -> list[float]:
        """0, each multiple of `every` as a user would write it, and `end`."""
        count = math.ceil(self.end / self.every * (1 - 1e-9))
        return [*(float(f"{index * self.every:.15g}") for index in range(max(count, 1))), self.end]


def read_time(entry: Any) -> TimeSettings:
    table = as_table(entry, "time", ("start", "end", "every", "period", "tolerance", "unit"))
    calendar = read_calendar(table.get("start"), as_text(table.get("unit", ""), "time.unit"))
    end = _end(required(table, "end", "time", "100"), calendar)
    if not 1e-30 < end < 1e30:
        raise InputError(
            f"time.end: {end:g} is beyond the limits of 1e-30 and 1e30. Use another unit of time."
        )
    every = _duration(table.get("every", end / 100), "time.every")
    if end / every > limits.OUTPUT_STEPS * (1 + 1e-9):
        raise InputError(
            f"time.every: gives {end / every:.3g} outputs, beyond the limit of {limits.OUTPUT_STEPS:,}. "
            f"Use at least {end / limits.OUTPUT_STEPS:g}."
        )
    tolerance = positive(table.get("tolerance", 1e-3), "time.tolerance")
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise InputError(
            "time.tolerance: a relative error, so give one between {:g} and {:g}.".format(*_TOLERANCES)
        )
    period = _duration(table["period"], "time.period") if table.get("period") is not None else None
    start = None if calendar.start is None else calendar.texts([0.0])[0]
    return TimeSettings(end, every, tolerance, calendar.unit, start, period)


def _end(value: Any, calendar: Calendar) -> float:
    end = read_moment(value, "time.end", calendar)
    if end <= 0 and (is_date(value) or names_in(parse(value, "time.end"))):
        raise InputError(f"time.end: {value} is not after time.start. Give a later date.")
    positive(end, "time.end")
    if calendar.start is not None:
        with located("time.end"):
            calendar.date(end)
    return end


def _duration(value: Any, key: str) -> float:
    if is_date(value):
        raise InputError(f"{key}: is a length of time, not a date. Give a number, such as 7.")
    return positive(value, key)


def positive(value: Any, key: str) -> float:
    number = parse_number(value, key)
    if number <= 0:
        raise InputError(f"{key}: is {number:g}. Give a number above 0.")
    return number


class Timeline:
    """How the coefficients in `expressions` change up to `end`, apart from what the state does.

    They are followed from t = -`lag` on, and every time is given on a clock that shows 0 then.
    """

    def __init__(
        self, parameters: Parameters, expressions: Iterable[sympy.Expr], end: float, lag: float = 0.0
    ) -> None:
        self._parameters, self._end, self._lag = parameters, end, lag
        expressions = set(expressions)
        needed = parameters.needed_by(names_in(*expressions))
        changing = [parameters.quantities[name] for name in needed if name in parameters.temporal]
        expressions.update(formula for quantity in changing for formula in formulas(quantity))
        self._steps = [part for quantity in changing for part in walk(quantity) if isinstance(part, Steps)]
        parts = set().union(*(e.atoms(sympy.Function, sympy.Pow) for e in expressions if e.args))
        self._tests = set(filter(self._is_signal, map(_test, parts)))
        self._smooth = [part for part in parts if not isinstance(part, _PIECEWISE) and self._is_signal(part)]
        self._signals: dict[sympy.Expr, Signal] = {}

    @cached_property
    def jumps(self) -> list[float]:
        """The times inside the run at which a coefficient jumps or has a kink, whatever the place."""
        steps = [time for steps in self._steps for time in _changes(steps)]
        switches = [self._signal(test).switches()[0] for test in self._tests if not self._is_local(test)]
        return distinct(np.concatenate([steps, *switches]) + self._lag, self._end).tolist()

    @cached_property
    def local_switches(self) -> tuple[Floats, Indices]:
        """The times of the jumps and kinks that depend on the place, and the node of each."""
        times, nodes = [np.zeros(0)], [np.zeros(0, int)]
        for signal in map(self._signal, filter(self._is_local, self._tests)):
            found, places = signal.switches()
            count = len(signal.places)
            members = sparse.csr_array((np.ones(count, bool), (signal.places, np.arange(count))))[places]
            times.append(np.repeat(found, np.diff(members.indptr)))
            nodes.append(members.indices)
        return np.concatenate(times) + self._lag, np.concatenate(nodes)

    @cached_property
    def landmarks(self) -> Floats:
        """Times between which no smooth function of time moves by more than a quarter of its range."""
        found = [self._signal(part).landmarks() for part in self._smooth]
        return np.unique(np.concatenate([[], *found]) + self._lag)

    @property
    def unsearched(self) -> list[str]:
        """The expressions on which a search has given up so far."""
        return sorted(str(expression) for expression, signal in self._signals.items() if not signal.complete)

    def _is_signal(self, expression: sympy.Expr) -> bool:
        names, known = names_in(expression), self._parameters
        return bool(names & known.temporal) and names <= known.quantities.keys() | {TIME}

    def _is_local(self, expression: sympy.Expr) -> bool:
        return bool(names_in(expression) & self._parameters.spatial)

    def _signal(self, expression: sympy.Expr) -> Signal:
        self._signals[expression] = Signal(self._parameters, expression, self._end - self._lag, -self._lag)
        return self._signals[expression]


def _test(part: sympy.Expr) -> sympy.Expr:
    """What changes its value exactly when `part` jumps or has a kink."""
    if isinstance(part, Less | LessOrEqual | Floor):
        return part
    if isinstance(part, Modulo):
        return Floor(part.args[0] / part.args[1])
    if isinstance(part, Extreme):
        return Less(*part.args)
    return Less(part.args[0], sympy.S.Zero) if isinstance(part, Absolute) else sympy.S.Zero


def _changes(steps: Steps) -> list[float]:
    """A table often repeats its value."""
    values = [part.expression if isinstance(part, Formula) else part for part in steps.parts]
    return [time for time, (old, new) in zip(steps.times[1:], pairwise(values), strict=True) if old != new]


def inside(t: float, begin: float, end: float) -> float:
    """Just inside that stretch, so that a jump at either end is seen from within."""
    return min(max(t, begin * (1 + 2 * SAME_TIME) + _SOONEST * end), end * (1 - 2 * SAME_TIME))


def distinct(times: Floats, end: float) -> Floats:
    """Those inside the run, in order, with the first standing for any that are the same time."""
    times = np.unique(times)
    times = times[(_SOONEST * end < times) & (times < end * (1 - 4 * SAME_TIME))]
    return times[np.diff(times, prepend=0) > 4 * SAME_TIME * times]
