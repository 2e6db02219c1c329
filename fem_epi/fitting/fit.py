"""A fit from start to finish: the search, then all that is asked about its uncertainty."""

import math
import numbers
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.backtest import Backtest
from fem_epi.fitting.data import read_data
from fem_epi.fitting.findings import Findings
from fem_epi.fitting.priors import Priors
from fem_epi.fitting.problem import WELL_MIXED_ACCURACY, Problem
from fem_epi.fitting.result import Fit
from fem_epi.fitting.search import Found, improved, search
from fem_epi.fitting.settings import read_settings
from fem_epi.fitting.solves import Solves
from fem_epi.fitting.tasks import Means
from fem_epi.fitting.unknowns import Unknowns
from fem_epi.output.fingerprint import fingerprint
from fem_epi.stepping.batch.workers import Cores, Workers
from fem_epi.stepping.solver import Solver

_STARTS, _FEW_UNKNOWNS = 3, 10
_MOST_OPTIMA = 3
_FINEST_CHECK, _AGREEMENT = (
    1e-4,
    10.0,
)  # the implicit stepper's tolerance in a check, and how many may part us


@dataclass(frozen=True)
class Options:
    profile: bool = False
    sample: bool = False
    backtest: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise InputError(f"seed: must be a whole number, 0 or more, not {self.seed!r}.")

    def random(self, purpose: str) -> np.random.Generator:
        """Each purpose has its own numbers, so that asking for one does not change another."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])


def fit(
    case: Case, *, profile: bool = False, sample: bool = False, backtest: bool = False, seed: int = 0
) -> Fit:
    """Fit a case to the data of its [fit] table, as `fem-epi fit` does, but write nothing.

    Args:
        case: a case with [time] and [fit] tables. The free parameters start at their values in it.
        profile: take every interval from a likelihood profile, and keep the profiles' points.
        sample: also draw from the posterior.
        backtest: refit at earlier times, and score those forecasts against the later rows.
        seed: the seed of the random starts, draws and bands.

    Returns:
        A `Fit`. Read its `converged` and `warnings` first. `parameters` gives each estimate's value, error
        and 95% interval, `case` is the fitted case, and `summary` is what `fem-epi fit --json` prints.

    Raises:
        InputError: the [fit] table or its data are unusable.
        SolverError: the case cannot be solved where the fit starts.
    """
    options, plan = Options(profile, sample, backtest, seed), Plan(case)
    with plan.workers() as workers:
        return plan.carried_out(options, Solves(workers))


class Plan:
    """A case's [fit] table and data, read and checked."""

    def __init__(self, case: Case) -> None:
        self.case, self.settings = case, read_settings(case)
        self.unknowns = Unknowns(case, self.settings)
        self.priors = Priors(self.unknowns, self.settings)
        self.rows, self.notes = read_data(case, self.settings)
        costly = case.mesh is not None and len(self.unknowns) > _FEW_UNKNOWNS
        self.starts = self.settings.starts or (1 if costly else _STARTS)

    def workers(self) -> Workers:
        return Cores()

    def fingerprint(self) -> dict[str, Any]:
        """All on which a solve depends, but the values of the unknowns."""
        time = self.case.require_time()
        return fingerprint(self.case) | {
            "time": [time.end, time.tolerance],
            "initial": str(self.case.document.get("initial")),
            "fit.free": self.unknowns.names,
            "fit.bounds": str(self.unknowns.bounds.tolist()),
            "fit.data": [self.rows.checksum, *(str(each["observed"]) for each in self.settings.data)],
        }

    def carried_out(self, options: Options, solves: Solves) -> Fit:
        everything = self._problem(solves)
        if options.backtest:
            Backtest(everything, self.settings.until)  # refuses too few data now, rather than after the fit
        found = self._search(everything, options)
        if not _stepper_agrees(everything.up_to(self.settings.until), found):
            everything = replace(everything, name="stepper", implicit=True, in_lanes=False)
            found = self._search(everything, options)
        findings = self._with_intervals(everything.up_to(self.settings.until), found, options)
        if options.sample:
            findings.add_draws(options.random("draws"))
        findings.add_bands(self.rows, options.random("bands"))
        if options.backtest:
            backtest = Backtest(everything, self.settings.until)
            findings.add_backtest(backtest, self.starts, options.random("backtest"))
        result = findings.fit(self.case, options.seed)
        result.summary["warnings"] += _stepper_warnings(result)
        return result

    def _problem(self, solves: Solves) -> Problem:
        changes: dict[str, Any] = {"parameters": self.unknowns.parameters}
        if self.case.mesh is None:
            changes["time.tolerance"] = min(self.case.require_time().tolerance, WELL_MIXED_ACCURACY)
        problem = Problem("fit", vary(self.case, changes), self.rows, self.unknowns, self.priors, solves)
        start = self.unknowns.constants(self.unknowns.start)
        in_lanes = problem.up_to(self.settings.until).task.batch.is_explicit(start)
        return replace(problem, in_lanes=in_lanes).up_to(math.inf)

    def _search(self, everything: Problem, options: Options) -> Found:
        everything.solves.stage = "fitting"
        problem = everything.up_to(self.settings.until)
        return search(problem, self.unknowns.start, self.starts, options.random("starts"))

    def _with_intervals(self, problem: Problem, found: Found, options: Options) -> Findings:
        """A profile may cross a low pass to a better optimum, from which all begins again."""
        for _ in range(_MOST_OPTIMA):
            found = replace(found, best=replace(found.best, point=problem.carried_on(found.best.point)))
            findings = Findings(problem, found, self.notes)
            findings.add_intervals(options.profile)
            if not findings.better:
                break
            found = improved(problem, found, findings.better)
        return findings


def _stepper_agrees(problem: Problem, found: Found) -> bool:
    """Whether the stepper of `run` finds the optimum's means. Each series is judged by its largest."""
    time, constants = problem.case.require_time(), problem.unknowns.constants(found.best.point)
    if not problem.task.batch.is_explicit(constants):
        return True
    time = replace(time, tolerance=max(time.tolerance, _FINEST_CHECK))
    stepper = Means("check", replace(problem.case, time=time), problem.rows, implicit=True)
    (means,) = stepper.batch.solve([constants])
    if isinstance(means, str):
        return False
    sizes = np.zeros(len(problem.rows.all_series))
    np.maximum.at(sizes, problem.rows.series, np.abs(means))
    allowed = _AGREEMENT * time.tolerance * sizes[problem.rows.series]
    return bool((np.abs(means - found.best.means) <= allowed).all())


def _stepper_warnings(result: Fit) -> list[str]:
    """What a run of the fitted case warns of, up to the last row of the fit or its forecast."""
    try:
        warnings = (
            Solver(result.case, [result.curves.rows.end.max() or result.case.require_time().end])
            .solve({})
            .warnings
        )
    except (InputError, SolverError) as error:
        warnings = (f"A run of the fitted case fails: {error}",)
    return [warning for warning in warnings if warning not in result.summary["warnings"]]
