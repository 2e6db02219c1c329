"""The numbers that a fit estimates, and the case rewritten so that each is a constant of its own.

The optimiser moves a `point`: the logarithm of each positive unknown, and each other one over its scale.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.quantities import ByRegion, Formula, Quantity, Steps, district_names
from fem_epi.errors import InputError, suggestion
from fem_epi.fitting.settings import Range, Settings, as_time, by_groups
from fem_epi.model.expressions import parse

_FARTHEST = 40.0  # how far a logarithm may move from its start


@dataclass(frozen=True)
class Unknown:
    """One number of a free parameter.

    Attributes:
        name: as users see it: beta, beta[2], seed[Lodi].
        constant: its name in the rewritten case; None for a common value that no cell takes.
        begin: the time from which it acts.
        previous: the index of the step before it.
        common: the index of the value about which it is pooled.
        region: the index of its region, if it is pooled.
    """

    name: str
    parameter: str
    constant: str | None
    start: float
    begin: float = 0.0
    previous: int | None = None
    common: int | None = None
    region: int | None = None


class Unknowns:
    """`parameters` is the rewritten [parameters] table. `lower` and `upper` bound a point."""

    def __init__(self, case: Case, settings: Settings) -> None:
        rewriter = _Rewriter(case, settings)
        self.parameters, self._all = rewriter.parameters, rewriter.unknowns
        self.names = [each.name for each in self._all]
        self._require_known(settings.prior, "fit.prior")
        self._require_known(settings.bounds, "fit.bounds")
        self.bounds = np.array([_entry_for(each, settings.bounds) or (0, math.inf) for each in self._all])
        scales = {name: self._scale(name, settings) for name in settings.free}
        self.logarithmic = np.array([scales[each.parameter] is None for each in self._all])
        self._scales = np.array([scales[each.parameter] or 1.0 for each in self._all])
        self.start = self.point(np.array([each.start for each in self._all]))
        reach = np.where(self.logarithmic, _FARTHEST, math.inf)
        self.lower = np.maximum(self.point(self.bounds[:, 0]), self.start - reach)
        self.upper = np.minimum(self.point(self.bounds[:, 1]), self.start + reach)

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, index: int) -> Unknown:
        return self._all[index]

    def point(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logarithmic, np.log(values), values / self._scales)

    def values(self, point: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = np.where(self.logarithmic, np.exp(point), point * self._scales)
        return np.clip(values, *self.bounds.T)

    def slopes(self, point: Floats) -> Floats:
        """Of the values, with respect to the point."""
        return np.where(self.logarithmic, self.values(point), self._scales)

    def constants(self, point: Floats) -> dict[str, float]:
        pairs = zip(self._all, self.values(point), strict=True)
        return {each.constant: float(value) for each, value in pairs if each.constant}

    def acting(self, before: float) -> list[int]:
        """The indices of those on which the solution up to that time can depend."""
        return [index for index, each in enumerate(self._all) if each.constant and each.begin < before]

    def fitted_parameters(self, point: Floats) -> dict[str, Any]:
        """The [parameters] table in the user's own names, with the values of `point`."""
        constants = self.constants(point)
        ours = {each.constant for each in self._all if each.constant != each.parameter}

        def filled(entry: Any) -> Any:
            if isinstance(entry, Mapping):
                return {key: filled(part) for key, part in entry.items()}
            if isinstance(entry, list):
                return [filled(part) for part in entry]
            return constants[entry] if isinstance(entry, str) and entry in ours else entry

        typed = {name: entry for name, entry in self.parameters.items() if name not in ours}
        return {name: constants.get(name, filled(entry)) for name, entry in typed.items()}

    def _require_known(self, ranges: Mapping[str, Range], key: str) -> None:
        known = list(dict.fromkeys([*(each.parameter for each in self._all), *self.names]))
        for name in ranges:
            if name not in known:
                raise InputError(f"{key}.{name}: is not free. Add it to fit.free. {suggestion(name, known)}")

    def _scale(self, parameter: str, settings: Settings) -> float | None:
        """None for a parameter that is fitted by its logarithm."""
        own = [index for index, each in enumerate(self._all) if each.parameter == parameter]
        for index in own:
            each, (low, high) = self._all[index], self.bounds[index]
            if not low <= each.start <= high:
                raise InputError(
                    f"fit.bounds.{parameter}: {each.name} starts at {each.start:g}, outside its bounds "
                    f"[{low:g}, {high:g}]. Change its value under [parameters], or give other bounds."
                )
        starts = np.array([self._all[index].start for index in own])
        priors = np.array([found for index in own if (found := prior_of(self._all[index], settings))])
        if (starts > 0).all() and (self.bounds[own] >= 0).all() and (priors > 0).all():
            return None
        sizes = [np.abs(starts).max(), np.abs(priors).max(initial=0), np.abs(self.bounds[own]).max()]
        if scale := next((float(size) for size in sizes if 0 < size < math.inf), None):
            return scale
        raise InputError(
            f"parameters.{parameter}: starts at 0, which says nothing of its size. Start it at a rough "
            "guess, or give it finite bounds."
        )


