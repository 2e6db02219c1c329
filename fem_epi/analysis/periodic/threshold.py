"""The periodic R0 of a case, and its verdict on the periodic disease-free state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.periodic.grid import Grid, first_grid
from fem_epi.analysis.periodic.in_space import SeasonsInSpace
from fem_epi.analysis.periodic.mixed import MixedSeasons
from fem_epi.analysis.periodic.number import Estimate, Levels, Seasons, change
from fem_epi.analysis.periodic.period import find_period, is_seen_to_differ
from fem_epi.analysis.periodic.population import Undefined, settled, well_mixed_parts
from fem_epi.analysis.reproduction.numbers import NEGATIVE
from fem_epi.analysis.results import Verdict
from fem_epi.analysis.spatial.accuracy import on_finer_mesh
from fem_epi.analysis.spatial.frozen import BOUNDLESS, Frozen
from fem_epi.analysis.spatial.linear import Singular
from fem_epi.analysis.spatial.reproduction import principal
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError

_MOST_REFINED = 1500  # infected unknowns of a mesh that is solved again with its edges halved
_MOST_SHARP = 6000  # infected unknowns, above which three digits must do
_MOST_UNKNOWNS = 8_000_000  # infected ones, over all intervals
_ROUNDING = 1e-9  # of R0, and of the growth over a period
_ROUGH = 1e-3  # a relative error of R0 worth a note
_OF_THIS_MESH = "The periodic R0 is that of this mesh. To see its error, compare with --set domain.refine=1."


@dataclass(frozen=True)
class Periodic:
    """How an infection fares over the years, about the periodic disease-free state.

    Attributes:
        R0: None if it is not defined, and `notes` then says why. It may be infinite.
        growth: the Floquet exponent: a rare infection grows by exp(growth·period) each period.
        error: an estimate of the error of R0.
        verdict: on the disease-free state, against infection.
    """

    period: float
    R0: float | None
    growth: float | None
    error: float = 0.0
    verdict: Verdict = "marginal"
    notes: tuple[str, ...] = ()


def periodic_threshold(case: Case, with_R0: bool = True) -> Periodic | None:
    """None if the coefficients do not repeat, or nobody is infected. `growth` is 0 just where R0 is 1."""
    period = find_period(case)
    if period is None or not case.model.infected:
        return None
    try:
        found, notes = _estimated(case, first_grid(case, period), with_R0)
    except (Undefined, Singular, SolverError) as reason:
        return Periodic(period, None, None, notes=(f"There is no periodic R0: {str(reason).rstrip('.')}.",))
    (growth, R0), (growth_error, error) = found.values.tolist(), found.errors.tolist()
    verdict: Verdict = "unstable" if growth > 0 else "stable"
    if abs(growth) <= growth_error + _ROUNDING / period or abs(R0 - 1) <= error:
        verdict = "marginal"
    if error > _ROUGH * R0:
        notes.append(f"The periodic R0 is known to about ± {error:.1g}.")
    if case.time and case.time.period and is_seen_to_differ(case, period):
        notes.append(
            f"The coefficients do not repeat after time.period = {period:g}. The periodic R0 is that of "
            "their first period, were it to repeat."
        )
    return Periodic(period, None if np.isnan(R0) else R0, growth, error, verdict, tuple(notes))


def _estimated(case: Case, grid: Grid, with_R0: bool) -> tuple[Estimate, list[str]]:
    for coupling in case.couplings:
        if coupling.lag(case.parameters.constants):
            raise Undefined(f"it depends on the delay of {coupling.name}, which it is not computed with")
    notes: list[str] = []
    if parts := well_mixed_parts(case):
        found = [_well_mixed(part, grid, with_R0) for part in parts]
        estimate = max(found, key=lambda each: np.nan_to_num(each.values[::-1]).tolist())
    else:
        estimate, notes = _in_space(case, grid, with_R0)
    if not grid.follows:
        notes.append("The periodic R0 does not follow every switch in time, and its error may be larger.")
    return estimate, notes


def _well_mixed(case: Case, grid: Grid, with_R0: bool) -> Estimate:
    case, orbit = settled(case, grid)
    seasons = _checked(lambda grid: MixedSeasons(case, grid, orbit(grid.middles)))
    return Levels(grid.period, 1e-8, with_R0).refined(seasons, grid.halved().halved(), 2**15)[0]


def _in_space(case: Case, grid: Grid, with_R0: bool) -> tuple[Estimate, list[str]]:
    size = len(case.initial) * len(case.model.infected)
    if 2 * len(grid.lengths) * size > _MOST_UNKNOWNS:
        raise Undefined("it would take too long on this mesh. A coarser one gets it")
    tolerance, most = (1e-5, 256) if size <= _MOST_SHARP else (1e-3, 32)
    levels, grid = Levels(grid.period, tolerance, with_R0), grid.halved() if size <= _MOST_SHARP else grid
    seasons = _seasons_in_space(case, grid, tolerance)
    estimate, first = levels.refined(seasons, grid, min(most, _MOST_UNKNOWNS // size))
    try:
        if size <= _MOST_REFINED:
            finer = _seasons_in_space(on_finer_mesh(case), grid, tolerance)
            gain = change(first, levels.solved(finer(grid)).values)
            return Estimate(estimate.values + 4 / 3 * gain, estimate.errors + np.abs(gain)), []
    except InputError:  # a coefficient may be singular at a new node
        pass
    return estimate, [_OF_THIS_MESH]


def _seasons_in_space(case: Case, grid: Grid, tolerance: float) -> Callable[[Grid], Seasons]:
    case, orbit = settled(case, grid)
    frozen = Frozen(case, 0.0)
    if frozen.system.fluxes:
        for t, state in zip(grid.middles[::4], orbit(grid.middles[::4]), strict=True):
            instant = principal(Frozen(case, t, frozen.system), state)
            if instant.right is None and 0 < instant.value < np.inf:
                raise Undefined("the flow is so strong beside diffusion that it is too sensitive to rounding")
    return _checked(lambda grid: SeasonsInSpace(frozen, grid, orbit(grid.middles), tolerance))


def _checked(seasons: Callable[[Grid], Seasons]) -> Callable[[Grid], Seasons]:
    def checked(grid: Grid) -> Seasons:
        found = seasons(grid)
        if not found.new.max() < BOUNDLESS:
            raise Undefined("the incidence is infinitely steep at zero infection, so any infection grows")
        if found.new.min() < -1e-12 * found.new.max():
            raise Undefined(f"at times {NEGATIVE}")
        return found

    return checked
