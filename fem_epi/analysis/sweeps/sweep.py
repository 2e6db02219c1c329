"""R0, equilibria and verdicts along one parameter or two, and the values at which they change."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from fem_epi.analysis.branches.exploring import Explorer, Watcher
from fem_epi.analysis.branches.family import LENGTH, Axis, Family, varied
from fem_epi.analysis.branches.plane import Diagram, Plane, Sample, joined, stable_at
from fem_epi.analysis.branches.records import R0_ONE, SEASONAL, Branch, Point, Threshold
from fem_epi.analysis.branches.showing import ANALYSED, checked_names, shown
from fem_epi.analysis.remarks import Why
from fem_epi.analysis.results import Stability
from fem_epi.analysis.stability import reproduction_number
from fem_epi.analysis.sweeps.following import follow_constant, follow_in_space, merged
from fem_epi.analysis.sweeps.locating import Finder, crossings_of_one, fill_in, further_values
from fem_epi.analysis.sweeps.path import Path, swept_key
from fem_epi.case.case import Case
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import names_in

MOST_VALUES, _MOST_PAIRS = 10_000, 40_000
_NOT_JUDGED = "not judged"


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns for one parameter.

    Attributes:
        points: each value asked for, with its Stability; `samples` has all that were analysed, rising.
        thresholds: each with its `value`, `kind`, `description`, `state` and `direction`, in rising order.
        branches: those that were followed, each with its `points` at the values asked for.
        shown: for each name in `show`, its number at each of `points`, or None where it has none.
    """

    name: str
    points: tuple[tuple[float, Stability], ...]
    samples: tuple[tuple[float, Stability], ...]
    thresholds: tuple[Threshold, ...]
    notes: tuple[str, ...]
    branches: tuple[Branch, ...] = ()
    shown: dict[str, list[float | None]] = field(default_factory=dict)
    _path: Any = field(default=None, repr=False)

    @property
    def axis(self) -> Axis:
        return self._path.axis

    @property
    def R0_by_value(self) -> dict[float, float | None]:
        """The R0 that decides, at every value where it was worked out."""
        return self._path.numbers

    def case_from(self, point: Point) -> Case:
        """Returns the case at a point's value that starts from its state; for a cycle, at its time 0."""
        case = self._path.varied(point.value)
        start, state = case.start.copy(), point.state[:1] if point.period else point.state
        start[:, [case.compartments.index(name) for name in point.mean]] = state.clip(0)
        by_node = start if case.sites is None else case.sites.on_nodes(start)
        initial = {
            f"initial.{n}": u if len(u) > 1 else u[0]
            for n, u in zip(case.compartments, by_node.T, strict=True)
        }
        return replace(varied(case, initial), start=start)


@overload
def sweep(
    case: Case,
    name: str,
    values: Iterable[float],
    at: float = ...,
    *,
    branches: bool = ...,
    show: Sequence[str] = ...,
) -> Sweep: ...
@overload
def sweep(
    case: Case,
    name: tuple[str, str],
    values: Sequence[Iterable[float]],
    at: float = ...,
    *,
    branches: bool = ...,
) -> Diagram: ...
def sweep(
    case: Case, name: Any, values: Any, at: float = 0.0, *, branches: bool = False, show: Sequence[str] = ()
) -> Sweep | Diagram:
    """Finds R0, the equilibria and their verdicts along a parameter, and the thresholds at which they change.

    Args:
        case: the case to vary.
        name: a parameter, a key such as "diffusion.S", or "domain.length". Or a pair of them, for a diagram.
        values: the numbers to give it; for a pair of names, a pair of such lists.
        at: the time at which coefficients are frozen, if they vary in time and do not repeat.
        branches: whether to follow every branch of steady states and cycles that is met within the range.
        show: further numbers to give at each value: "speed", "growth", "invasion", or any outcome of a run.

    Returns:
        A Sweep, or for two parameters a diagram with its `curves` and `special` points.
    """
    if isinstance(name, str):
        return along(case, axes_of(case, [(name, values)])[0], at, branches, show, Watcher())
    if not (isinstance(name, Sequence) and isinstance(values, Sequence) and len(name) == len(values) == 2):
        raise InputError('name: give one name, or two with a list of values for each, as in ("a", "b").')
    return across(case, axes_of(case, zip(name, values, strict=True)), at, branches, show, Watcher())


