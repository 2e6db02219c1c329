"""The population without infection that a periodic R0 refers to, and its own stability."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.equilibria.disease_free import disease_free_state, imports_infection
from fem_epi.analysis.findings import Growth
from fem_epi.analysis.linear.evolution import Evolution, TooCostly, longest_step
from fem_epi.analysis.periodic.grid import Grid, Orbit
from fem_epi.analysis.periodic.orbit import at_rest, feels_the_seasons, find_orbit, has_memory
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.opening import Opened, opened
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.totals import without_others
from fem_epi.analysis.problem.waiting import delayed, inlined
from fem_epi.analysis.remarks import Undefined, Why
from fem_epi.analysis.uniform.routing import is_uniform
from fem_epi.arrays import Floats
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.model.expressions import names_in

Moments = list[tuple[Problem, Floats]]  # the problem and its state at the middle of each interval


def well_mixed_parts(problem: Problem) -> dict[Problem, Floats]:
    """Returns a one-site problem for each population, with a mask of its sites.

    There are none unless the infection grows fastest when it is evenly spread.
    """
    case = problem.case
    if case.sites is None:
        return {problem: np.ones(1)}
    if any(not isinstance(term, Diffusion) for term in case.terms) or not is_uniform(problem):
        return {}
    mass, pieces = problem.mass, case.sites.pieces
    means = np.column_stack([np.bincount(pieces, mass * u) / np.bincount(pieces, mass) for u in case.start.T])
    starts, which = np.unique(means, axis=0, return_inverse=True)
    return {problem.one_site(u): 1.0 * (which.ravel()[pieces] == i) for i, u in enumerate(starts)}


def disease_free_orbit(problem: Problem, grid: Grid) -> Orbit:
    """Returns the periodic state that the population reaches without infection.

    Raises `Undefined` if none.
    """
    case = problem.case
    if not feels_the_seasons(case):
        steady = problem.at(grid.middles[0]).steady
        if (state := disease_free_state(steady)) is None or imports_infection(steady, state):
            imports = imports_infection(
                steady, steady.start * ~steady.kinetics.infected if state is None else state
            )
            raise Undefined(Why.IMPORTS() if imports else Why.NO_REST())
        if steady.kinetics.jumps(steady.mean(state)):
            raise Undefined(Why.JUMP())
        return at_rest(state)
    laws = problem.reaction_laws
    start = without_infection(case.model, case.start, laws)
    if not case.start.any():  # it still has the population that its births sustain
        start[:, np.isin(case.compartments, case.model.infected, invert=True) & ~laws.any(axis=0)] = 1.0
    if (orbit := find_orbit(case if has_memory(case) else inlined(case), start, grid)) is None:
        raise Undefined(Why.NO_ORBIT())
    if orbit(grid.middles)[..., problem.infected].any():
        raise Undefined(Why.IMPORTS())
    return orbit


def moments(problem: Problem, grid: Grid, orbit: Orbit) -> tuple[Opened, Moments]:
    """Returns the problem cut open at its delays, and that with its state in each interval of the grid."""
    states = orbit(grid.middles)
    whole = opened(problem, max(problem.pace(states[0]), 1 / grid.period))
    values = np.array([whole.extended(problem.at(t), u) for t, u in zip(grid.middles, states, strict=True)])
    for column in np.flatnonzero(whole.lags):  # a delayed value is the one that was passed on a delay ago
        if np.ptp(values[..., column], axis=0).any():
            if names_in(whole.problem.case.model.reactions[column]) & {
                each.name for each in delayed(problem.case)
            }:
                raise Undefined(Why.NESTED_DELAYS())
            order = np.argsort(times := (grid.middles - whole.lags[column]) % grid.period)
            for index, state in zip(order, orbit(times[order]), strict=True):
                values[index, :, column] = whole.extended(problem.at(times[index]), state)[:, column]
    return whole, [(whole.problem.at(t), u) for t, u in zip(grid.middles, values, strict=True)]


def is_plainly_stable(problem: Problem, grid: Grid, orbit: Orbit, hosts: list[int]) -> bool:
    """Tells whether the uninfected only help each other, within each set of them that feed each other.

    Their fastest disturbance is then of one sign, and would have grown in the run that found the orbit. A set
    that was absent from that run must also lose people in total.
    """
    case, names = problem.case, [problem.case.compartments[index] for index in hosts]
    rates = [rate.xreplace(without_others(case, hosts)) for rate in case.sources]
    own = (term for term in case.terms if term.compartment in names)
    if names_in(*rates) & {each.name for each in case.couplings} or not all(
        term.plain
        or isinstance(term, Diffusion | Fixed)
        or (term.carries and term.symbol(case.compartments) is None)
        for term in own
    ):
        return False
    states = orbit(grid.middles)
    slopes = [problem.at(t).slopes(case.sources, u) for t, u in zip(grid.middles, states, strict=True)]
    blocks = np.concatenate(slopes)[:, hosts][:, :, hosts]
    count, labels = connected_components(blocks.any(axis=0), connection="strong")
    for group in (labels == label for label in range(count)):
        block = blocks[:, group][:, :, group]
        gains = (block.sum(axis=1) > 1e-12 * np.abs(block).sum(axis=1)).any()
        if (block * ~np.eye(group.sum(), dtype=bool) < 0).any() or (
            gains and not states[..., hosts][..., group].any()
        ):
            return False
    return True


def growth_of_hosts(problem: Problem, grid: Grid, orbit: Orbit, hosts: list[int]) -> Growth:
    """Returns the largest Floquet exponent of the uninfected compartments, from two grids of the period."""
    found, step = [], None
    for refinement in (1, 2):
        whole, states = moments(problem, grid := grid.halved(), orbit)
        operators = [each.jacobian(state, whole.with_delayed(hosts)) for each, state in states]
        lags = whole.lags[operators[0].layout.columns]
        step = step or longest_step(operators, lags)
        counts = np.ceil(grid.lengths * refinement / step).astype(int)
        try:
            found.append(Evolution(operators, lags, grid.lengths, counts).multipliers(1e-4, neutral=True)[:1])
        except TooCostly:
            return Growth(doubt=Why.TOO_COSTLY())
    if not all(found):
        return Growth()
    (coarse,), (fine,) = found
    growth = Growth(fine.log / grid.period, (abs(fine.log - coarse.log) + fine.residual) / grid.period)
    return growth if growth.verdict != "marginal" else replace(growth, doubt=Why.HOSTS_UNDECIDED())
