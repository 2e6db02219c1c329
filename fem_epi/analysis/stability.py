"""R0, the equilibria and their verdicts, for any case."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.analysis.combining import agreed, combine
from fem_epi.analysis.findings import Reproduction, Survey
from fem_epi.analysis.periodic.grid import Orbit
from fem_epi.analysis.periodic.period import find_period
from fem_epi.analysis.problem.problem import Problem, pose
from fem_epi.analysis.remarks import Remark, Why
from fem_epi.analysis.reproduction.dying_out import dying_out
from fem_epi.analysis.results import DyingOut, Periodic, Stability, leading
from fem_epi.analysis.speed.results import NoSpeed, Speed
from fem_epi.analysis.uniform import analysis as by_modes
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.uniform.routing import is_uniform
from fem_epi.analysis.wording.headline import summary
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError


def stability(case: Case, k: int = 20, at: float = 0.0) -> Stability:
    """Finds R0 and the steady states, and judges each against every small disturbance.

    Args:
        case: from `load_case` or `make_case`.
        k: the number of modes to tabulate. The verdicts do not depend on it.
        at: the time at which coefficients that vary in time are frozen.

    Returns:
        With constant coefficients, every non-negative constant equilibrium. If they vary in space, the steady
        states that a search finds. If they repeat in time, also the periodic R0.
    """
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 1:
        raise InputError(f"k: the number of modes must be a whole number above 0, not {k!r}.")
    return analyse(case.as_edited(), int(k), at, Domains(case.mesh), by_chance=True)


def analyse(
    case: Case,
    k: int,
    at: float,
    domains: Domains,
    explained: bool = True,
    known: Sequence[Floats] | None = None,
    by_chance: bool = False,
) -> Stability:
    """Does the work of `stability`. With k = 0 and not `explained`, only what the verdicts need is computed.

    Args:
        domains: keeps the mesh's eigenvalues from one call to the next.
        known: endemic states by site, to be judged in place of a search in space.
        by_chance: whether to find the chance of dying out.
    """
    if not isinstance(at, numbers.Real) or not 0 <= float(at) < math.inf:
        raise InputError(f"at: the time must be a finite number, 0 or more, not {at!r}.")
    problem = pose(case, at)
    try:
        if is_uniform(problem):
            survey = by_modes.survey(problem, k, domains, explained)
        else:
            from fem_epi.analysis.spatial import analysis as in_space

            survey = in_space.survey(problem, k, domains, explained, known)
        periodic, orbit = _over_seasons(problem, survey)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            f"the linearisation could not be analysed ({error}). Choose units that bring the rates and "
            "densities nearer to 1."
        ) from error
    front = _front(problem, survey, periodic, orbit) if explained else None
    result = combine(
        problem, survey, periodic, front, _branching(problem, survey) if by_chance else DyingOut()
    )
    return replace(result, summary=summary(result, case))


def reproduction_number(case: Case, at: float = 0.0) -> float | None:
    """Returns the R0 of `stability`, without the search for endemic states or any verdict."""
    return _reproduction(pose(case, at), with_start=False).value


def seasons(case: Case, with_R0: bool = True) -> Periodic | None:
    """Returns how a rare infection fares over the seasons; None unless the coefficients repeat."""
    return _over_seasons(pose(case), None, with_R0)[0]


class LeadingNumber:
    """The reproduction number that the headline leads with, as a function of the parameters.

    Attributes:
        name: "R0", "periodic R0" or "R0 at the start". It is chosen once, at the case's own values, so that
            the number does not jump between draws.
    """

    def __init__(self, case: Case, at: float = 0.0) -> None:
        self._problem = pose(case, at)
        found = _reproduction(self._problem, with_start=True)
        self.name, self._own = leading(found.value, found.start, seasons(case))
        self._quick = None
        if self.name != "periodic R0" and found.value is not None and is_uniform(self._problem):
            self._quick = by_modes.QuickNumber.of(self._problem, at_start=self.name != "R0")

    def __call__(self, values: Mapping[str, Any]) -> float:
        """Returns the number with these values of parameters; NaN where it is not defined."""
        if not values:
            return math.nan if self._own is None else self._own
        problem = self._problem.with_values(values)
        if self._quick is not None and (number := self._quick(problem)) is not None:
            return number
        if self.name == "periodic R0" and (periodic := _over_seasons(problem, None)[0]) is not None:
            number = periodic.R0
        else:
            found = _reproduction(problem, with_start=self.name != "R0")
            number = found.value if found.start is None or self.name == "R0" else found.start
        return math.nan if number is None else number


def _reproduction(problem: Problem, with_start: bool) -> Reproduction:
    if is_uniform(problem):
        return by_modes.reproduction(problem, with_start)
    from fem_epi.analysis.spatial import analysis as in_space

    return in_space.reproduction(problem, with_start)


def _over_seasons(
    problem: Problem, survey: Survey | None, with_R0: bool = True
) -> tuple[Periodic | None, Orbit | None]:
    """Takes the route over a period, if there is one. Without a `survey`, the hosts are not judged."""
    if not problem.infected or (period := find_period(problem.case)) is None:
        return None, None
    from fem_epi.analysis.periodic.threshold import over_seasons

    return over_seasons(problem, period, survey, with_R0)


def _branching(problem: Problem, survey: Survey) -> DyingOut:
    if (free := survey.disease_free) is None or survey.reproduction.value is None:
        return DyingOut(reason=Why.NO_CHANCE(cause="there is no R0"))
    rest = np.tile(free.densities, (len(problem.start), 1)) if free.by_site is None else free.by_site
    return dying_out(problem, rest, even=not survey.in_space)


def _front(
    problem: Problem, survey: Survey, periodic: Periodic | None, orbit: Orbit | None
) -> Speed | Remark | None:
    """Returns the speed of a front if infection can invade, or why it has none."""
    free, number = survey.disease_free, (periodic.R0 if periodic else survey.reproduction.value) or 0
    if problem.case.mesh is None or not problem.infected or free is None:
        return None
    if (periodic or agreed(survey)).verdict != "unstable" and number <= 1:
        return None
    from fem_epi.analysis.speed.spreading import front_speed
    from fem_epi.analysis.speed.wording import why_none

    state = free.densities if free.by_site is None else free.by_site
    try:
        return front_speed(problem.case, problem.t, state, periodic.period if periodic else None, orbit)
    except NoSpeed as missing:
        return Why.NO_SPEED(text=why_none(missing)) if number > 1 else None
