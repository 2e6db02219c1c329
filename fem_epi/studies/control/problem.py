"""[control], read and checked: what may be chosen, what it costs, and what is limited."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.case.outcomes import ALL, Outcome, read_density
from fem_epi.case.timeline import positive
from fem_epi.errors import InputError, located, suggestion
from fem_epi.model.expressions import names_in, parse, parse_number
from fem_epi.stepping.incidence import counted_rates
from fem_epi.studies.control.places import KINDS, Places
from fem_epi.toml_tables import Table, as_list, as_table, required, shown

_KEYS = ("free", "every", "by", "minimise", "minimize", "at_end", "limits")
_INTERVALS, _MOST_INTERVALS, _MOST_VALUES = 20, 2000, 20_000_000
_PEOPLE_FIRST = 100  # times the land, which keeps an empty place from having no size
RUNNING, FINAL = "control.minimise", "control.at_end"  # the names of the cost's two outcomes


class Solved(NamedTuple):
    """`outputs` are the cost, each limited count, and the samples of each limited total.

    `gradient` takes a weight for each, and returns the gradient of their sum by the controls.
    """

    outputs: Floats
    gradient: Callable[..., Floats]


@dataclass(frozen=True)
class Limit:
    """The `most` for a count's sum over the run, or else for a total at any time."""

    name: str
    most: float
    is_count: bool