def prior_of(unknown: Unknown, settings: Settings) -> Range | None:
    """A parameter's prior holds for its common value, not again for each region."""
    if unknown.common is not None:
        return settings.prior.get(unknown.name)
    return _entry_for(unknown, settings.prior)


def _entry_for(unknown: Unknown, ranges: Mapping[str, Range]) -> Range | None:
    """The entry with the longest name that the unknown's begins with: beta[2][Lodi], beta[2] or beta."""
    fitting = [name for name in ranges if f"{unknown.name}[".startswith(f"{name}[")]
    return ranges[max(fitting, key=len)] if fitting else None


class _Rewriter:
    """Replaces each number in a free parameter by the name of a new constant."""

    def __init__(self, case: Case, settings: Settings) -> None:
        self._case, self._pooled = case, settings.by_region
        self.unknowns: list[Unknown] = []
        self.parameters = dict(case.document["parameters"])
        for name in settings.free:
            self._parameter, entry = name, self.parameters[name]
            if isinstance(entry, Mapping) and "table" in entry and name in case.parameters.quantities:
                entry = self._written_out(case.parameters.quantities[name])
                entry = (
                    {"groups": dict.fromkeys(case.groups.names, entry)}
                    if case.groups and name in settings.by_group
                    else entry
                )
            elif name in settings.by_group:
                entry = by_groups(case, name)
            before = len(self.unknowns)
            rewritten = self._entry(entry, name, 0.0, None)
            if len(self.unknowns) == before:
                raise InputError(
                    f"fit.free: '{name}' is a formula or a field, and holds no number to estimate. "
                    "Free the parameters that it uses, or multiply it by a new one and free that."
                )
            if rewritten != name:
                self.parameters[name] = rewritten

    def _entry(self, entry: Any, name: str, begin: float, previous: int | None) -> Any:
        if isinstance(entry, Mapping) and "times" in entry:
            return self._steps(entry, name, begin)
        if isinstance(entry, Mapping) and "groups" in entry:
            return _with_parts(
                entry, "groups", lambda key, part: self._entry(part, f"{name}[{key}]", begin, None)
            )
        if self._parameter in self._pooled:
            return self._pool(entry, name, begin, previous)
        if isinstance(entry, Mapping) and "regions" in entry:
            return _with_parts(
                entry, "regions", lambda key, part: self._entry(part, f"{name}[{key}]", begin, None)
            )
        start = _number(entry)
        return entry if start is None else self._add(name, start, begin, previous)

    def _steps(self, entry: Mapping[str, Any], name: str, begin: float) -> dict[str, Any]:
        values, previous = [], None
        for number, (time, part) in enumerate(zip(entry["times"], entry["values"], strict=True), 1):
            first = len(self.unknowns)
            own_begin = max(begin, as_time(time, f"parameters.{self._parameter}.times", self._case))
            values.append(self._entry(part, f"{name}[{number}]", own_begin, previous))
            found = first < len(self.unknowns) and self.unknowns[first].name == f"{name}[{number}]"
            previous = first if found else None
        return {**entry, "values": values}

    def _pool(self, entry: Any, name: str, begin: float, previous: int | None) -> Any:
        mesh = self._case.mesh
        if mesh is None or not mesh.regions:
            raise InputError("fit.by_region: needs a mesh with named regions. Use one, or remove the key.")
        covered = np.bincount(np.concatenate(list(mesh.regions.values())), minlength=len(mesh.cells))
        if covered.max() > 1:
            raise InputError(
                "fit.by_region: the mesh's regions overlap. List those you mean under [parameters], as in "
                f"{self._parameter} = {{ regions = {{ ... }} }}, and name it only in fit.free."
            )
        listed = entry if isinstance(entry, Mapping) else {"regions": {}, "default": entry}
        parts = listed.get("regions", {})
        typed = dict(zip(district_names(list(map(str, parts)), mesh, name), parts.values(), strict=True))
        starts = {region: _number(typed.get(region, listed.get("default"))) for region in mesh.regions}
        numbers = {region: start for region, start in starts.items() if start is not None}
        if len(numbers) < len(starts):
            raise InputError(
                f"fit.by_region: '{self._parameter}' must be a number, numbers by region, or steps of "
                "these. Write it so under [parameters]."
            )
        common, middle = len(self.unknowns), float(np.median(list(numbers.values())))
        default = self._add(name, middle, begin, previous, used=not covered.all())
        regions = {
            region: self._add(f"{name}[{region}]", start, begin, common=common, region=index)
            for index, (region, start) in enumerate(numbers.items())
        }
        return {"regions": regions, "default": default} if default else {"regions": regions}

    def _add(
        self,
        name: str,
        start: float,
        begin: float,
        previous: int | None = None,
        common: int | None = None,
        region: int | None = None,
        used: bool = True,
    ) -> str | None:
        grouped = self._case.groups.parameters if self._case.groups else ()
        whole = name == self._parameter and name not in (*self._pooled, *grouped)
        constant = (name if whole else f"_fit_{len(self.unknowns)}") if used else None
        self.unknowns.append(Unknown(name, self._parameter, constant, start, begin, previous, common, region))
        if constant:
            self.parameters[constant] = start
        return constant

    def _written_out(self, quantity: Quantity) -> Any:
        """What was read from a table, as it would have been typed."""
        if isinstance(quantity, Steps):
            return {"times": list(quantity.times), "values": list(map(self._written_out, quantity.parts))}
        if isinstance(quantity, ByRegion):
            owners = {name: quantity.owner[cells[0]] for name, cells in quantity.mesh.regions.items()}
            return {"regions": {name: self._written_out(quantity.parts[at]) for name, at in owners.items()}}
        if isinstance(quantity, Formula) and quantity.expression.is_number:
            return float(quantity.expression)
        raise InputError(
            f"fit.free: '{self._parameter}' is interpolated from a table. Give it between = \"steps\", or "
            "multiply it by a new parameter and free that."
        )


def _with_parts(entry: Mapping[str, Any], kind: str, changed: Callable[[str, Any], Any]) -> dict[str, Any]:
    result = {kind: {key: changed(key, part) for key, part in entry[kind].items()}}
    return result | {"default": changed("default", entry["default"])} if "default" in entry else result


def _number(entry: Any) -> float | None:
    if entry is None or isinstance(entry, Mapping) or np.ndim(entry):
        return None
    expression = parse(entry.item() if isinstance(entry, np.ndarray) else entry, "parameters")
    return float(expression) if expression.is_number else None
