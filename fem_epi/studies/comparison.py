"""Scenarios run on the same draws, so that each change has its own paired interval."""

import json
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.outcomes import ALL, PEAK_TIME, Outcome
from fem_epi.errors import InputError, SolverError, located
from fem_epi.fitting.futures import NAME, Futures, read_futures
from fem_epi.fitting.result import Fit
from fem_epi.stepping.batch.workers import Cores
from fem_epi.stepping.outcomes import outcomes_of
from fem_epi.strict_json import plain
from fem_epi.studies import wording
from fem_epi.studies.runs import Runs, Sample, described
from fem_epi.studies.scenarios import BASELINE, Scenario, read_scenarios
from fem_epi.studies.uncertain import Uncertainty, read_ranges, require_sampling
from fem_epi.words import listed

FORMAT = 1  # of compare.json and the folder's tables
LEVELS = (0.025, 0.975)
_DRAWS_WELL_MIXED, _DRAWS_ON_MESH, _BAND_DRAWS, _FEW_DRAWS = 4096, 1000, 1000, 100
_UNUSED = 2e-3  # of a campaign's doses; less is the solver's error


class Estimate(NamedTuple):
    """One outcome of one scenario in one place and group. What is not known is NaN."""

    scenario: str
    region: str
    group: str
    outcome: str
    value: float
    low: float
    high: float
    change: float
    change_low: float
    change_high: float

    @property
    def entry(self) -> dict[str, Any]:
        """The form that it has in the summary."""
        pairs = (self.low, self.high), (self.change_low, self.change_high)
        interval, of_change = (None if np.isnan(pair[0]) else pair for pair in pairs)
        return {
            "value": self.value,
            "interval": interval,
            "change": self.change,
            "change_interval": of_change,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcomes of each scenario, and their changes from the baseline. Get one from `compare`.

    Attributes:
        summary: what `fem-epi compare --json` prints. The properties read it.

    The other attributes may change.
    """

    summary: dict[str, Any]
    case: Case
    samples: dict[str, Sample]
    estimates: list[Estimate]
    drawn: dict[str, Floats]

    def __repr__(self) -> str:
        return f"<Comparison of {self.case.title!r}: {self.summary['headline']}>"

    @property
    def scenarios(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The `value`, `interval`, `change` and `change_interval` of each outcome in each scenario."""
        return self.summary["scenarios"]

    @property
    def warnings(self) -> list[str]:
        """Every warning that `fem-epi compare` prints."""
        return self.summary["warnings"]

    def draws(self, scenario: str, outcome: str) -> Floats:
        """Returns an outcome in each draw, NaN where that failed. All scenarios have the same draws."""
        sample = self.samples[scenario]
        return sample.values[:, 0, sample.gauge.columns.index((outcome, ALL))]


def compare(case: Case | Fit, *, draws: int | None = None, seed: int = 0) -> Comparison:
    """Run a case and its [scenarios] on the same draws, as `fem-epi compare` does, but write nothing.

    Args:
        case: a case, a fit, or the case in a fit's folder. The draws are the fit's, and those of
            [uncertain]. With neither, single runs are compared.
        draws: how many; by default 1,000 on a mesh and about 4,000 well mixed.
        seed: the seed of the draws.

    Returns:
        Each outcome of each scenario with its 95% interval, and the same for its change from the baseline.

    Raises:
        InputError: a table is unusable. Nothing has been solved by then.
        SolverError: a scenario cannot be solved at its own values.
    """
    plan = ComparisonPlan(case, draws, seed)
    with Cores() as workers:
        return plan.carried_out(Runs(workers))


def with_fit(source: Case | Fit) -> tuple[Case, Futures | None, list[str]]:
    """Returns the case, the draws of the fit that it comes from, and warnings about that fit."""
    if isinstance(source, Fit):
        return source.case.as_edited(), source.futures, wording.fit_doubts(source.summary)
    record = source.folder / "fit.json"
    if not record.is_file():
        return source.as_edited(), None, []
    if (futures := read_futures(source.folder)) is None:
        stale = (
            f"This fit's folder has no {NAME}, so its intervals are not used. `fem-epi fit --resume` adds it."
        )
        return source.as_edited(), None, [stale]
    try:
        return source.as_edited(), futures, wording.fit_doubts(json.loads(record.read_bytes()))
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{record}: is damaged. Remove it, and run `fem-epi fit --resume` again.") from None


class ComparisonPlan:
    """A case's scenarios, outcomes and draws, read and checked."""

    def __init__(self, source: Case | Fit, draws: int | None, seed: int) -> None:
        require_sampling(draws, seed, 2)
        self.case, futures, doubts = with_fit(source)
        self.case.require_time()
        self._seed, scenarios = int(seed), read_scenarios(self.case)
        self._uncertainty = uncertainty = Uncertainty(self.case, read_ranges(self.case), futures)
        if len(scenarios) == 1 and not uncertainty.constants:
            raise InputError(
                "scenarios: missing, so there is nothing to compare. Add one, as in [scenarios.closure] with "
                "parameters.beta = 0.2 under it."
            )
        self.warnings = [*self.case.warnings, *doubts, *uncertainty.warnings]
        self.warnings += [
            f"uncertain.{each.name}: leaves out the case's own {each.value:g}, at which each value is given."
            for each in uncertainty.ranges
            if not each.low <= each.value <= each.high
        ]
        self._draws = self._drawn(draws)
        doses = dict.fromkeys(each.count for scenario in scenarios for each in scenario.case.campaigns)
        self._prepared = {each.name: self._prepare(each, list(doses)) for each in scenarios}

    def _drawn(self, wanted: int | None) -> Floats:
        if not self._uncertainty.constants:
            self.warnings += ["--draws has no effect: the case has no [uncertain], and is no fit."] * bool(
                wanted
            )
            return np.zeros((0, 0))
        usual = _DRAWS_ON_MESH if self.case.mesh else _DRAWS_WELL_MIXED
        draws = self._uncertainty.draws(int(wanted or usual), self._seed)
        if wanted and len(draws) < wanted:
            self.warnings.append(f"The fit has only {len(draws):,} draws, and all are used.")
        if len(draws) < _FEW_DRAWS:
            self.warnings.append(f"With only {len(draws)} draws, the 95% intervals are rough and too narrow.")
        return draws

    def _prepare(self, scenario: Scenario, doses: list[str]) -> tuple[Case, list[int], list[Outcome]]:
        """A scenario without another's campaign gives none of its doses."""
        key = f"scenarios.{scenario.name}"
        with located(key) if scenario.changes else nullcontext():
            case, columns, fixed = self._uncertainty.prepared(scenario.case)
            outcomes = list(outcomes_of(case))
        none = dict.fromkeys([ALL, *(case.groups.names if case.groups else ())], sympy.S.Zero)
        outcomes += [Outcome(name, "sum", none) for name in doses if all(o.name != name for o in outcomes)]
        self.warnings += scenario.warnings
        if fixed:
            self.warnings.append(
                f"{key}: sets {listed(fixed, last=' and ')}, so it is not drawn there. To scale the draws "
                "instead, multiply it by a new parameter and set that."
            )
        return case, columns, outcomes

    def fingerprint(self) -> dict[str, Any]:
        """All on which a solve depends, but the values of the draws."""
        base = described(self._prepared[BASELINE][0]) | {"uncertain": self._uncertainty.constants}
        own = {name: [described(case), columns] for name, (case, columns, _) in self._prepared.items()}
        return plain(base | {f"scenarios.{name}": own[name] for name in own if name != BASELINE})

    def carried_out(self, runs: Runs) -> Comparison:
        samples, constants = dict[str, Sample](), self._uncertainty.constants
        for name, (case, _, outcomes) in self._prepared.items():
            runs.progress(f"{name}, at its own values", len(samples), len(self._prepared))
            try:
                samples[name] = Sample(case, outcomes, by_region=True)
            except (SolverError, InputError) as error:
                raise type(error)(f"scenario {name}: {error}") from None
        for name, (_, columns, _) in self._prepared.items() if len(self._draws) else ():
            names = [constants[at] for at in columns]
            samples[name].draw(runs, name, names, self._draws[:, columns], _BAND_DRAWS)
        estimates = [each for name in samples for each in _estimates(name, samples[name], samples[BASELINE])]
        drawn = {label: self._draws[:, at] for at, label in enumerate(self._uncertainty.labels) if label}
        return Comparison(self._summary(samples, estimates), self.case, samples, estimates, drawn)

    def _summary(self, samples: dict[str, Sample], estimates: list[Estimate]) -> dict[str, Any]:
        tables: dict[str, Any] = {"scenarios": {}, "regions": {}, "groups": {}}
        for each in (each for each in estimates if not (each.region and each.group)):
            table = tables["regions" if each.region else "groups" if each.group else "scenarios"]
            table = table.setdefault(each.scenario, {})
            table = table.setdefault(part, {}) if (part := each.region or each.group) else table
            table[each.outcome] = each.entry
        tables, uncertainty = plain(tables), self._uncertainty
        sources = ["fit"] * bool(uncertainty.futures) + ["uncertain"] * bool(uncertainty.ranges)
        return {
            "format": FORMAT,
            "headline": wording.comparison_headline(tables["scenarios"]),
            "draws": len(self._draws),
            "drawn_from": sources,
            "seed": self._seed,
            "failed": {name: sample.failed for name, sample in samples.items()},
            "compartments": [
                *(groups.compartments if (groups := self.case.groups) else ()),
                *self.case.compartments,
            ],
            **tables,
            "warnings": [*self.warnings, *_doubts(samples)],
        }


def interval(draws: Floats) -> Floats:
    """Returns the central 95% along the first axis, of the draws that did not fail; NaN if there are none."""
    good = draws[~np.isnan(draws.reshape(len(draws), -1)[:, 0])] if len(draws) else draws
    return np.quantile(good, LEVELS, axis=0) if len(good) else np.full((2, *draws.shape[1:]), np.nan)


def _estimates(name: str, sample: Sample, base: Sample) -> Iterator[Estimate]:
    gauge, places = sample.gauge, {place: at for at, place in enumerate(base.gauge.places)}
    here = [at for at, place in enumerate(gauge.places) if place in places]
    there = [places[gauge.places[at]] for at in here]
    for at, (outcome, group) in enumerate(gauge.columns):
        own, draws, numbers = (
            sample.own.values[:, at],
            sample.values[..., at],
            np.full((6, len(gauge.places)), np.nan),
        )
        numbers[0], numbers[1:3] = own, interval(draws)
        if (outcome, group) in base.gauge.columns:
            other = base.gauge.columns.index((outcome, group))
            numbers[3, here] = own[here] - base.own.values[there, other]
            numbers[4:, here] = interval(draws[:, here] - base.values[:, there, other])
        for place, row in zip(gauge.places, numbers.T.tolist(), strict=True):
            yield Estimate(name, place, group, outcome, *row)


def _doubts(samples: dict[str, Sample]) -> Iterator[str]:
    base, rising = samples[BASELINE], []
    for name, sample in samples.items():
        totals, end = sample.gauge.totals(sample.own.values), sample.case.require_time().end
        yield from (f"{name}: {warning}" for warning in sample.warnings)
        if sample is not base and _is_same(sample, base):
            yield f"scenarios.{name}: changes nothing, within the solver's tolerance."
        for campaign in sample.case.campaigns:
            offered = campaign.offered(sample.case.parameters, end) or 0.0
            if (unused := offered - totals[campaign.count]) > _UNUSED * offered > 0:
                yield f"{name}: {wording.unused_doses(campaign.name, unused, offered)}"
        rising += [name] * (totals[PEAK_TIME] == end)
    if rising:
        yield f"The infection still rises at the end, so `peak` is only its last value: {listed(rising)}."


def _is_same(first: Sample, second: Sample) -> bool:
    """Whether the outcomes differ by no more than the solver's error. A peak's time is left out."""
    if (first.gauge.columns, first.gauge.places) != (second.gauge.columns, second.gauge.places):
        return False
    kept = [name != PEAK_TIME for name, _ in first.gauge.columns]
    own, other = (
        np.concatenate([each.own.values[None], each.values[:16]])[..., kept] for each in (first, second)
    )
    return np.allclose(own, other, 2 * first.case.require_time().tolerance, 0, equal_nan=True)
