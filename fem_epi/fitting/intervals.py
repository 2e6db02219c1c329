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

Entry = dict[str, Any]
OPEN = 20.0  # a logarithm's interval that reaches farther has no end


def parameter_entries(
    problem: Problem, best: Estimate, curvature: Curvature, profiles: dict[int, Profile], drawn: bool
) -> dict[str, Entry]:
    """`drawn` adds the profiles' points."""
    unknowns, errors = problem.unknowns, curvature.posterior.errors
    ends = best.point + np.outer([-1, 1], curvature.reach * errors)
    for index, profile in profiles.items():
        known = [*profile.interval, *([] if profile.reliable else ends[:, index])]
        ends[:, index] = min(known), max(known)
    is_open = unknowns.logarithmic & (np.abs(ends - best.point) > OPEN)
    is_open |= (ends <= unknowns.lower) | (ends >= unknowns.upper)
    intervals = np.where(is_open, unknowns.bounds.T, unknowns.values(ends))
    columns = unknowns.values(best.point), errors * unknowns.slopes(best.point), intervals.T
    entries = [entry(*each) for each in zip(*columns, strict=True)]
    for index, profile in profiles.items() if drawn else ():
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
        entries[group.name] = entry(value, value * error, interval)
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


def entry(value: float, error: float, interval: Floats | list[float]) -> Entry:
    return {"value": float(value), "error": float(error), "interval": list(map(float, interval))}
