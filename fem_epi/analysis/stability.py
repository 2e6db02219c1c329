"""R0, the equilibria and their verdicts, for any case."""

import math
import numbers
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.analysis.results import Stability
from fem_epi.analysis.uniform.analysis import analyse_constant, constant_R0
from fem_epi.analysis.uniform.kinetics import differentiable
from fem_epi.analysis.uniform.linearisation import Linearisation
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.uniform.routing import has_modes, keeps_constants
from fem_epi.analysis.uniform.switches import is_real_switch, switches
from fem_epi.analysis.uniform.tallies import acting_part, with_tallies
from fem_epi.analysis.wording.headline import summary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.model.expressions import names_in

if TYPE_CHECKING:
    from fem_epi.analysis.periodic.threshold import Periodic


def stability(case: Case, k: int = 20, at: float = 0.0) -> Stability:
    """R0, every non-negative constant equilibrium, and a verdict on each that covers all modes.

    `k` is the number of modes tabulated; the verdict does not depend on it. Coefficients that vary in
    time are frozen at the time `at`. If they vary in space, so do the steady states that are found.
    """
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 1:
        raise InputError(f"k: the number of modes must be a whole number above 0, not {k!r}.")
    return analyse(case, int(k), at, Domains(case.mesh))


def analyse(case: Case, k: int, at: float, domains: Domains, explained: bool = True) -> Stability:
    """With k = 0 and not `explained`, only what the verdicts need is computed."""
    if not isinstance(at, numbers.Real) or not 0 <= float(at) < math.inf:
        raise InputError(f"at: the time must be a finite number, 0 or more, not {at!r}.")
    acting = acting_part(case)
    try:
        if _is_spatial(acting, at):
            from fem_epi.analysis.spatial_route import analyse_in_space

            result = analyse_in_space(acting, k, at, domains, explained)
        else:
            result = analyse_constant(acting, k, at, domains, explained)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            f"the linearisation could not be analysed ({error}). Choose units that bring the rates and "
            "densities nearer to 1."
        ) from error
    result = _with_switches(_in_agreement(result), acting)
    if explained:
        result = _with_front(result, acting, at)
    frozen = bool(names_in(*case.expressions) & case.parameters.temporal)
    result = replace(with_tallies(result, case, at), at=float(at), frozen=frozen)
    if frozen:
        note = (
            "Coefficients vary in time. R0, the equilibria and their verdicts are for their values frozen at "
            f"t = {at:g} (--at gives another time), and need not hold while they change."
        )
        periodic = seasons(case)
        result = replace(
            result, periodic=periodic, notes=(note, *(periodic.notes if periodic else ()), *result.notes)
        )
    return replace(result, summary=summary(result, bool(case.model.infected)))


def reproduction_number(case: Case, at: float = 0.0) -> float | None:
    """The R0 of `stability`, without the search for endemic states or any verdict."""
    acting = acting_part(case)
    if _is_spatial(acting, at):
        from fem_epi.analysis.spatial_route import R0_in_space

        return R0_in_space(acting, at)
    return constant_R0(acting, at)


def seasons(case: Case, with_R0: bool = True) -> "Periodic | None":
    """None unless the coefficients repeat."""
    from fem_epi.analysis.periodic.threshold import periodic_threshold

    return periodic_threshold(differentiable(acting_part(case)), with_R0)


def _in_agreement(result: Stability) -> Stability:
    """With R0 > 1 no population is safe, unless it dies out. Two methods that disagree decide nothing."""
    free = result.disease_free
    if free is None or free.verdict != "stable" or (result.R0 or 0) <= 1 or not free.densities.any():
        return result
    note = "R0 exceeds 1, but no growing disturbance was found. Run the case from nearby to see."
    doubted = replace(free, verdict="marginal", well_mixed="marginal", notes=(*free.notes, note))
    return result._each_replaced(lambda each: doubted if each is free else each)


def _with_front(result: Stability, acting: Case, at: float) -> Stability:
    free = result.disease_free
    if acting.mesh is None or not acting.model.infected or free is None or free.verdict != "unstable":
        return result
    from fem_epi.analysis.speed.spreading import spreading_speed

    front = spreading_speed(
        differentiable(acting), at, free.densities if free.profile is None else free.profile
    )
    if not isinstance(front, str):
        return replace(result, front=front)
    return replace(result, notes=(*result.notes, front)) if (result.R0 or 0) > 1 else result


def _with_switches(result: Stability, acting: Case) -> Stability:
    if not (tests := [str(node) for node in switches(acting.model) if is_real_switch(node)]):
        return result
    note = (
        f"If a rate jumps where {' or '.join(tests)} changes, a solution can come to rest on the switch "
        "itself. The slopes say nothing there, and such states may be missing from the list."
    )
    return replace(result, notes=(*result.notes, note))


def _is_spatial(case: Case, at: float) -> bool:
    if case.mesh is None:
        return False
    from fem_epi.analysis.spatial.analysis import needs_spatial_analysis

    if not (keeps_constants(case) and has_modes(case)):
        return True
    return needs_spatial_analysis(Linearisation(case, at).local, at)
