"""An optimisation from start to finish: the search, then fresh runs of what it found."""

import math
import numbers
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.domain.fields import from_sites, with_fields
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.stepping.batch.workers import Cores
from fem_epi.stepping.outcomes import Gauge, Reading, outcomes_of, resolved
from fem_epi.strict_json import plain
from fem_epi.studies.control.adjoint import Adjoint
from fem_epi.studies.control.differences import Differences, require_few
from fem_epi.studies.control.dynamics import without_adjoint
from fem_epi.studies.control.problem import FINAL, RUNNING, Problem
from fem_epi.studies.control.search import Found, Search, Unreachable
from fem_epi.studies.control.sharing import shared_evenly
from fem_epi.studies.runs import Runs, described
from fem_epi.studies.uncertain import require_sampling
from fem_epi.studies.wording import number
from fem_epi.words import listed

FORMAT = 1  # of optimum.json and the folder's tables
OPTIMUM, BEFORE, SHARED = "optimum", "before", "by_population"
_STARTS, _FEW_SITES, _FEW_DIFFERENCES, _MOST_STARTS = 3, 2000, 12, 100
_WELL_MIXED_TOLERANCE, _SMALL_TOLERANCE = 1e-8, 1e-6
_AGREEMENT = 1e-3  # of a fresh run with the search, and with the limits


class Run(NamedTuple):
    """A schedule, solved by the stepper of `run`. `totals` holds each outcome, the cost's parts included."""

    case: Case
    gauge: Gauge
    reading: Reading
    totals: dict[str, float]
    warnings: tuple[str, ...]

    @property
    def cost(self) -> float:
        return self.totals[RUNNING] + self.totals[FINAL]

    def used(self, limit: str) -> float:
        return self.totals[f"control.limits.{limit}"]


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best schedule that the search found, with its cost. Get one from `optimise`.

    Attributes:
        case: the case with that schedule, ready for `simulate`. Its scenarios, for `compare`, are "before"
            and, under a budget, "by_population".
        summary: what `fem-epi optimise --json` prints. The properties read it.

    The other attributes may change.
    """

    case: Case
    summary: dict[str, Any]
    problem: Problem
    values: Floats
    runs: dict[str, Run]
    adjoint: Floats | None  # (intervals, sites, compartments)

    def __repr__(self) -> str:
        return f"<Optimum of {self.case.title!r}: {self.summary['headline']}>"

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum within the limits, and a fresh run confirms it."""
        return bool(self.summary["converged"])

    @property
    def cost(self) -> float:
        """The cost in a fresh run of `case`."""
        return float(self.summary["cost"])

    @property
    def limits(self) -> dict[str, dict[str, float]]:
        """Each limit's `used` amount, and its `price`: the cost's fall if the limit were one higher."""
        return self.summary["limits"]

    @property
    def times(self) -> Floats:
        """The times from which each value of the schedule holds."""
        return self.problem.edges[:-1]

    @property
    def schedule(self) -> dict[str, Floats]:
        """The values of each control, such as v or v_old, as an array of times by places."""
        sites, by_node = self.case.sites, self.problem.places.kind == "node"
        rows = [sites.on_nodes(own.T).T if sites and by_node else own for own in self.values]
        return dict(zip(self.problem.names, rows, strict=True))

    @property
    def warnings(self) -> list[str]:
        """Every warning that `fem-epi optimise` prints."""
        return self.summary["warnings"]


def optimise(case: Case, *, starts: int | None = None, seed: int = 0) -> Optimum:
    """Find the schedule that costs least, as `fem-epi optimise` does, but write nothing.

    Args:
        case: a case with [time] and [control] tables.
        starts: from how many schedules to search; by default 3, and 1 where a solve is costly.
        seed: the seed of the starts after the second.

    Returns:
        The schedule, its cost and each limit's price. Read `converged` and `warnings` first.

    Raises:
        InputError: the [control] table is unusable, or no schedule was found that meets its limits.
        SolverError: the case cannot be solved.
    """
    plan = ControlPlan(case, starts, seed)
    with Cores() as workers:
        return plan.carried_out(Runs(workers))


def optimize(case: Case, *, starts: int | None = None, seed: int = 0) -> Optimum:
    """Find the schedule that costs least. This is another spelling of `optimise`, which describes it."""
    return optimise(case, starts=starts, seed=seed)


