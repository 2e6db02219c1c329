"""The times at which members' steps must end: outputs, jumps, and landmarks between which no pulse hides."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats, Mask
from fem_epi.case.case import Case
from fem_epi.case.quantities import formulas
from fem_epi.case.timeline import Timeline, distinct
from fem_epi.case.varying import with_values
from fem_epi.errors import InputError
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.functions import Absolute, Comparison, Extreme, Where
from fem_epi.model.program import Program
from fem_epi.stepping.batch.coefficients import Coefficients, Lanes
from fem_epi.stepping.batch.graph import Unsupported
from fem_epi.stepping.batch.runge_kutta import Stops

_MOST_SWITCHES = 1000  # of single sites; the implicit stepper passes many in one step


class Schedule:
    """Stops for the expressions that a case's rates `read`. `changes` are the times at which tables step.

    A jump at a member's own time, as in (t > T), is solved for. Anything else that differs between members
    is searched for each, which takes milliseconds.
    """

    def __init__(
        self,
        case: Case,
        coefficients: Coefficients,
        read: Sequence[sympy.Expr],
        outputs: Sequence[float],
        changes: Collection[float],
    ) -> None:
        self._case, self._coefficients, self._end = case, coefficients, outputs[-1]
        jumps, landmarks = self._events(case, read)
        self.times = np.unique([0.0, *outputs, *jumps, *changes, *landmarks])
        self._outputs = np.where(np.isin(self.times, outputs), np.searchsorted(outputs, self.times), -1)
        self._jumps = np.isin(self.times, [0.0, *jumps, *changes])
        gaps = {part: self._straight_gap(part) for part in sorted(self._own_signals(read), key=str)}
        self._gaps = Program([gap for gap in gaps.values() if gap is not None], guarded=False)
        coefficients.require(self._gaps.inputs)
        self._searched = [part for part, gap in gaps.items() if gap is None]
        needed = case.parameters.needed_by(names_in(*self._searched))
        self._deciding = [name for name in coefficients.varied if name in needed]
        self._search = lru_cache(maxsize=64)(self._own_events)

    def of(self, members: Sequence[Mapping[str, Any]], values: Lanes, together: bool) -> tuple[Stops, Mask]:
        """Also which members' stops could all be found."""
        own: list[Any] = [[]] * len(members)
        sound = np.ones(len(members), bool)
        if self._gaps.outputs:
            first, last = (self._gaps.stacked(values | {TIME: t}, sound.shape) for t in (0.0, self._end))
            with np.errstate(all="ignore"):
                own = [distinct(times, self._end) for times in self._end * (first / (first - last))]
        for lane, member in enumerate(members if self._searched else ()):
            try:
                jumps, landmarks = self._search(tuple(member[name] for name in self._deciding))
                own[lane] = np.unique([*own[lane], *jumps, *([] if together and lane else landmarks)])
            except (InputError, Unsupported):
                sound[lane] = False
        if together and any(map(len, own)):
            own = [np.unique(np.concatenate(own))] * len(members)
        table = np.full((len(members), max(map(len, own)) + 1), np.inf)
        for row, times in zip(table, own, strict=True):
            row[: len(times)] = times
        return Stops(self.times, self._outputs, self._jumps, table), sound

    def _events(self, case: Case, expressions: Sequence[sympy.Expr]) -> tuple[Floats, Floats]:
        """The jumps, and the landmarks."""
        timeline = Timeline(case.parameters, expressions, self._end)
        switches = distinct(timeline.local_switches[0], self._end)
        found = np.append(timeline.jumps, switches), distinct(timeline.landmarks, self._end)
        if timeline.unsearched or len(switches) > _MOST_SWITCHES:
            raise Unsupported("so many switches")
        return found

    def _own_events(self, numbers: tuple[float, ...]) -> tuple[Floats, Floats]:
        case = with_values(self._case, dict(zip(self._deciding, numbers, strict=True)))
        return self._events(case, self._searched)

    def _own_signals(self, read: Sequence[sympy.Expr]) -> set[sympy.Expr]:
        """The functions of time, and not of the state, that differ between members."""
        parameters, coefficients = self._case.parameters, self._coefficients
        changing = parameters.temporal.intersection(parameters.needed_by(names_in(*read)))
        used = [*read, *(each for name in changing for each in formulas(parameters.quantities[name]))]
        timed = [each for each in used if names_in(each) & coefficients.timed]
        return {
            part
            for each in timed
            for part in each.atoms(sympy.Function, sympy.Pow)
            if (names := names_in(part)) & coefficients.timed and names & coefficients.own
            if names - {TIME} <= parameters.quantities.keys() and not isinstance(part, Where)
        }

    def _straight_gap(self, part: sympy.Expr) -> sympy.Expr | None:
        """Returns what passes 0 as a switch turns, if that is a + b·t and the same everywhere."""
        if not isinstance(part, Comparison | Extreme | Absolute):
            return None
        gap = self._coefficients.inlined(part.args[0] - sympy.Add(*part.args[1:]), self._coefficients.timed)
        is_even = not names_in(gap) & self._case.parameters.spatial
        return gap if is_even and self._coefficients.is_straight(gap) else None
