"""Which compartments are people, and how far movement has shifted each district's population."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.fem.integrals import Integrals
from fem_epi.model.model import Model
from fem_epi.model.program import Program
from fem_epi.stepping.integrator import Snapshot

_NOTABLE = 0.1  # of a district's population at the start


def moves_of(model: Model) -> list[tuple[str, str]]:
    """Returns the source and the target of each flow that has both."""
    return [(flow.source, flow.target) for flow in model.flows if flow.source and flow.target]


def at_risk(model: Model) -> set[str]:
    """Returns the uninfected compartments from which a flow leads into an infected one."""
    infected = set(model.infected)
    return {source for source, target in moves_of(model) if target in infected and source not in infected}


def reached(starts: Iterable[str], moves: Collection[tuple[str, str]]) -> set[str]:
    """Returns `starts` and every compartment that `moves` lead to from them."""
    found = set(starts)
    while more := {target for source, target in moves if source in found} - found:
        found |= more
    return found


def population(model: Model) -> tuple[str, ...]:
    """Returns the compartments that flows join to an infection, so not a pathogen in the water or a tally.

    Where the model does not show an infection, they are all its compartments.
    """
    moves = moves_of(model)
    joined = reached(at_risk(model), [*moves, *((target, source) for source, target in moves)])
    return tuple(name for name in model.compartments if name in joined) or model.compartments


class Shifts:
    """Follows each district's population from output to output, and warns if movement shifts it by over 10%.

    What births and deaths do not explain is movement. Their rates are integrated by the trapezoidal rule,
    and scaled to the exact change of the whole domain. Under MPI all methods but `warnings` are collective.
    """

    def __init__(self, case: Case, integrals: Integrals) -> None:
        self._case, self._integrals = case, integrals
        names = population(case.model)
        self._columns = [case.compartments.index(name) for name in names]
        self._active = len(integrals.regions) > 1 and _anyone_moves(case, names)
        self._largest: dict[int, tuple[float, float]] = {}  # by district: the shift, and its time
        if self._active:
            self._program = _births_and_deaths(case, names)
            self._start = self._people(case.start)
            self._grown = np.zeros(len(self._start))
            self._last = self._measured(Snapshot(0.0, case.start))

    def observe(self, snapshot: Snapshot) -> None:
        if not self._active:
            return
        (before, were, old, crossed), now = self._last, self._measured(snapshot)
        t, people, rates, crossed_now = self._last = now
        births, deaths = ((t - before) * (old + rates) / 2).T
        self._grown += births - deaths
        if crossed == crossed_now and (turnover := np.abs(births) + np.abs(deaths)).any():
            self._grown += (people - were - births + deaths).sum() * turnover / turnover.sum()
        shifts = self._shifts(people)
        for district in np.flatnonzero(np.abs(shifts) > _NOTABLE).tolist():
            if abs(shifts[district]) > abs(self._largest.get(district, (0.0,))[0]):
                self._largest[district] = float(shifts[district]), t

    def _shifts(self, people: Floats) -> Floats:
        """Returns the net arrivals that still show in each district's size, over that at the start.

        Where births and deaths make up for a steady trickle of arrivals, the population has not shifted.
        """
        arrived = people - self._start - self._grown
        even = self._start * people.sum() / (self._start.sum() or 1.0)
        way = np.sign(arrived)
        showing = np.clip(np.maximum(way * (people - self._start), way * (people - even)), 0, np.abs(arrived))
        return np.divide(way * showing, self._start, out=np.zeros(len(people)), where=self._start > 0)

    def _people(self, state: Floats) -> Floats:
        return self._integrals.by_region(state[:, self._columns].sum(axis=1))

    def _measured(self, snapshot: Snapshot) -> tuple[float, Floats, Floats, float]:
        """Returns the time, each district's people, its births and deaths, and who crossed the boundary."""
        t, state = snapshot.t, snapshot.state
        rates: Floats = np.zeros((len(self._start), 2))
        if self._program is not None:
            values = self._case.parameters.at(t, self._program.inputs)
            values = values | dict(zip(self._case.compartments, state.T, strict=True))
            rates = self._integrals.by_region(np.nan_to_num(self._program.stacked(values, (len(state),))))
        return t, self._people(state), rates, float(snapshot.exchanged[2])

    def warnings(self) -> list[str]:
        if not self._largest:
            return []
        district, (shift, t) = max(self._largest.items(), key=lambda item: abs(item[1][0]))
        more = len(self._largest) - 1
        others = f", and that of {more:,} more district{'s' * (more > 1)} by over 10%" * bool(more)
        return [
            f"Movement changes the population of {self._integrals.regions[district]} by {shift:+,.0%} by "
            f"t = {t:g}{others}. People who diffuse move house for good. To keep them at home, let the "
            "infection travel by a `range` in [couplings], or give every compartment the same rate of "
            "diffusion with `relative_to` the population."
        ]

    def saved(self) -> dict[str, Any]:
        """Returns what `restore` needs."""
        grown = self._grown.tolist() if self._active and self._program is not None else None
        return {"grown": grown, "largest": [[district, *each] for district, each in self._largest.items()]}

    def restore(self, saved: dict[str, Any], latest: Snapshot) -> None:
        """Goes on from a checkpoint. One that kept no account of births is taken to have had no movement."""
        if not self._active:
            return
        self._last = self._measured(latest)
        self._largest = {int(district): (shift, t) for district, shift, t in saved.get("largest", [])}
        if self._program is not None:
            grown = saved.get("grown")
            self._grown = self._last[1] - self._start if grown is None else np.array(grown, float)


def _anyone_moves(case: Case, names: Collection[str]) -> bool:
    constants = case.parameters.constants
    return any(
        not isinstance(term, Diffusion) or constants.get(str(term.rate), term.rate) != 0
        for term in case.terms
        if term.compartment in names
    )


def _births_and_deaths(case: Case, names: Collection[str]) -> Program | None:
    """Returns the rates at which people join and leave on the spot; None if nobody does."""
    model = case.model
    if model.flows:
        births = sympy.Add(*(f.rate for f in model.flows if f.source is None and f.target in names))
        deaths = sympy.Add(*(f.rate for f in model.flows if f.target is None and f.source in names))
    else:
        births, deaths = sympy.Add(*model.reactions), sympy.S.Zero
    rates = [as_local(rate, case.couplings) for rate in (births, deaths)]
    return Program(rates) if any(rate != 0 for rate in rates) else None
