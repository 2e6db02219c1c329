"""The periodic state that the population reaches with no infection in it."""

from dataclasses import replace

import numpy as np
import sympy
from scipy.interpolate import PchipInterpolator

from fem_epi.analysis.linear.operators import Layout, Operator, block_diagonal
from fem_epi.analysis.linear.solving import Singular, solver
from fem_epi.analysis.periodic.grid import Grid, Orbit
from fem_epi.analysis.problem.totals import without_others
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import TimeSettings
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.stepping.integrator import Integrator, Snapshot

_TOLERANCE = {False: 1e-9, True: 1e-7}  # of a period's run, well mixed and on a mesh
_CLOSED = 100  # tolerances, within which the orbit must be known
_ROUGHEST, _AHEAD = 1e-4, 1e-3  # the first runs' tolerance; then its share of how far the orbit still is
_MOST_PERIODS = 80
_FINELY_SAMPLED = 5000  # sites
_LONGEST_LEAP = 1e6  # periods
_NEGLIGIBLE = 1e-3  # of the largest density: a compartment below it no longer sets its own scale


def feels_the_seasons(case: Case) -> bool:
    """Tells whether the uninfected have rates that vary in time when there is no infection."""
    absent = _without_infected(case)
    read = [*case.sources, *(part for each in case.couplings for part in each.inputs)]
    for term in case.terms:
        if term.balance or term.compartment not in case.model.infected:
            read += term.expressions
    return bool(names_in(*(part.xreplace(absent) for part in read)) & case.parameters.temporal)


def has_memory(case: Case) -> bool:
    """Tells whether a delay acts when there is no infection."""
    gone = _without_infected(case)
    return any(
        each.lag(case.parameters.constants) and sympy.Symbol(each.name) not in gone for each in case.couplings
    )


def _without_infected(case: Case) -> dict[sympy.Symbol, sympy.Expr]:
    return without_others(
        case, [i for i, name in enumerate(case.compartments) if name not in case.model.infected]
    )


def at_rest(state: Floats) -> Orbit:
    return lambda times: np.broadcast_to(state, (len(times), *state.shape))


def find_orbit(case: Case, start: Floats, grid: Grid) -> Orbit | None:
    """Returns the periodic state reached from `start`; None if it does not close. Imports stay in it."""
    if has_memory(case):
        return _by_one_run(case, start, grid)
    sharpest, tolerance = _TOLERANCE[case.mesh is not None], _ROUGHEST
    system, state, trust, last = System(case), start, 1.0, np.inf
    for _ in range(_MOST_PERIODS):
        timed = replace(
            case, time=TimeSettings(grid.period, grid.period, tolerance, "", None, None), counts={}
        )
        state = system.imposed(0.0, state)
        *states, end = _run(timed, state, np.append(grid.middles, grid.period))
        if end[:, case.model.infected_indices].any():
            break
        scale = np.max(states, axis=(0, 1)) + _NEGLIGIBLE * max(np.max(states), start.max()) + 1e-290
        change = system.imposed(0.0, end) - state
        leap = _leap(system, grid, states, change)
        size, left = (float(np.abs(each / scale).max()) for each in (change, change + leap))
        state = _not_negative(end, trust * leap, tolerance * scale)
        if tolerance == sharpest and (left < _CLOSED * tolerance or last <= size < tolerance):
            break
        trust, last = trust / 2 if size > last + tolerance else min(2 * trust, 1.0), size
        tolerance = float(np.clip(_AHEAD * left, sharpest, tolerance))
    else:
        return None
    return lambda times: _run(timed, state, times)


def _by_one_run(case: Case, start: Floats, grid: Grid) -> Orbit | None:
    """Runs until the state repeats, and interpolates the last period. A delay forbids fresh starts.

    The last is interpolated.
    """
    for _ in range(4 if len(start) < _FINELY_SAMPLED else 1):
        grid = grid.halved()
    tolerance, end, last = _TOLERANCE[True], _MOST_PERIODS * grid.period, None
    timed = replace(case, time=TimeSettings(end, end, tolerance, "", None, None), counts={}, start=start)
    times = (grid.period * np.arange(_MOST_PERIODS)[:, None] + grid.ends[1:]).ravel()
    with Integrator(timed, Snapshot(0.0, start)) as integrator:
        run = integrator.snapshots(np.minimum(times, end).tolist())
        for _ in range(_MOST_PERIODS):
            states = np.array([next(run).state for _ in grid.lengths])
            if last is not None and np.abs(states - last).max() <= _CLOSED * tolerance * states.max():
                return PchipInterpolator(grid.ends, np.concatenate([last[-1:], states]))
            last = states
    return None


def _run(case: Case, state: Floats, times: Floats) -> Floats:
    with Integrator(replace(case, start=state), Snapshot(0.0, state)) as integrator:
        return np.array([snapshot.state for snapshot in integrator.snapshots(times.tolist())])


def _leap(system: System, grid: Grid, states: list[Floats], change: Floats) -> Floats:
    """Returns the change that all later periods will add, as the mean Jacobian J predicts it.

    With a = -J·period it is change/(exp(a) - 1), taken as change/(a·(1 + a/2)). Demography can be so slow
    that running period after period would take thousands.
    """
    case, period = system.case, grid.period
    moments = zip(grid.lengths, grid.middles, states, strict=True)
    blocks = np.sum([length * system.blocks("source_derivatives", t, u) for length, t, u in moments], axis=0)
    free = np.isin(case.compartments, case.model.infected, invert=True)
    growth = np.linalg.eigvals(blocks[:, free][:, :, free]).real.max(initial=0)
    nodes, columns = np.divmod(np.arange(change.size), change.shape[1])
    layout = Layout(nodes, columns, system.mass[nodes], case.mesh.dimension if case.mesh else 1)
    movement = period * system.transport_jacobian(grid.middles[0], states[0])
    moving = free[columns] & (True if system.fixed is None else ~system.fixed.ravel())
    mean = Operator(layout, block_diagonal(blocks), movement, None, 1.0).restricted(np.flatnonzero(moving))
    leap = mean.layout.gathered(change)
    try:  # a leap over more than the time in which something grows would land on an unstable state
        for shift in (max(2 * growth, 1 / _LONGEST_LEAP), 2 + 2 * growth):
            leap = solver(mean.diagonal_operator(shift) - mean, "rough")(leap)
    except Singular:
        return np.zeros_like(change)
    return mean.layout.spread(2 * leap, change.shape)


def _not_negative(state: Floats, leap: Floats, slack: Floats) -> Floats:
    """Adds the leap, shortened as a whole if it must be, which keeps every conserved total."""
    for share in (1, 0.9, 0.5, 0.1):
        if (state + share * leap >= -slack).all():
            return np.maximum(state + share * leap, 0)
    return state