class Problem:
    """A case's [control] table. Values of the controls are (controls, intervals, places) arrays.

    Attributes:
        free: the range of each parameter that is chosen, as typed.
        controls: the parameter of each control, and its group or ALL.
        names: those of the controls in `case`.
        case: the case with a stand-in for the schedule.
        before: the case with the values of [parameters].
        edges: the times between which the controls are constant.
        rates, at_end: the densities of the running cost and of each limited count; and of the final cost.
        cap_weights: (compartments, limited totals).
    """

    def __init__(self, case: Case) -> None:
        if "control" not in case.document:
            raise InputError(
                'control: missing. Add the table, as with free = { v = [0, 0.2] } and minimise = "I".'
            )
        self.original, self._table = case, as_table(case.document["control"], "control", _KEYS)
        self.free, by = _read_free(self._table, case), _read_by(self._table.get("by", "domain"), case)
        self.groups = case.groups.names if case.groups and "group" in by else (ALL,)
        self.places = Places(case.mesh, next((kind for kind in by if kind != "group"), "domain"))
        self.edges = _read_edges(self._table, case.require_time().end)
        self.controls = [(name, group) for name in self.free for group in self.groups]
        self.names = [f"{name}_{group}" if group else name for name, group in self.controls]
        self.shape = len(self.names), len(self.edges) - 1, len(self.places.measures)
        if math.prod(self.shape[:2]) * len(case.start) > _MOST_VALUES:
            raise InputError("control.every: gives too many values for this mesh. Use a longer one.")
        self.low, self.high = np.array([self.free[name] for name, _ in self.controls]).T[..., None, None]
        self.before = self._by_group(case)
        self.start = self._start()
        with located("control.free"):
            self.case = self.with_entries({name: self._stand_in(*ends) for name, ends in self.free.items()})
        self.limits = _read_limits(self._table.get("limits", {}), self.case)
        running, final, *limited = (each.density[ALL] for each in self.outcomes(self.case))
        counts = sum(limit.is_count for limit in self.limits)
        self.rates, self.at_end = [running, *limited[:counts]], final
        slopes = [[float(total.diff(each)) for total in limited[counts:]] for each in self.case.model.symbols]
        self.cap_weights = np.array(slopes)
        self.cap_starts = self.places.site_measures @ self.case.start @ self.cap_weights

    def outcomes(self, case: Case) -> list[Outcome]:
        """Returns the two parts of the cost, and what each limit holds, in the names of `case`."""
        table, rates = self._table, counted_rates(case)
        if ("minimise" in table) + ("minimize" in table) != 1 and (
            "minimize" in table or "at_end" not in table
        ):
            raise InputError('control.minimise: give it once, as in minimise = "I + 10*v^2".')
        running = read_density(table.get("minimise", table.get("minimize", 0)), RUNNING, case, rates)
        final = read_density(table.get("at_end", 0), FINAL, case, rates, with_counts=False)
        found = [Outcome(RUNNING, "sum", {ALL: running[ALL]}), Outcome(FINAL, "final", {ALL: final[ALL]})]
        for limit in self.limits:
            density = read_density(limit.name, "control.limits", case, rates)[ALL]
            found.append(
                Outcome(f"control.limits.{limit.name}", "sum" if limit.is_count else "peak", {ALL: density})
            )
        return found

    @cached_property
    def sizes(self) -> Floats:
        """(controls, places): the people whom a control acts on, or the land if it is paid for by area."""
        case, places = self.case, self.places
        terms = [names_in(term) for term in sympy.Add.make_args(self.rates[0])]
        by_area = any(names.isdisjoint(case.compartments) and names & set(self.names) for names in terms)
        people = np.abs(case.start)[:, case.group_columns].sum(axis=2) * places.site_measures[:, None]
        people = (places.members @ (people if self.groups != (ALL,) else people.sum(axis=1)[:, None])).T
        land = places.measures / places.measures.sum()
        shares = land + (0 if by_area or not people.any() else _PEOPLE_FIRST * people / people.sum())
        return np.broadcast_to(shares, (len(self.free), *people.shape)).reshape(self.shape[::2])

    @cached_property
    def spending(self) -> set[str]:
        """The controls, as typed, that stand in a limited count; all of them if none does."""
        read = set(self.case.parameters.needed_by(names_in(*self.rates[1:])))
        pairs = zip(self.controls, self.names, strict=True)
        return {name for (name, _), full in pairs if full in read} or set(self.free)

    @property
    def costs_alike(self) -> bool:
        """Whether the cost is one formula before and after, though the groups' values become one."""
        groups = self.before.groups
        if groups is None or self.groups != (ALL,):
            return True
        merged = {
            sympy.Symbol(full): sympy.Symbol(name) for name in self.free for full in groups.members(name)
        }
        before, after = (
            [each.density[ALL] for each in self.outcomes(c)[:2]] for c in (self.before, self.case)
        )
        pairs = zip(before, after, strict=True)
        return all(
            sympy.expand(old.xreplace(merged) - new) == 0
            for old, new in pairs
            if not old.free_symbols.isdisjoint(merged)
        )

    def by_site(self, values: Floats) -> Floats:
        return values[..., self.places.owner]

    def by_place(self, by_site: Floats) -> Floats:
        """Adds up over each place's sites."""
        return (self.places.members @ by_site.reshape(-1, by_site.shape[-1]).T).T.reshape(self.shape)

    def entries(self, values: Any, entry: Callable[[Any, str], Any] | None = None) -> dict[str, Any]:
        """Returns the [parameters] that hold `values`. `entry` gets an interval's values and name."""
        found: dict[str, Any] = {}
        for (name, group), full, rows in zip(self.controls, self.names, values, strict=True):
            parts = [(entry or self.places.entry)(row, f"{full}_step_{at}") for at, row in enumerate(rows, 1)]
            own = {"times": self.edges[:-1].tolist(), "values": parts} if len(parts) > 1 else parts[0]
            found[name] = {"groups": found.get(name, {}).get("groups", {}) | {group: own}} if group else own
        return found

    def with_entries(self, entries: Mapping[str, Any], **changes: Any) -> Case:
        """Returns the case with these [parameters], and without single groups' own values of the controls."""
        case, mesh = self.original, changes.pop("mesh", None)
        own = {full for name in self.free for full in case.groups.members(name)} if case.groups else set()
        kept = {name: entry for name, entry in case.document["parameters"].items() if name not in own}
        return vary(case, {"parameters": kept | dict(entries), **changes}, mesh)

    def _stand_in(self, low: float, high: float) -> Any:
        """An entry that varies as the schedule will, so that a use which needs a constant is refused now."""
        middle = (low + high) / 2
        entry: Any = {"regions": {}, "default": middle} if self.shape[2] > 1 else middle
        if self.shape[1] > 1:
            entry = {"times": self.edges[:2].tolist(), "values": [entry, (middle + high) / 2]}
        return {"groups": dict.fromkeys(self.groups, entry)} if self.groups != (ALL,) else entry

    def _by_group(self, case: Case) -> Case:
        """Returns the case with a control for each group, so that the cost is summed as at the optimum."""
        if self.groups == (ALL,) or case.groups is None:
            return case
        typed, alike = case.document["parameters"], [n for n in self.free if n not in case.groups.parameters]
        return vary(
            case, {f"parameters.{n}": {"groups": dict.fromkeys(self.groups, typed[n])} for n in alike}
        )

    def _start(self) -> Floats:
        """The case's own values, averaged over each place and held within the ranges."""
        parameters, groups, sites = self.before.parameters, self.before.groups, self.places.site_measures
        by_site = np.zeros((*self.shape[:2], len(sites)))
        for rows, name in zip(by_site, self.names, strict=True):
            read = groups.members(name) if groups and name in groups.parameters else [name]
            for row, t in zip(rows, (self.edges[:-1] + self.edges[1:]) / 2, strict=True):
                known = parameters.at(float(t), read)
                row[:] = sum(known[each] for each in read) / len(read)
        return np.clip(self.by_place(by_site * sites) / self.places.measures, self.low, self.high)


