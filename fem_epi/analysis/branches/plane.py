"""The diagram of two parameters: curves of bifurcations, their special points, and what is stable where."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from fem_epi.analysis.branches.constant import Constant
from fem_epi.analysis.branches.curves import FAILURES
from fem_epi.analysis.branches.exploring import Explorer, Watcher
from fem_epi.analysis.branches.family import Axis, Family, Line
from fem_epi.analysis.branches.loci import TAKENS, Locus
from fem_epi.analysis.branches.reactions import Reactions
from fem_epi.analysis.branches.records import Boundary, Branch, Special, Threshold
from fem_epi.analysis.equilibria.finding import find_roots
from fem_epi.arrays import Floats

_ROWS, _COLUMNS = 13, 4  # lines along which the first and the second parameter are swept
_SAMPLES = 60  # of what is stable, along each line
_MOST_LOCI = 40
_SPECIAL = (TAKENS, "Bautin", "cusp", "Turing-Hopf")

Sample = tuple[float, float, tuple[str, ...]]  # two values, and the names of the states that are stable there


@dataclass(frozen=True, eq=False)
class Diagram:
    """What `sweep` returns for two parameters.

    Attributes:
        parameters: their names.
        curves: each with its `kind`, as for a threshold, and its `points` as rows of two values.
        special: the points where two things happen, each with its `kind` and where it is `at`.
        R0: its value on the grid of the swept values, with a row for each of the second; NaN if undefined.
        stable: points all over the plane, as two values and the names of the states that are stable there.
    """

    parameters: tuple[str, str]
    curves: tuple[Boundary, ...]
    special: tuple[Special, ...]
    R0: Floats
    stable: tuple[Sample, ...] = field(repr=False)
    notes: tuple[str, ...]
    axes: tuple[Axis, ...] = field(repr=False)


class Plane:
    """Finds the bifurcations of a family's constant states on lines across its plane, and follows each."""

    def __init__(self, family: Family, watcher: Watcher) -> None:
        self.family, self._reactions = family, Reactions(family)
        self.curves: list[Boundary] = []
        self.special: list[Special] = []
        self.stable: list[Sample] = []
        self.notes: list[str] = []
        self._loci: list[Locus] = []
        for places in np.array([[0.5, 0.5], [0.9, 0.1], [0.1, 0.9], [0.9, 0.9]]):
            for state in self._equilibria(family, places, endemic=True)[:1]:
                self._reactions.watch(places, state)
        lines = [(0, at) for at in _spread(_ROWS)] + [(1, at) for at in _spread(_COLUMNS)]
        for done, (index, place) in enumerate(lines):
            held = family.axes[1 - index]
            watcher.working(f"{held.name} = {held.value(place):.4g}", done, len(lines))
            self._scan(Line(family, index, place))

    def _equilibria(self, family: Family, places: Floats, endemic: bool = False) -> list[Floats]:
        problem = family.problem(places, meshed=False)
        roots = find_roots(problem.kinetics, problem.mean(problem.start)).roots
        return [root.state for root in roots[::-1] if root.infection or not (endemic and problem.infected)]

    def _scan(self, line: Line) -> None:
        explorer, axis = Explorer(line, False, Watcher(), self._reactions.along(line)), line.axes[0]
        places = [axis.place(value) for value in explorer.values]
        for wanted in (0.5, 0.01, 0.99):
            place = min(places[1:-1], key=lambda each: abs(each - wanted))
            for state in self._equilibria(line, np.array([place]))[::-1]:
                if not explorer.through(axis.value(place), state):
                    self.notes.append("Some equilibria are not isolated or not smooth, and are left out.")
        for place in _spread(_SAMPLES):
            at = self._values(line.places([place]))
            self.stable.append((*at, stable_at(explorer.branches, axis.value(place))))
        for track, met in explorer.forks:
            assert isinstance(track, Constant)
            x, frequency = met.crossing.x, abs(met.crossing.rate.imag)
            frequency *= frequency > 1e-6 * track.pace
            whole = Constant(self._reactions, track.present, track.state(x)[0], line.places(x[-1:]))
            self._follow(
                Locus(whole, met.crossing.block, frequency), np.r_[frequency**2, x[:-1], line.places(x[-1:])]
            )

    def _follow(self, locus: Locus, x: Floats, leading: bool = False) -> None:
        if any(other.holds(locus, x) for other in self._loci) or not (leading or locus.kind(x)):
            return
        if len(self._loci) >= _MOST_LOCI:
            self.notes.append(f"Only the first {_MOST_LOCI} curves were followed. Sweep a smaller area.")
            return
        with suppress(*FAILURES):
            locus.follow(x)
        if locus.stuck or not locus.nodes:
            self.notes.append(
                f"A curve of kind {locus.kind(x) or 'Turing'} could not be followed to its end."
            )
        if not locus.nodes:
            return
        self._loci.append(locus)
        for kind, part in [each for each in locus.stretches() if each[0]]:
            self.curves.append(Boundary(kind, np.array([self._values(node.x[-2:]) for node in part])))
            for node in (node for node in part if node.event in _SPECIAL):
                self._add(Special(node.event, self._values(node.x[-2:])))
            for successor, start in locus.successors(part):
                self._follow(successor, start, leading=True)

    def _values(self, places: Floats) -> tuple[float, float]:
        first, second = self.family.axes
        return first.value(float(places[0])), second.value(float(places[1]))

    def _add(self, point: Special) -> None:
        """A Bogdanov-Takens point is met on two curves."""
        spans = np.array([np.ptp(axis.ends) for axis in self.family.axes])
        gaps = (np.abs(np.subtract(each.at, point.at)) for each in self.special if each.kind == point.kind)
        if not any((gap < 1e-5 * spans).all() for gap in gaps):
            self.special.append(point)


def stable_at(branches: Sequence[Branch], value: float) -> tuple[str, ...]:
    """Names the states of those branches that are stable at a value."""
    found = {
        branch.label
        for branch in branches
        for first, second in pairwise(branch.path)
        if first.stable and second.stable and (first.value - value) * (second.value - value) <= 0
    }
    return tuple(sorted(found))


def joined(axis: Axis, rows: Sequence[tuple[float, Sequence[Threshold]]]) -> Iterator[Boundary]:
    """Joins each threshold along `axis` to the nearest of its kind in the next of the `rows`."""
    for kind in dict.fromkeys(each.kind for _, thresholds in rows for each in thresholds):
        curves: list[list[tuple[float, float]]] = []
        growing: list[list[tuple[float, float]]] = []
        for value, thresholds in rows:
            found = [each.value for each in thresholds if each.kind == kind]
            gaps = [[abs(axis.place(new) - axis.place(old[-1][0])) for old in growing] for new in found]
            pairs = dict(
                zip(*linear_sum_assignment(np.reshape(gaps, (len(found), len(growing)))), strict=True)
            )
            growing = [growing[pairs[index]] if index in pairs else [] for index in range(len(found))]
            curves += [curve for curve in growing if not curve]
            for curve, new in zip(growing, found, strict=True):
                curve.append((new, value))
        yield from (Boundary(kind, np.array(curve)) for curve in curves)


def _spread(count: int) -> list[float]:
    """Returns evenly spaced places that keep off round numbers, where special points like to lie."""
    return ((np.arange(count) + 0.4871) / count).tolist()
