"""What a map shows: a formula of the compartments or the counts, by place or by district, or as a rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import names_in, parse
from fem_epi.model.program import Program
from fem_epi.output.apart import district_of_sites
from fem_epi.output.result import Result, named_totals, site_state
from fem_epi.presentation.figures.frames import Frames, frame_steps
from fem_epi.presentation.figures.labels import Labels, bare, groups_of
from fem_epi.presentation.outcome import model_of, people, summed

PER = 100_000.0
SO_FAR = "_so_far"
_FLAG = "--compartment"


@dataclass(frozen=True, eq=False)
class Shown:
    """A quantity of a run on a mesh. Get one from `shown`.

    Attributes:
        name: the formula as it was typed.
        by_district: whether it is taken from each district's totals, and not from the densities.
        per: the number of people that it is given for, if it is a rate.
    """

    result: Result
    name: str
    expression: sympy.Expr
    by_district: bool
    per: float | None

    @property
    def title(self) -> str:
        """Returns the quantity's name, with what tells it from the plain density."""
        return self.name + f" per {self.per or 0:,.10g}" * bool(self.per) + " by district" * self.by_district

    @property
    def is_density(self) -> bool:
        return self.scales and not (self.by_district or self.per)

    @cached_property
    def scales(self) -> bool:
        """Whether it doubles with the people, as a sum does and a share does not."""
        names = sorted(self._program.inputs)
        trial = np.random.default_rng(0).uniform(1, 2, len(names))
        once, twice = (self._program(dict(zip(names, k * trial, strict=True)))[0] for k in (1, 2))
        return bool(np.isclose(twice, 2 * once))

    @property
    def warnings(self) -> list[str]:
        """Says so if a reader would take a rate of infections for a share of the district's own people."""
        who = people(self.result)
        summed_up = any(name.startswith("new_infections") and name.endswith(SO_FAR) for name in self._counts)
        if not (self.per and summed_up and who.once and not who.settled):
            return []
        past = " + ".join(bare(who.marked, who.groups))
        return [
            f"People move, so {self.name} counts visitors too, and may pass a district's population. "
            f'For the share of its people who are infected or past it, map "{past}".'
        ]

    def label(self, labels: Labels) -> str:
        """Returns the words on its colour bar."""
        if self.is_density:
            return labels.density(self.name)
        since = ", since the last output" * any(name in self.result.incidence for name in self._counts)
        if self.per:
            return f"{self.name} per {self.per:,.10g}{' of the group' * bool(self._group)}{since}"
        return self.name + " in the district" * self.by_district + since

    def at(self, step: int, densities: Mapping[str, Floats] | None = None) -> Floats:
        """Returns its values by site at an output. The `densities` there are read unless they are given."""
        if self.by_district:
            return np.where(self._districts >= 0, self._by_district[self._districts, step], np.nan)
        if densities is None:
            densities = dict(zip(self.result.compartments, site_state(self.result, step).T, strict=True))
        return self._of(densities)

    def over(self, frames: Frames) -> Floats:
        """Returns its (times, sites) values, from frames that hold every compartment."""
        if self.by_district:
            return np.array([self.at(step) for step in frames.steps])
        return self._of(frames.values)

    def sample(self, most: int) -> Frames:
        """Reads it at up to `most` outputs."""
        steps = frame_steps(self.result, most)
        return Frames(
            self.result.times[steps], steps, {self.name: np.array([self.at(int(k)) for k in steps])}
        )

    @property
    def peak(self) -> int:
        """The output at which it is largest over the whole domain."""
        return int(self._of(self._columns(self.result.totals, self.result.incidence)).argmax())

    @cached_property
    def _program(self) -> Program:
        return Program([self.expression])

    @cached_property
    def _counts(self) -> set[str]:
        return set(self._program.inputs).difference(self.result.compartments)

    @cached_property
    def _group(self) -> str | None:
        """The one group that all its names belong to, if any. A rate is then among that group's people."""
        if (groups := groups_of(self.result)) is None:
            return None
        found = {groups.split(name.removesuffix(SO_FAR))[1] for name in self._program.inputs}
        return found.pop() if len(found) == 1 else None

    @cached_property
    def _districts(self) -> np.ndarray:
        assert self.result.mesh is not None
        return district_of_sites(self.result.mesh)

    @cached_property
    def _by_district(self) -> Floats:
        result = self.result
        assert result.mesh is not None
        tables = ((result.regions[r], result.region_incidence.get(r, {})) for r in result.mesh.regions)
        return np.array([self._of(self._columns(*each)) for each in tables])

    def _columns(self, totals: Mapping[str, Floats], counts: Mapping[str, Floats]) -> dict[str, Floats]:
        return {**{name + SO_FAR: count.cumsum() for name, count in counts.items()}, **counts, **totals}

    def _of(self, columns: Mapping[str, Floats]) -> Floats:
        values = np.asarray(self._program(columns)[0])
        if self.per:
            everyone = summed(columns, people(self.result).names_in(self._group))
            values = np.divide(self.per * values, everyone, out=np.zeros(values.shape), where=everyone > 0)
        return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, np.nan)


