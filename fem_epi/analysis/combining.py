"""Makes one result of what the routes have found. Only here do findings bear on each other."""

from dataclasses import replace

import numpy as np

from fem_epi.analysis.findings import Survey
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.switches import is_real_switch, switches
from fem_epi.analysis.problem.tallies import on_tallies, with_tallies
from fem_epi.analysis.remarks import Remark, Why
from fem_epi.analysis.results import DyingOut, Equilibrium, Periodic, SpatialAnalysis, Stability
from fem_epi.analysis.speed.results import Speed
from fem_epi.model.expressions import names_in

_ROUNDING = 1e-8  # of an R0 found by iteration


def combine(
    problem: Problem,
    survey: Survey,
    periodic: Periodic | None,
    front: Speed | Remark | None,
    branching: DyingOut,
) -> Stability:
    """Returns the result without its summary. `front` is the speed, or the reason why there is none."""
    case, found = problem.typed, survey.reproduction
    states = {
        each: with_tallies(agreed(survey) if each is survey.disease_free else each, case, problem.t)
        for each in sorted(survey.states, key=lambda each: each.densities[problem.infected].sum())
    }
    frozen = bool(names_in(*case.expressions) & case.parameters.temporal)
    tests = [str(node) for node in switches(problem.case.model) if is_real_switch(node)]
    remarks = (
        *Why.FROZEN(t=problem.t).when(frozen),
        *(filter(None, (*periodic.remarks, periodic.doubt)) if periodic else ()),
        *found.remarks,
        *survey.remarks,
        *Why.SWITCHES(tests=" or ".join(tests)).when(tests),
        *([front] if isinstance(front, Remark) else []),
        *on_tallies(case),
    )
    result = Stability(
        summary="",
        R0=found.value,
        equilibria=tuple(states.values()),
        complete=survey.complete,
        at=float(problem.t),
        frozen=frozen,
        disease_free=survey.disease_free and states[survey.disease_free],
        formula=found.formula,
        elasticities=found.elasticities,
        R_modes=found.of_modes,
        initial_R=found.initial,
        pieces=found.pieces,
        remarks=remarks,
        R0_cycle=found.cycle,
        periodic=periodic,
        front=front if isinstance(front, Speed) else None,
        R0_start=found.start,
        groups=found.groups,
        branching=branching,
    )
    if not survey.in_space or case.sites is None:
        return result
    on_nodes = {name: case.sites.on_nodes(values) for name, values in found.maps.items()}
    shared = ("elasticities", "pieces", "equilibria", "disease_free", "notes", "initial_R")
    spatial = SpatialAnalysis(
        found.value,
        found.error if found.value is not None else None,
        on_nodes.get("risk"),
        on_nodes.get("new_infections"),
        **{name: getattr(result, name) for name in shared},
        by_site=found.maps,
    )
    return replace(result, spatial=spatial)


def agreed(survey: Survey) -> Equilibrium:
    """Returns the disease-free state in the light of R0. Two methods that disagree decide nothing."""
    free, R0 = survey.disease_free, survey.reproduction.value
    assert free is not None
    if R0 is None or not free.judged:
        return free
    if np.isinf(R0) and free.verdict != "unstable" and free.densities.any():
        steep = {"verdict": "unstable", "well_mixed": "unstable", "doubt": None}
        return replace(free, **steep, growth=np.inf, remarks=(Why.OUTGROWS(),))  # type: ignore[arg-type]
    # The search in space leaves out zeros, also that of an infection which neither grows nor dies. The error
    # is the change between two meshes, and the growth rate is that of the coarser.
    searched = free.jacobian is None
    near_one = searched and abs(R0 - 1) <= 4 / 3 * (survey.reproduction.error or 0) + _ROUNDING
    safe = free.verdict == "stable" and R0 > 1 and free.densities.any()
    unsafe = searched and free.verdict == "unstable" and R0 < 1
    if not (near_one or safe or unsafe) or (
        free.verdict == "unstable" and survey.hosts().verdict == "unstable"
    ):
        return free
    doubt = Why.AT_THRESHOLD() if near_one else Why.DISAGREES(growth=free.growth)
    return replace(free, well_mixed="marginal", growth=0.0, instability=None, remarks=()).undecided(doubt)