class ControlPlan:
    """A case's [control] table and outcomes, read and checked."""

    def __init__(self, case: Case, starts: int | None, seed: int) -> None:
        require_sampling(None, seed, 0)
        if starts is not None and not (isinstance(starts, numbers.Integral) and 1 <= starts <= _MOST_STARTS):
            raise InputError(f"starts: must be a whole number from 1 to {_MOST_STARTS}, not {starts!r}.")
        self.problem = problem = Problem(case.as_edited())
        outcomes_of(problem.case)
        self._lacking, self._seed = without_adjoint(problem), int(seed)
        if self._lacking:
            require_few(problem, self._lacking)
        costly = len(case.start) > _FEW_SITES or (
            self._lacking and math.prod(problem.shape) > _FEW_DIFFERENCES
        )
        self._starts = int(starts or (1 if costly else _STARTS))
        for limit, start in zip(
            [each for each in problem.limits if not each.is_count], problem.cap_starts, strict=True
        ):
            if start > limit.most * (1 + 1e-9) and not (self._lacking or "").startswith(
                "a control in initial"
            ):
                raise InputError(
                    f"control.limits.{limit.name}: cannot be met, since the run starts with {start:.6g}. "
                    "Give at least that."
                )

    def fingerprint(self) -> dict[str, Any]:
        """All on which a search depends, but where it starts."""
        case = self.problem.original
        return plain(
            described(case) | {f"control.{key}": str(v) for key, v in case.document["control"].items()}
        )

    def carried_out(self, runs: Runs) -> Optimum:
        problem = self.problem
        runs.progress("the case as it is", 0, 1)
        fresh = {BEFORE: self._run(vary(problem.before, self._tolerance))}
        search = Search(Differences(problem, runs.workers) if self._lacking else Adjoint(problem), runs)
        try:
            found, elsewhere = search.best(self._starts, np.random.default_rng(self._seed))
        except Unreachable as nearest:
            raise InputError(self._unreachable(self._run(self.scheduled(nearest.values)))) from None
        runs.progress("checking the optimum", 0, 1)
        scenarios = {BEFORE: {"parameters": _entries_of(problem.original, problem.free)}}
        if (even := shared_evenly(search.solver, search.budgets)) is not None:
            others = _entries_of(problem.before, problem.free.keys() - problem.spending)
            scenarios[SHARED] = {"parameters": problem.entries(even, lambda row, _: float(row[0])) | others}
            fresh[SHARED] = self._run(
                problem.with_entries(scenarios[SHARED]["parameters"], **self._tolerance)
            )
        case = self.scheduled(found.values, scenarios)
        fresh = {OPTIMUM: self._run(case)} | fresh
        summary = self._summary(search, found, elsewhere, fresh)
        return Optimum(case, summary, problem, found.values, fresh, _adjoint(search, found))

    @property
    def _tolerance(self) -> dict[str, float]:
        """Returns the tolerance to store, so that a run of the optimal case gives the reported cost."""
        case = self.problem.original
        most = _SMALL_TOLERANCE if case.mesh else _WELL_MIXED_TOLERANCE
        own = case.require_time().tolerance
        return {"time.tolerance": min(own, most) if len(case.start) <= _FEW_SITES else own}

    def scheduled(self, values: Floats, scenarios: dict[str, Any] | None = None) -> Case:
        """Returns the case with this schedule. By node, the mesh holds it in a field for each interval."""
        problem, fields = self.problem, dict[str, Floats]()

        def entry(row: Floats, name: str) -> Any:
            fields[name] = row
            return problem.places.entry(row, name)

        entries, mesh = problem.entries(values, entry), problem.original.mesh
        if mesh is not None and problem.places.kind == "node":
            mesh = with_fields(mesh, from_sites(mesh, fields))
        own = problem.original.document.get("scenarios", {})
        added = {"scenarios": {**own, **scenarios}} if scenarios and isinstance(own, dict) else {}
        if isinstance(ranges := problem.original.document.get("uncertain"), dict):
            chosen = _entries_of(problem.original, problem.free, "uncertain")  # and so no longer uncertain
            added["uncertain"] = {name: entry for name, entry in ranges.items() if name not in chosen}
        return problem.with_entries(entries, mesh=mesh, **self._tolerance, **added)

    def _run(self, case: Case) -> Run:
        gauge, solution = resolved(case, [*outcomes_of(case), *self.problem.outcomes(case)])
        reading = gauge.read(gauge(solution))
        return Run(case, gauge, reading, gauge.totals(reading.values), solution.warnings)

    def _unreachable(self, nearest: Run) -> str:
        limits = self.problem.limits
        used = listed(
            (f"{each.name} = {nearest.used(each.name):.5g} (at most {each.most:g})" for each in limits),
            last=" and ",
        )
        return (
            f"control.limits: cannot be met, as far as the search can tell. The nearest schedule has {used}. "
            "Raise a limit, or widen control.free."
        )

    def _summary(
        self, search: Search, found: Found, elsewhere: list[float], fresh: dict[str, Run]
    ) -> dict[str, Any]:
        problem, best = self.problem, fresh[OPTIMUM]
        faults = list(self._faults(search, found, fresh))
        limits = {
            each.name: {"limit": each.most, "used": best.used(each.name), "price": price}
            for each, price in zip(problem.limits, search.prices(found).tolist(), strict=True)
        }
        summary = {
            "converged": not faults,
            "cost": best.cost,
            "cost_before": fresh[BEFORE].cost,
            "cost_by_population": fresh[SHARED].cost if SHARED in fresh else None,
            "limits": limits,
            "elsewhere": elsewhere,
            "outcomes": {
                name: {key: value for key, value in run.totals.items() if "." not in key}
                for name, run in fresh.items()
            },
            "values": found.values.size,
            "gradients": search.solver.method,
            "starts": self._starts,
            "iterations": search.iterations,
            "seed": self._seed,
            "warnings": [*faults, *problem.original.warnings, *self._remarks(fresh), *best.warnings],
        }
        return plain({"format": FORMAT, "headline": _headline(summary), **summary})

    def _faults(self, search: Search, found: Found, fresh: dict[str, Run]) -> Iterator[str]:
        """The reasons not to call it an optimum."""
        best, limits = fresh[OPTIMUM], self.problem.limits
        allowed = max(_AGREEMENT, 5 * best.case.require_time().tolerance)
        scale = max(abs(best.cost), 1e-3 * max(abs(run.cost) for run in fresh.values()))

        def broken(run: Run, by: float) -> list[str]:
            return [e.name for e in limits if run.used(e.name) - e.most > by * (abs(e.most) or 1e-3)]

        if not found.converged:
            yield (
                "The search stalled before an optimum. A cost or a model with corners, as from min, abs or "
                "where, can cause that: smooth them, or narrow control.free."
            )
        if not search.resolved or abs(best.cost - found.cost) > 3 * allowed * scale:
            yield f"The search's own steps gave a cost of {found.cost:.6g}, and a fresh run {best.cost:.6g}."
        if names := broken(best, allowed):
            yield f"The schedule exceeds the limit on {listed(names, last=' and ')}."
        for name, run in fresh.items():
            if (
                name == SHARED
                and run.cost < best.cost - 3 * allowed * scale
                and not broken(run, allowed / 10)
            ):
                yield "Sharing by population costs less than what the search found. Try more --starts."

    def _remarks(self, fresh: dict[str, Run]) -> Iterator[str]:
        case = self.problem.case
        if not self.problem.costs_alike:
            yield (
                "The cost before is added up over the groups, whose values differ, and the optimum's is not, "
                'so the two cannot be compared. Add "group" to control.by, or give all groups one value.'
            )
        for limit in (each for each in self.problem.limits if each.is_count and each.most == 0):
            yield f"control.limits.{limit.name}: is 0, so its price is only an upper bound. Try a small one."
        for name in (name for name in (BEFORE, SHARED) if name in fresh):
            if isinstance(own := case.document.get("scenarios"), dict) and name in own:
                yield f"scenarios.{name}: is replaced in the optimal case, which needs that name."
        read = set(case.parameters.needed_by(names_in(*case.expressions)))
        pairs = zip(self.problem.controls, self.problem.names, strict=True)
        acting = {name for (name, _), full in pairs if full in read}
        if not self._lacking and (idle := [name for name in self.problem.free if name not in acting]):
            yield f"control.free: {listed(idle)} changes nothing in the model. Use it in a flow."