def axes_of(case: Case, ranges: Iterable[tuple[str, Iterable[float]]]) -> list[Axis]:
    """Checks the names and the values that a user gave."""
    axes = [Axis(name, swept_key(case, name), _checked(values)) for name, values in ranges]
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError(f"{axes[0].name}: is swept twice. Name two different parameters.")
    if math.prod(len(axis.values) for axis in axes) > _MOST_PAIRS:
        raise InputError(
            f"values: over {_MOST_PAIRS:,} pairs. The curves do not need them; give about 20 of each."
        )
    return axes


def along(case: Case, axis: Axis, at: float, branches: bool, show: Sequence[str], watcher: Watcher) -> Sweep:
    """Sweeps one axis."""
    case = case.as_edited()
    show = checked_names(case, show)
    path = Path(case, axis, at, watcher, explained=not ANALYSED.isdisjoint(show))
    for end in axis.ends:
        path.varied(end)  # which refuses a range that the case does not allow
    middle = path.at(sorted(axis.values)[len(axis.values) // 2])
    spatial = middle.spatial is not None or any(path.at(value).spatial is not None for value in axis.values)
    explorer = Explorer(Family(case, [axis], at), branches, watcher) if branches or spatial else None
    notes = list(_on_replacement(case, axis.key))
    if explorer is not None:
        notes += follow_in_space(path, explorer) if spatial else follow_constant(path, explorer)
    points = tuple((value, path.at(value)) for value in axis.values)
    scan = sorted({*axis.values, *(() if spatial else further_values(*axis.ends, len(axis.values)))})
    thresholds = list(crossings_of_one(path, scan, spatial or path.periodic) if case.model.infected else ())
    notes += _shared_notes(points)
    if path.periodic:
        also = ", and those of the endemic cycles" if explorer and explorer.branches else ""
        notes.append(
            f"The coefficients repeat, so the only thresholds looked for are those of the periodic R0{also}."
        )
    elif explorer and explorer.family.seasonal and not spatial:
        notes.append("The coefficients repeat, so the only thresholds looked for are those of the cycles.")
    elif not spatial:
        finder = Finder(path, scan, [each.value for each in thresholds if each.kind == R0_ONE])
        thresholds += finder.thresholds()
        notes += finder.notes()
        fill_in(path)
    if not spatial or path.periodic:
        notes.append(
            f"{len(scan)} values were examined. Changes that undo each other between two are missed."
        )
    if explorer is not None:
        thresholds = merged(thresholds, explorer, spatial)
        notes += explorer.notes()
    return Sweep(
        axis.name,
        points,
        tuple(sorted(path.known.items())),
        tuple(sorted((_as_size(each, axis) for each in thresholds), key=lambda each: each.value)),
        tuple(dict.fromkeys(notes)),
        tuple(explorer.branches) if explorer else (),
        shown(show, points, path.varied),
        path,
    )


def across(
    case: Case, axes: Sequence[Axis], at: float, branches: bool, show: Sequence[str], watcher: Watcher
) -> Diagram:
    """Draws up the diagram of two axes."""
    if show:
        raise InputError("show: goes with one range, not two. Hold the other parameter with --set.")
    case, (first, second) = case.as_edited(), axes
    for a, b in ((a, b) for a in first.ends for b in second.ends):
        with located(f"with {first.key} = {a:.10g} and {second.key} = {b:.10g}"):
            varied(case, {first.key: a, second.key: b})
    family, names = Family(case, axes, at), (first.name, second.name)
    notes = [note for axis in axes for note in _on_replacement(case, axis.key)]
    if family.uniform and not family.seasonal:
        plane = Plane(family, watcher)
        cases = (
            (family.problem([first.place(a), second.place(b)], False).typed for a in first.values)
            for b in second.values
        )
        numbers = np.array([[reproduction_number(each, at) for each in row] for row in cases], float)
        notes += [
            *[str(Why.FROZEN(t=at))] * bool(names_in(*case.expressions) & case.parameters.temporal),
            *plane.notes,
            "Curves that cross none of the lines along which the plane was searched are missed.",
        ]
        found = tuple(plane.curves), tuple(plane.special), numbers, tuple(plane.stable)
        return Diagram(names, *found, tuple(dict.fromkeys(notes)), tuple(axes))
    rows = {}
    for done, b in enumerate(sorted(second.values)):
        watcher.working(f"{second.name} = {b:.4g}", done, len(second.values))
        rows[b] = along(varied(case, {second.key: b}), first, at, branches or family.seasonal, (), Watcher())
    frozen = str(Why.FROZEN(t=at))
    notes += [frozen] * any(frozen in row.notes and not _has_cycles(row) for row in rows.values())
    numbers = np.array([[point.leading_R0 for _, point in rows[b].points] for b in second.values], float)
    notes.append(
        f"The rates vary in space or time, so the curves join the thresholds along {first.name} at "
        "each value of "
        f"{second.name}, and special points are not looked for."
    )
    curves = tuple(joined(first, [(b, row.thresholds) for b, row in rows.items()]))
    stable = tuple(sample for b, row in rows.items() for sample in _stable(row, b))
    if any(_NOT_JUDGED in sample[2] for sample in stable):
        notes.append(
            "Where infection persists and no cycle of it was followed, what is stable is not judged."
        )
    return Diagram(names, curves, (), numbers, stable, tuple(notes), tuple(axes))


def _has_cycles(row: Sweep, value: float | None = None) -> bool:
    cycles = (each for each in row.branches if each.label == SEASONAL)
    return any(value in (None, point.value) for each in cycles for point in each.points)


def _stable(row: Sweep, other: float) -> Iterator[Sample]:
    for value, point in row.points:
        names = set(stable_at(row.branches, value))
        if point.periodic:
            names |= {"disease-free"} if point.periodic.verdict == "stable" else set()
            if not names and not _has_cycles(row, value):
                names = {_NOT_JUDGED}
        elif not names and not _has_cycles(row):
            names = {each.kind for each in point.equilibria if each.verdict == "stable"}
        yield value, other, tuple(sorted(names))


def _as_size(threshold: Threshold, axis: Axis) -> Threshold:
    if axis.key != LENGTH or threshold.kind not in (R0_ONE, "Turing", "wave"):
        return threshold
    return replace(threshold, description=f"a critical size; {threshold.description}")


def _checked(values: Iterable[float]) -> tuple[float, ...]:
    try:
        listed = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        listed = ()
    if len(set(listed)) < 2 or len(listed) > MOST_VALUES or not all(map(math.isfinite, listed)):
        raise InputError(
            f"values: give from 2 to {MOST_VALUES:,} different finite numbers, as in [0.1, 0.5]."
        )
    return listed


def _on_replacement(case: Case, key: str) -> Iterator[str]:
    name = key.removeprefix("parameters.")
    if name in case.parameters.spatial | case.parameters.temporal:
        yield f"{name} varies in space or time in the case; the sweep puts a constant in its place."


def _shared_notes(points: tuple[tuple[float, Stability], ...]) -> Iterator[str]:
    """Yields the notes that hold for most of the range."""
    middle = points[len(points) // 2][1]
    for note in (str(each) for each in middle.remarks if not (middle.periodic and each.why is Why.FROZEN)):
        if 2 * sum(note in result.notes for _, result in points) >= len(points):
            yield note
