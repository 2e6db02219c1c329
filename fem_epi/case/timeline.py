"""The times that matter to a run: outputs, jumps of a coefficient, and where coefficients move fast."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fem_epi import limits
from fem_epi.arrays import Floats
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import Steps, formulas, walk
from fem_epi.errors import InputError
from fem_epi.model.expressions import TIME, names_in, parse_number
from fem_epi.model.functions import Absolute, Extreme, Floor, Less, LessOrEqual, Modulo
from fem_epi.toml_tables import as_table, as_text, required

_SAMPLES = 50_001
_TOLERANCES = (1e-10, 0.5)
SAME_TIME = 1e-12  # two times closer than this, relatively, are one


@dataclass(frozen=True)
class TimeSettings:
    end: float
    every: float
    tolerance: float
    unit: str  # only for labels

    @property
    def table(self) -> dict[str, Any]:
        """As `read_time` reads it, with the defaults filled in."""
        return {"end": self.end, "every": self.every, "tolerance": self.tolerance, "unit": self.unit}

    @property
    def outputs(self) -> list[float]:
        """0, each multiple of `every` as a user would write it, and `end`."""
        count = math.ceil(self.end / self.every * (1 - 1e-9))
        return [*(float(f"{index * self.every:.15g}") for index in range(max(count, 1))), self.end]


def read_time(entry: Any) -> TimeSettings:
    table = as_table(entry, "time", ("end", "every", "tolerance", "unit"))
    end = positive(required(table, "end", "time", "100"), "time.end")
    if not 1e-30 < end < 1e30:
        raise InputError(
            f"time.end: {end:g} is beyond the limits of 1e-30 and 1e30. Use another unit of time."
        )
    every = positive(table.get("every", end / 100), "time.every")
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
    return TimeSettings(end, every, tolerance, as_text(table.get("unit", ""), "time.unit"))


def positive(value: Any, key: str) -> float:
    number = parse_number(value, key)
    if number <= 0:
        raise InputError(f"{key}: is {number:g}. Give a number above 0.")
    return number


class Timeline:
    """How the coefficients in `expressions` change between 0 and `end`.

    Attributes:
        jumps: the times inside the run at which a coefficient jumps or has a kink.
        landmarks: times between which no function of time alone moves by more than a quarter of its range.
    """

    def __init__(self, parameters: Parameters, expressions: Iterable[sympy.Expr], end: float) -> None:
        expressions = list(expressions)
        used = [parameters.quantities[name] for name in parameters.needed_by(names_in(*expressions))]
        expressions += [formula for quantity in used for formula in formulas(quantity)]
        self._parameters, self._end = parameters, end
        parts = set().union(*(e.atoms(sympy.Function, sympy.Pow) for e in expressions))
        signals = [part for part in parts if self._depends_on_time_alone(part)]
        steps = [time for q in used for part in walk(q) if isinstance(part, Steps) for time in part.times]
        switches = [time for part in parts for time in self._switches(part)]
        self.jumps = _distinct([*steps, *switches], end)
        self.landmarks = np.unique(np.concatenate([[end], *map(self._landmarks, signals)]))

    def _depends_on_time_alone(self, expression: sympy.Expr) -> bool:
        names, known = names_in(expression), self._parameters
        uniform = (known.quantities.keys() | {TIME}) - known.spatial
        return bool(names & known.temporal) and names <= uniform

    def _sample(self, expression: sympy.Expr, times: Floats) -> Floats:
        return np.broadcast_to(self._parameters.evaluate(expression, times), times.shape)

    def _switches(self, part: sympy.Expr) -> Floats:
        if not isinstance(part, Less | LessOrEqual | Extreme | Absolute | Floor | Modulo):
            return np.zeros(0)
        test = Less(part.args[0], part.args[1] if len(part.args) == 2 else sympy.S.Zero)
        if isinstance(part, Floor | Modulo):
            test = part if isinstance(part, Floor) else Floor(part.args[0] / part.args[1])
        if not self._depends_on_time_alone(test):
            return np.zeros(0)
        grid = np.linspace(0, self._end, _SAMPLES)
        sides = self._sample(test, grid)
        found = np.flatnonzero(np.diff(sides))
        before, after = grid[found], grid[found + 1]
        for _ in range(70 if len(found) else 0):
            middle = (before + after) / 2
            switched = self._sample(test, middle) != sides[found]
            before, after = np.where(switched, before, middle), np.where(switched, middle, after)
        return after

    def _landmarks(self, signal: sympy.Expr) -> Floats:
        grid = np.linspace(0, self._end, _SAMPLES)
        values = self._sample(signal, grid)
        grid, values = grid[np.isfinite(values)], values[np.isfinite(values)]
        if not len(values) or np.ptp(values) == 0:
            return np.zeros(0)
        quarters = np.floor(np.cumsum(np.abs(np.diff(values))) / np.ptp(values) * 4)
        return grid[1:][np.diff(quarters, prepend=0) > 0]


def _distinct(times: Iterable[float], end: float) -> list[float]:
    kept: list[float] = []
    for time in sorted(map(float, times)):
        inside = end * SAME_TIME**1.5 < time < end * (1 - 4 * SAME_TIME)
        if inside and (not kept or time > kept[-1] * (1 + 4 * SAME_TIME)):
            kept.append(time)
    return kept
