"""Estimates with their errors and 95% intervals, in the users' units."""

import math
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fitting.curvature import Curvature, has_level
from fem_epi.fitting.noise import POISSON, SIZES
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.profiles import Profile
from fem_epi.fitting.sampling import Draws
from fem_epi.fitting.scoring import Estimate
from fem_epi.fitting.tasks import BasicNumber, stacked

Entry = dict[str, Any]
_R0_DIFFERENCE = 1e-3  # an eigenvalue is less exact than a solve is smooth
_R0_ROUNDING = 1e-5  # an elasticity below this is none
_OPEN = 20.0  # a logarithm's interval that reaches farther has no end


def parameter_entries(
    problem: Problem, best: Estimate, curvature: Curvature, profiles: dict[int, Profile]
) -> dict[str, Entry]:
    unknowns, errors = problem.unknowns, curvature.posterior.errors
    ends = best.point + np.outer([-1, 1], curvature.reach * errors)
    for index, profile in profiles.items():
        ends[:, index] = profile.interval
    is_open = unknowns.logarithmic & (np.abs(ends - best.point) > _OPEN)
    is_open |= (ends <= unknowns.lower) | (ends >= unknowns.upper)
    intervals = np.where(is_open, unknowns.bounds.T, unknowns.values(ends))
    columns = unknowns.values(best.point), errors * unknowns.slopes(best.point), intervals.T
    entries = [_entry(*each) for each in zip(*columns, strict=True)]
    for index, profile in profiles.items():
        values = unknowns.values(np.array(profile.places)[:, None])[:, index]
        entries[index]["profile"] = {"values": values.tolist(), "drops": profile.drops}
    return dict(zip(unknowns.names, entries, strict=True))


def noise_entries(
    problem: Problem, best: Estimate, curvature: Curvature, profiles: dict[str, Profile]
) -> dict[str, Entry]:
    levels, entries = problem.noise.levels(best.means), {}
    for group in (group for group in problem.noise.groups if group.kind != POISSON):
        level, error = levels[group.name], curvature.level_errors.get(group.name, math.inf)
        profile = profiles.get(group.name)
        low, high = profile.interval if profile else (level - Z95 * error, level + Z95 * error)
        no_limit = group.name != "sigma" and high >= math.log(SIZES[1])
        value = math.exp(level) if has_level(group, levels) else math.inf
        interval = [math.exp(low), math.inf if no_limit else math.exp(high)]
        entries[group.name] = _entry(value, value * error, interval)
        if profile:
            entries[group.name]["profile"] = {
                "values": np.exp(profile.places).tolist(),
                "drops": profile.drops,
            }
    return entries


def posterior_entry(problem: Problem, draws: Draws) -> Entry:
    low, middle, high = problem.unknowns.values(draws.quantiles([0.025, 0.5, 0.975])).tolist()
    parameters = {
        name: {"median": median, "interval": interval}
        for name, median, *interval in zip(problem.unknowns.names, middle, low, high, strict=True)
    }
    return {"draws": len(draws.weights), "effective": draws.effective, "parameters": parameters}


def basic_number_entry(problem: Problem, best: Estimate, curvature: Curvature) -> Entry | None:
    """R0 at t = 0, with the delta method's interval on the log scale. None for a model without one."""
    unknowns, task = problem.unknowns, BasicNumber(problem.case)
    (number,) = problem.solves(task, [unknowns.constants(best.point)])
    if isinstance(number, str) or number[0] <= 0:
        return None
    value, acting = float(number[0]), unknowns.acting(before=np.finfo(float).tiny)
    steps = np.where(best.point + _R0_DIFFERENCE <= unknowns.upper, _R0_DIFFERENCE, -_R0_DIFFERENCE)
    batch = [unknowns.constants(point) for point in best.point + np.diag(steps)[acting]]
    if (moved := stacked(problem.solves(task, batch))) is None:
        return _entry(value, math.inf, [0, math.inf])
    gradient = np.zeros(len(steps))
    gradient[acting] = np.log(moved.ravel() / value) / steps[acting]
    error = curvature.posterior.error(np.where(np.abs(gradient) > _R0_ROUNDING, gradient, 0.0))
    reach = curvature.reach * error
    return _entry(value, value * error, value * np.exp([-reach, reach]) if reach < _OPEN else [0, math.inf])


def _entry(value: float, error: float, interval: Floats | list[float]) -> Entry:
    return {"value": float(value), "error": float(error), "interval": list(map(float, interval))}
