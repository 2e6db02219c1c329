"""The result of the spatial analysis as a Stability, with what the constant route adds to its own."""

from dataclasses import replace

import numpy as np

from fem_epi.analysis.reproduction.invasion import absent_strains
from fem_epi.analysis.reproduction.next_generation import split
from fem_epi.analysis.reproduction.radius import whole_cycle
from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.analysis.spatial.analysis import analyse_spatial, spatial_R0
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.reproduction import principal
from fem_epi.analysis.uniform.kinetics import differentiable, exponent_names
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.uniform.zero_boundary import zero_boundary
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.errors import SolverError
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model, derivatives
from fem_epi.model.program import Program

_ABSENT = 1e-9  # of the largest density; a search leaves a trace of what has died out


def analyse_in_space(case: Case, k: int, at: float, domains: Domains, explained: bool) -> Stability:
    fixed, case = exponent_names(case.model), differentiable(case)
    found = analyse_spatial(case, at, with_elasticities=explained)
    result = Stability(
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
    if (held := zero_boundary(case, at, domains)) is not None:
        result = held.laid_over(result, k)
    if not explained or result.R0 is None or result.disease_free is None:
        return result
    result = replace(result, R0_cycle=_whole_cycle(case, at, result.disease_free, result.R0))
    return result._each_replaced(lambda each: _with_invasion(case, at, each, result))


def R0_in_space(case: Case, at: float) -> float | None:
    held = zero_boundary(case, at, Domains(case.mesh))
    found = held and held.R0()
    return found[0] if found else spatial_R0(differentiable(case), at)


def _whole_cycle(case: Case, at: float, free: Equilibrium, number: float) -> float | None:
    """Only who infects whom matters here, so the mean coefficients and densities serve."""
    parts, size = split(case.model), len(case.model.infected)
    rates = [as_local(rate, case.couplings) for rate in (*parts.new_infections, *parts.transitions)]
    values = {name: float(np.mean(v)) for name, v in case.parameters.at(at, names_in(*rates)).items()}
    slopes = derivatives(rates, [case.model.symbols[index] for index in case.model.infected_indices])
    return whole_cycle(number, *Program(slopes).stacked(values | free.state).reshape(2, size, size))


def _with_invasion(case: Case, at: float, each: Equilibrium, result: Stability) -> Equilibrium:
    state = {name: value * (value > _ABSENT * each.densities.max()) for name, value in each.state.items()}
    strains = absent_strains(case.model, state, case.couplings)
    if each is result.disease_free and len(strains) == 1:
        return replace(each, invasion=dict.fromkeys(strains, result.R0 or 0.0))
    try:
        return replace(each, invasion={name: _number(case, at, each, m) for name, m in strains.items()})
    except SolverError as error:
        return replace(each, notes=(*each.notes, f"The invasion numbers could not be computed: {error}"))


def _number(case: Case, at: float, each: Equilibrium, strain: Model) -> float:
    assert each.profile is not None
    return principal(Frozen(replace(case, model=strain), at), each.profile).value