def _read_free(table: Table, case: Case) -> dict[str, tuple[float, float]]:
    free, typed = {}, case.document.get("parameters", {})
    for name, ends in as_table(
        required(table, "free", "control", "{ v = [0, 0.2] }"), "control.free"
    ).items():
        key = f"control.free.{name}"
        if any(campaign.name == name for campaign in case.campaigns):
            raise InputError(
                f"{key}: is a campaign. To choose its rate, remove it and set parameters.{name} = 0."
            )
        if name not in typed:
            raise InputError(f"{key}: is not a parameter. {suggestion(name, typed)}")
        low, high = (parse_number(end, key) for end in as_list(ends, key, 2))
        if not low < high or not math.isfinite(high - low):
            raise InputError(f"{key}: needs two finite limits, the smaller first. Found {shown(ends)}.")
        free[name] = low, high
    if not free:
        raise InputError("control.free: is empty. Name a parameter with its limits, as in { v = [0, 0.2] }.")
    return free


def _read_by(entry: Any, case: Case) -> Sequence[str]:
    by = [entry] if isinstance(entry, str) else as_list(entry, "control.by")
    for kind in (kind for kind in by if kind not in (*KINDS, "group")):
        raise InputError(
            f"control.by: {shown(kind)} is not known. {suggestion(str(kind), (*KINDS, 'group'))}"
        )
    if len(set(by) - {"group"}) > 1:
        raise InputError('control.by: give one of "domain", "region" and "node", with or without "group".')
    if "group" in by and case.groups is None:
        raise InputError('control.by: "group" needs a [groups] table. Add one, or leave that out.')
    return by


def _read_edges(table: Table, end: float) -> Floats:
    every = positive(table.get("every", end / _INTERVALS), "control.every")
    if end / every > _MOST_INTERVALS * (1 + 1e-9):
        raise InputError(f"control.every: gives more than {_MOST_INTERVALS:,} intervals. Use a longer one.")
    count = max(math.ceil(end / every * (1 - 1e-9)), 1)
    return np.array([*(float(f"{index * every:.15g}") for index in range(count)), end])


def _read_limits(entry: Any, case: Case) -> list[Limit]:
    """The counts come first."""
    rates, limits = counted_rates(case), []
    counts = {*rates, *(case.groups.counts if case.groups else ())}
    for name, most in as_table(entry, "control.limits").items():
        key = f"control.limits.{name}"
        density, used = read_density(name, key, case, rates)[ALL], names_in(parse(name, key))
        total = sympy.Add(*(symbol * density.diff(symbol) for symbol in case.model.symbols))
        is_total = all(density.diff(each).is_number for each in case.model.symbols) and total == density
        if not used or not (used <= counts or is_total):
            raise InputError(
                f"{key}: is no count and no compartment. Put a rate under [counts], and limit that."
            )
        limits.append(Limit(name, parse_number(most, key), used <= counts))
    return sorted(limits, key=lambda limit: not limit.is_count)
