"""The route over a period: the periodic R0, and the verdict on the periodic disease-free state."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_epi.analysis.findings import Survey
from fem_epi.analysis.linear.evolution import TooCostly
from fem_epi.analysis.linear.solving import Singular
from fem_epi.analysis.periodic.delayed import with_delays
from fem_epi.analysis.periodic.grid import Grid, Orbit, first_grid
from fem_epi.analysis.periodic.in_space import SeasonsInSpace
from fem_epi.analysis.periodic.mixed import MixedSeasons
from fem_epi.analysis.periodic.number import Estimate, Levels, Seasons, change
from fem_epi.analysis.periodic.orbit import feels_the_seasons
from fem_epi.analysis.periodic.period import is_seen_to_differ
from fem_epi.analysis.periodic.population import (
    disease_free_orbit,
    growth_of_hosts,
    is_plainly_stable,
    well_mixed_parts,
)
from fem_epi.analysis.problem.problem import BOUNDLESS, Problem
from fem_epi.analysis.problem.stages import without_latent
from fem_epi.analysis.remarks import Remarks, Undefined, Why
from fem_epi.analysis.reproduction.carriers import counted, require_no_delayed_loss
from fem_epi.analysis.reproduction.principal import principal
from fem_epi.analysis.results import Periodic
from fem_epi.errors import InputError, SolverError

_MOST_REFINED = 1500  # infected unknowns of a mesh that is solved again with its edges halved
_MOST_SHARP = 6000  # infected unknowns, above which three digits must do
_MOST_UNKNOWNS = 8_000_000  # infected ones, over all intervals
_ROUNDING = 1e-9  # of R0, and of the growth over a period
_ROUGH = 1e-3  # a relative error of R0 or of the growth rate that is worth a remark
_NO_DELAY = 1e-8  # of the period


class _Population(NamedTuple):
    """A problem in which every carrier counts as infected, its disease-free orbit, and the other columns."""

    problem: Problem
    orbit: Orbit
    hosts: list[int]


def over_seasons(
    problem: Problem, period: float, survey: Survey | None = None, with_R0: bool = True
) -> tuple[Periodic, Orbit | None]:
    """Returns the verdict, and the disease-free orbit that has the largest R0.

    The growth rate is 0 just where R0 is 1. With the `survey` of the frozen rates, the hosts are judged too.
    """
    case, grid = problem.case, first_grid(problem.case, period)
    try:
        parts = well_mixed_parts(problem)
        populations = [_population(each, grid) for each in parts or [problem]]
        found = [(*_estimated(each, grid, with_R0), each) for each in populations]
    except Undefined as missing:
        if missing.remark.why is Why.STEEP:
            return Periodic(period, np.inf, np.inf, verdict="unstable", remarks=(missing.remark,)), None
        return Periodic(period, None, None, doubt=Why.OVER_SEASONS(remark=missing.remark)), None
    except TooCostly:
        return Periodic(period, None, None, doubt=Why.TOO_COSTLY()), None
    except (Singular, SolverError) as error:
        return Periodic(period, None, None, doubt=Why.NO_PERIODIC_R0(error=str(error))), None
    estimate, remarks, main = max(found, key=lambda each: np.nan_to_num(each[0].values[::-1]).tolist())
    (growth, R0), (growth_error, spread) = estimate.values.tolist(), estimate.errors.tolist()
    differs = case.time is not None and bool(case.time.period) and is_seen_to_differ(case, period)
    remarks += (
        *Why.SWITCHES_MISSED().when(not grid.follows),
        *Why.ROUGH_PERIODIC(error=spread).when(spread > _ROUGH * R0),
        *Why.ROUGH_FLOQUET(error=growth_error).when(growth_error > _ROUGH * max(abs(growth), 1 / period)),
        *Why.NOT_REPEATING(period=period).when(differs),
    )
    result = Periodic(period, None if np.isnan(R0) else R0, growth, spread, "marginal", remarks)
    if abs(growth) > growth_error + _ROUNDING / period and not abs(R0 - 1) <= spread:
        result = replace(result, verdict="unstable" if growth > 0 else "stable")
    if survey is None or result.verdict == "unstable":
        return result, main.orbit

    def on_all_sites(times: np.ndarray) -> np.ndarray:
        shares = zip(populations, parts.values() or [np.ones(1)], strict=True)
        return np.sum([each.orbit(times) * share[:, None] for each, share in shares], axis=0)

    return _with_hosts(result, problem, survey, grid, populations, on_all_sites), main.orbit


def _with_hosts(
    result: Periodic,
    problem: Problem,
    survey: Survey,
    grid: Grid,
    populations: list[_Population],
    orbit: Orbit,
) -> Periodic:
    """Adds the verdict on the uninfected. If they leave their orbit, a rare infection on it shows nothing."""
    hosts, free = populations[0].hosts, survey.disease_free
    if not hosts:
        return result
    if free is not None and not feels_the_seasons(problem.case):
        if free.verdict == "stable":
            return result
        judged = survey.hosts()
        verdict, instability, doubt = (
            judged.verdict,
            judged.instability,
            None if judged.judged else judged.doubt,
        )
    elif all(is_plainly_stable(each.problem, grid, each.orbit, hosts) for each in populations):
        return result
    else:
        growth = growth_of_hosts(problem, grid, orbit, hosts)
        verdict, instability, doubt = growth.verdict, None, growth.doubt
    if verdict == "unstable":
        return replace(result, verdict="unstable", instability=instability or "hosts")
    return replace(result, verdict="marginal", doubt=doubt) if doubt else result


def _population(problem: Problem, grid: Grid) -> _Population:
    require_no_delayed_loss(problem.undelayed.remarks)
    orbit, typed = disease_free_orbit(problem, grid), problem.infected
    peaks = orbit(grid.middles).max(axis=0)
    lags = [each.lag(problem.case.parameters.constants) for each in problem.case.couplings]
    if max(lags, default=0) > _NO_DELAY * grid.period:
        problem = problem.with_model(without_latent(problem.case).model)
    else:
        problem = problem.steady
    # A way back into infection may be open for only a part of the period.
    found = (counted(problem.at(t), peaks) for t in grid.middles[:: 1 if len(peaks) == 1 else 4])
    problem, kept, _ = max(found, key=lambda each: len(each[0].infected))
    hosts = [index for index in problem.uninfected if index not in typed]
    return _Population(problem, lambda times: orbit(times) * kept.any(axis=0), hosts)


def _estimated(population: _Population, grid: Grid, with_R0: bool) -> tuple[Estimate, Remarks]:
    problem, orbit, _ = population
    mesh, size = problem.case.mesh, len(problem.start) * len(problem.infected)
    if mesh is None and not problem.has_delays:
        seasons = _checked(lambda grid: MixedSeasons(problem.case, grid, orbit(grid.middles)))
        return Levels(grid.period, 1e-8, with_R0).refined(seasons, grid.halved().halved(), 2**15)[0], ()
    if 2 * len(grid.lengths) * size > _MOST_UNKNOWNS:
        raise TooCostly
    tolerance, most = (1e-5, 256) if size <= _MOST_SHARP else (1e-3, 32)
    levels, grid = Levels(grid.period, tolerance, with_R0), grid.halved() if size <= _MOST_SHARP else grid
    most = min(most, _MOST_UNKNOWNS // size, 8 * len(grid.lengths) if problem.has_delays else most)
    estimate, first = levels.refined(_seasons(population, grid, tolerance), grid, most)
    if mesh is None or mesh.mixed:
        return estimate, ()
    try:
        if size <= _MOST_REFINED:
            finer = _seasons(_population(problem.refined(), grid), grid, tolerance)
            gain = change(first, levels.solved(finer(grid)).values)
            return Estimate(estimate.values + 4 / 3 * gain, estimate.errors + np.abs(gain)), ()
    except (InputError, TooCostly):  # a coefficient may be singular at a new node
        pass
    return estimate, (Why.UNREFINED_PERIODIC(),)


def _seasons(population: _Population, first: Grid, tolerance: float) -> Callable[[Grid], Seasons]:
    problem, orbit, _ = population
    if problem.system.fluxes:
        for t, state in zip(first.middles[::4], orbit(first.middles[::4]), strict=True):
            instant = principal(problem.at(t).steady, state)
            if instant.right is None and 0 < instant.value < np.inf:
                raise Undefined(Why.STRONG_FLOW())
    if problem.has_delays:
        return _checked(with_delays(problem, first, orbit, tolerance))
    return _checked(lambda grid: SeasonsInSpace(problem, grid, orbit(grid.middles), tolerance))


def _checked(seasons: Callable[[Grid], Seasons]) -> Callable[[Grid], Seasons]:
    def checked(grid: Grid) -> Seasons:
        found = seasons(grid)
        if not found.new.max() < BOUNDLESS:
            raise Undefined(Why.STEEP())
        if found.new.min() < -1e-12 * found.new.max():
            raise Undefined(Why.NEGATIVE())
        return found

    return checked
