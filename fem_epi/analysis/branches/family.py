"""A case as a function of one or two swept values."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fem_epi.analysis.branches.rotations import Rotations
from fem_epi.analysis.periodic.period import find_period
from fem_epi.analysis.problem.problem import Problem, pose
from fem_epi.analysis.uniform.routing import is_uniform
from fem_epi.arrays import Floats, Mask
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.case.couplings.coupling import total_lags
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.program import Program

LENGTH = "domain.length"
INSIDE = 0.381966, 0.618034  # places in a range at which nothing special will happen to hold


@dataclass(frozen=True)
class Axis:
    """A swept `key` of a case, under the `name` that the user gave it, and its `values` as given."""

    name: str
    key: str
    values: tuple[float, ...]

    @cached_property
    def ends(self) -> tuple[float, float]:
        return min(self.values), max(self.values)

    @cached_property
    def log(self) -> bool:
        """Whether the values have equal ratios rather than equal differences."""
        if self.ends[0] <= 0 or len(self.values) < 3 or self.ends[1] < 1.01 * self.ends[0]:
            return False
        steps = np.diff(np.log(np.sort(self.values)))
        return bool(np.ptp(steps) < 1e-6 * steps.mean())

    def place(self, value: float) -> float:
        """Returns where a value lies in the range, from 0 to 1."""
        low, high = self.ends
        return float(np.log(value / low) / np.log(high / low) if self.log else (value - low) / (high - low))

    def value(self, place: float) -> float:
        """Returns the value at a place in the range. The swept values come back exactly."""
        low, high = self.ends
        found = low * (high / low) ** place if self.log else low + place * (high - low)
        return self._exact.get(place, float(found))

    @cached_property
    def _exact(self) -> dict[float, float]:
        return {self.place(value): value for value in self.values}


def stretched(mesh: Mesh, length: float) -> Mesh:
    """Returns the same shape about its lowest corner, with `length` as the longest side of its box."""
    if length <= 0:
        raise InputError("a length must be above 0.")
    corner, factor = mesh.points.min(axis=0), length / np.ptp(mesh.points, axis=0).max()
    return replace(mesh, points=corner + factor * (mesh.points - corner))


def varied(case: Case, values: dict[str, float]) -> Case:
    """Builds and checks the case anew with other values of some keys, of which LENGTH may be one."""
    mesh = stretched(case.mesh, values[LENGTH]) if LENGTH in values and case.mesh else None
    return vary(case, {key: value for key, value in values.items() if key != LENGTH}, mesh)


class Family:
    """The problems of a case along its `axes`. `places` hold a number in [0, 1] for each axis.

    Attributes:
        typical: the problem at one place inside the range, which shows the form of all.
    """

    def __init__(self, case: Case, axes: Sequence[Axis], t: float = 0.0) -> None:
        self.case, self.axes, self.t = case, tuple(axes), t
        inside = {axis.key: axis.value(INSIDE[0]) for axis in axes}
        self._names, typical = {key: key for key in inside}, varied(case, inside)
        for index, key in enumerate(inside):  # a parameter changes far faster than a key
            if key.startswith("parameters."):
                self._names[key] = key.removeprefix("parameters.")
            elif key != LENGTH:
                with suppress(InputError):
                    typical = vary(typical, {f"parameters.swept_{index}": inside[key], key: f"swept_{index}"})
                    self._names[key] = f"swept_{index}"
        self.typical = pose(typical, t)
        self._problems = lru_cache(maxsize=6)(self._posed)

    def problem(self, places: Floats | Sequence[float], meshed: bool = True) -> Problem:
        """Returns the problem at `places`. Unless `meshed`, a swept length is left as it is."""
        return self._problems(tuple(map(float, places)), meshed)

    def swept(self, places: Floats | Sequence[float]) -> dict[str, float]:
        """Returns the values at `places`, by the parameters or keys of `typical` that hold them."""
        return {self._names[axis.key]: axis.value(at) for axis, at in zip(self.axes, places, strict=True)}

    def _posed(self, places: tuple[float, ...], meshed: bool) -> Problem:
        values = self.swept(places)
        length = values.pop(LENGTH, None)
        if meshed:
            self.typical.system  # noqa: B018, so that the others share it
        problem = self.typical.with_values(values) if values else self.typical
        if meshed and length is not None:
            problem = pose(varied(problem.typed, {LENGTH: length}), self.t)
        if meshed:
            problem.live = self.typical.live
        return problem

    def stretch(self, places: Floats) -> float:
        """Returns the domain's length at `places`, over that of `typical`."""
        pairs = zip(self.axes, places, strict=True)
        return next((axis.value(at) / axis.value(INSIDE[0]) for axis, at in pairs if axis.key == LENGTH), 1.0)

    @cached_property
    def other(self) -> Problem:
        """A second problem inside the range, to tell what changes along it."""
        return self.problem([INSIDE[1]] * len(self.axes), meshed=False)

    @cached_property
    def uniform(self) -> bool:
        """Whether steady states can be constant, and are judged by the same modes all along the range."""
        case = self.typical.case
        if case.mesh is None:
            return True
        if not is_uniform(self.typical) or case.symbol is None:
            return False
        if case.mesh.sites.components > 1 and len(self.typical.kinetics.laws):
            return False
        return self.other.case.symbol is not None and case.symbol.tensor == self.other.case.symbol.tensor

    @cached_property
    def rotations(self) -> Rotations | None:
        """None unless the equations are the same everywhere and in every direction."""
        case = self.typical.case
        if case.mesh is None or not self.uniform or case.symbol is None or case.symbol.tensor is not None:
            return None
        return Rotations(case.mesh)

    @cached_property
    def delayed(self) -> bool:
        return bool(total_lags(self.typical.case.couplings, self.typical.case.parameters.constants))

    @cached_property
    def seasonal(self) -> bool:
        return find_period(self.typical.case) is not None

    def closure(self, present: Mask) -> Mask:
        """Adds to the compartments that are present all those into which anyone then flows."""
        problem = self.typical
        shares = np.random.default_rng(0).uniform(0.5, 1, problem.width) * (problem.start.max() or 1.0)
        for _ in range(problem.width):
            state = np.broadcast_to(shares * present, problem.start.shape)
            present = present | (np.nan_to_num(problem.evaluated(self._sources, state)) != 0).any(axis=0)
        return present

    @cached_property
    def _sources(self) -> Program:
        steady = self.typical.steady
        return Program(steady.as_local(steady.case.sources))

    def label(self, present: Mask) -> str:
        """Names the steady states in which those compartments are present."""
        case, infected = self.typical.case, self.typical.infected
        if not present.any():
            return "no population"
        if not infected:
            return "equilibrium"
        endemic = present[infected].any()
        absent = [case.compartments[index] for index in infected if endemic and not present[index]]
        return ("endemic" if endemic else "disease-free") + (
            f" without {', '.join(absent[:3])}" if absent else ""
        )


class Line(Family):
    """The problems of a family of two axes along its axis `index`, with the other held at `place`."""

    def __init__(self, whole: Family, index: int, place: float) -> None:
        self.whole, self._index, self._place = whole, index, place
        self.case, self.t, self.typical = whole.case, whole.t, whole.typical
        self.axes, self.uniform = (whole.axes[index],), whole.uniform

    def places(self, places: Floats | Sequence[float]) -> Floats:
        """Returns both places of the point with this one."""
        return np.array([places[0], self._place][:: -1 if self._index else 1])

    def problem(self, places: Floats | Sequence[float], meshed: bool = True) -> Problem:
        return self.whole.problem(self.places(places), meshed)

    def swept(self, places: Floats | Sequence[float]) -> dict[str, float]:
        return self.whole.swept(self.places(places))

    def stretch(self, places: Floats) -> float:
        return self.whole.stretch(self.places(places))