def shown(result: Result, typed: str, by_district: bool = False, per: float | None = None) -> Shown:
    """Reads what to map, or raises InputError.

    Args:
        result: a run.
        typed: a compartment, a count, or a formula of these and of the model's definitions. A count stands
            for the people since the last output, and with `_so_far` for those since the start. With
            groups, a bare name is their sum.
        by_district: whether to use each district's totals. Counts are known only in that way.
        per: divides by the population of the same place and time, and multiplies by this.
    """
    counts = [name + ending for name in result.incidence for ending in ("", SO_FAR)]
    numbers = result.summary["case"].get("parameters", {}).items()
    constants = {sympy.Symbol(name): parse(value, name) for name, value in numbers if _is_number(value)}
    expression = parse(typed, _FLAG, _definitions(result)).xreplace(constants)
    known, used = [*result.compartments, *counts], names_in(expression)
    for name in sorted(used.difference(known)):
        raise InputError(
            f"{_FLAG}: there is no '{name}'. {suggestion(name, [*named_totals(result), *counts])}"
        )
    if not used:
        raise InputError(f"{_FLAG}: '{typed}' names no compartment or count. {suggestion(typed, known)}")
    found = Shown(result, typed.strip(), expression, by_district or not used <= {*result.compartments}, per)
    _require_sensible(found)
    return found


def _definitions(result: Result) -> dict[str, sympy.Expr]:
    """Returns the model's definitions, and each bare name as the sum over the groups."""
    found = dict(model_of(result).definitions)
    if groups := groups_of(result):
        for name in (*groups.compartments, *groups.formulas):
            found[name] = sympy.Add(*(found.get(each, sympy.Symbol(each)) for each in groups.members(name)))
    return found


def _is_number(entry: object) -> bool:
    try:
        return bool(parse(entry, "").is_number)
    except InputError:
        return False


def _require_sensible(found: Shown) -> None:
    result = found.result
    if found.per is not None and not 0 < found.per < np.inf:
        raise InputError("--per: takes a number of people above 0, such as 100000.")
    if found.per and not found.scales:
        raise InputError(f"--per: {found.name} is no number of people, so it has no rate. Leave --per out.")
    if found.by_district and not (result.mesh and result.mesh.regions):
        raise InputError(
            f"{found.name} cannot be mapped by district, as counts are, since this run has no districts. "
            "Map a compartment, or use a mesh with named regions."
        )
    if found.by_district and not (result.regions and (result.region_incidence or not found._counts)):
        raise InputError("the run's tables by district were removed. Run the case again with --overwrite.")


def usual(result: Result) -> list[Shown]:
    """Returns the rates and the counts that a report offers unasked."""
    group = people(result)
    if result.mesh is None or not (group.known and model_of(result).infected and group.infected):
        return []
    name, infection = group.infection, sympy.Add(*map(sympy.Symbol, group.infected))
    found = [Shown(result, name, infection, False, PER)]
    if len(result.regions) > 1:
        found.append(Shown(result, name, infection, True, None))
        counts = [name for name in bare(tuple(result.incidence), group.groups) if name not in result.totals]
        complete = [name for name in counts if np.isfinite(result.incidence[name]).all()]
        found += [shown(result, name, per=PER) for name in complete[:3] if result.region_incidence]
    return found
