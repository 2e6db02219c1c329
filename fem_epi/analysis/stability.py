"""R0, the equilibria and their verdicts, for any case."""

import math
import numbers
from dataclasses import replace

import numpy as np

from fem_epi.analysis.results import Stability
from fem_epi.analysis.spatial.analysis import analyse_spatial, needs_spatial_analysis, spatial_R0
from fem_epi.analysis.uniform.analysis import analyse_constant, constant_R0
from fem_epi.analysis.uniform.kinetics import exponent_names, with_fixed_exponents
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.uniform.switches import is_real_switch, switches
from fem_epi.analysis.uniform.tallies import acting_part, with_tallies
from fem_epi.analysis.wording.headline import summary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.model.expressions import names_in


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
        if needs_spatial_analysis(acting, at):
            result = _spatial(acting, at, explained)
        else:
            result = analyse_constant(acting, k, at, domains, explained)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            f"the linearisation could not be analysed ({error}). Choose units that bring the rates and "
            "densities nearer to 1."
        ) from error
    result = _with_switches(_in_agreement(result), acting)
    frozen = bool(names_in(*case.sources, *case.diffusion) & case.parameters.temporal)
    result = replace(with_tallies(result, case, at), at=float(at), frozen=frozen)
    if frozen:
        note = (
            f"Coefficients vary in time. The verdict is for their values frozen at t = {at:g} (--at gives "
            "another time), and need not hold while they change."
        )
        result = replace(result, notes=(note, *result.notes))
    return replace(result, summary=summary(result, bool(case.model.infected)))


def reproduction_number(case: Case, at: float = 0.0) -> float | None:
    """The R0 of `stability`, without the search for endemic states or any verdict."""
    acting = acting_part(case)
    if needs_spatial_analysis(acting, at):
        return spatial_R0(differentiable(acting), at)
    return constant_R0(acting, at)


def _in_agreement(result: Stability) -> Stability:
    """With R0 > 1 no population is safe, unless it dies out. Two methods that disagree decide nothing."""
    free = result.disease_free
    if free is None or free.verdict != "stable" or (result.R0 or 0) <= 1 or not free.densities.any():
        return result
    note = "R0 exceeds 1, but no growing disturbance was found. Run the case from nearby to see."
    doubted = replace(free, verdict="marginal", well_mixed="marginal", notes=(*free.notes, note))
    equilibria = tuple(doubted if each is free else each for each in result.equilibria)
    return replace(result, equilibria=equilibria, disease_free=doubted)


def _with_switches(result: Stability, acting: Case) -> Stability:
    if not (tests := [str(node) for node in switches(acting.model) if is_real_switch(node)]):
        return result
    note = (
        f"If a rate jumps where {' or '.join(tests)} changes, a solution can come to rest on the switch "
        "itself. The slopes say nothing there, and such states may be missing from the list."
    )
    return replace(result, notes=(*result.notes, note))


def differentiable(case: Case) -> Case:
    """The case with numbers for its exponents, so that slopes at zero infection come out right."""
    return replace(case, model=with_fixed_exponents(case.model, case.parameters.constants))


def _spatial(case: Case, at: float, explained: bool) -> Stability:
    found = analyse_spatial(differentiable(case), at, with_elasticities=explained)
    fixed = exponent_names(case.model)
    return Stability(
        summary="",
        R0=found.R0,
        equilibria=found.equilibria,
        complete=False,
        disease_free=found.disease_free,
        elasticities={name: value for name, value in found.elasticities.items() if name not in fixed},
        initial_R=found.initial_R,
        pieces=found.pieces,
        notes=found.notes,
        spatial=found,
    )
