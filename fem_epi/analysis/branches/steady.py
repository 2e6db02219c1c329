"""What branches of constant steady states and of those that vary in space have in common.

A conserved total makes the Jacobian singular. So the equations get a term that draws each total to its value:
it vanishes at the steady states that are sought, and moves no eigenvalue but the total's own zero.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.branches.curves import Step
from fem_epi.analysis.branches.family import Family
from fem_epi.analysis.branches.records import End, Point
from fem_epi.analysis.branches.walking import Track, approach
from fem_epi.analysis.results import Equilibrium
from fem_epi.arrays import Floats, Indices, Mask

_SMALL = 0.02  # of the largest density: one below it is measured in that
_VANISHED = 1e-5  # the length of the way that is left to where a compartment dies out
_BOUNDLESS = 1e8  # times the largest density at the first point


class Steady(Track):
    """Steady states in which only the compartments `present` hold anyone. The others stay exactly 0."""

    def __init__(self, family: Family, present: Mask, first: Floats) -> None:
        self.family, self.present, self.axes = family, present, len(family.axes)
        self.size = float(np.abs(first).max()) or float(family.typical.start.max()) or 1.0
        self.mass = np.ones(1)
        self.absent = absent_groups(family, present)

    @abstractmethod
    def state(self, x: Floats) -> Floats:
        """Returns the (sites, compartments) densities."""

    @abstractmethod
    def spread(self, unknowns: Any) -> Any:
        """Returns a change of the unknowns as (sites, compartments)."""

    @abstractmethod
    def gathered(self, state: Any) -> Any:
        """Returns the unknowns of (sites, compartments) values."""

    @abstractmethod
    def judge(self, x: Floats) -> Equilibrium:
        """Returns the verdict that `stability` would give."""

    @abstractmethod
    def invader(self, x: Floats, group: Indices) -> Floats:
        """Returns the fastest-growing small population of absent compartments, as a state."""

    def scales(self, state: Floats) -> Floats:
        """Returns a size for each compartment."""
        largest = np.abs(state).max(axis=0)
        return np.maximum(largest, _SMALL * max(largest.max(), self.size))

    def sizes(self, x: Floats) -> Floats:
        state = self.spread(x[: -self.axes])
        return np.r_[self.gathered(np.broadcast_to(self.scales(state), state.shape)), np.ones(self.axes)]

    def room(self, step: Step) -> tuple[float, End]:
        state, change = self.state(step.x), self.spread(step.tangent[: -self.axes])
        if state.max() > _BOUNDLESS * self.size:
            return 0.0, End.UNBOUNDED
        if (state.min(axis=0) < -0.05 * self.scales(state)).any():
            return 0.0, End.EMPTY
        slopes = self.mass @ change
        slopes *= np.abs(slopes) > 1e-12 * self.size
        return approach(self, step, self.mass @ state, slopes, _VANISHED), End.EMPTY

    def point(self, x: Floats, growth: float, judged: bool) -> Point:
        state, stable = self.state(x), growth < 1e-8 * self.pace
        if judged:
            found = self.judge(x)
            growth, stable = found.growth, found.verdict == "stable"
        summaries = (self.mass @ state, state.min(axis=0), state.max(axis=0))
        names = self.family.typical.case.compartments
        named = (dict(zip(names, each.tolist(), strict=True)) for each in summaries)
        return Point(self.family.axes[-1].value(x[-1]), bool(stable), float(growth), *named, state)  # type: ignore[call-arg, arg-type]


def absent_groups(family: Family, present: Mask) -> list[Indices]:
    """Returns the sets of absent compartments that feed each other, each of which may invade by itself."""
    steady, absent = family.typical.steady, np.flatnonzero(~present)
    if not len(absent):
        return []
    state = (
        np.random.default_rng(0).uniform(0.5, 1, steady.start.shape) * present * (steady.start.max() or 1.0)
    )
    rates: list[sympy.Expr] = steady.as_local(steady.case.sources)
    links = np.abs(steady.slopes(rates, state, infinite=1.0)).max(axis=0)[np.ix_(absent, absent)]
    count, labels = connected_components(links > 0, connection="strong")
    return [absent[labels == label] for label in range(count)]