def _entries_of(case: Case, names: Collection[str], table: str = "parameters") -> dict[str, Any]:
    """Returns what a table of the case holds for these parameters, single groups' own entries included."""
    bare = case.groups.split if case.groups else lambda name: (name, None)
    return {name: entry for name, entry in case.document[table].items() if bare(name)[0] in names}


def _adjoint(search: Search, found: Found) -> Floats | None:
    """What one more person in each compartment adds to the cost, at the start of each interval."""
    if not isinstance(search.solver, Adjoint) or (solved := search.solver.solve(found.values)) is None:
        return None
    adjoint = np.empty((search.problem.shape[1], *search.problem.case.start.shape))
    solved.gradient(search.seeds(found), adjoint.__setitem__)
    return adjoint


def _headline(summary: dict[str, Any]) -> str:
    costs = f"{number(summary['cost'], 4)}, against {number(summary['cost_before'], 4)} before"
    if summary["cost_by_population"] is not None:
        costs += f" and {number(summary['cost_by_population'], 4)} if shared by population"
    if not summary["converged"]:
        return f"The search did not converge, so this is no optimum. It stopped at a cost of {costs}."
    if others := summary["elsewhere"]:
        ends = listed(dict.fromkeys(number(cost) for cost in others), 3, " and ")
        return f"Other starts ended elsewhere (at {ends}), so this may not be the best. It costs {costs}."
    return f"The best schedule costs {costs}."
