"""The verdict on one steady state that varies in space."""

from collections.abc import Sequence

import numpy as np

from fem_epi.analysis.findings import Growth
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Why
from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.spatial.delayed import delayed_growth
from fem_epi.analysis.spatial.growth import rightmost
from fem_epi.analysis.spatial.search import is_infected
from fem_epi.arrays import Floats

_ROUGH = 2e-5  # the relative error of a growth rate that is worth a remark


def judge_state(
    problem: Problem, state: Floats, columns: Sequence[int] | None = None, growth: Growth | None = None
) -> Equilibrium:
    """Judges a steady state by site, delays included, against disturbances of `columns`; by default of all.

    `growth` is its rightmost eigenvalue, if that is known already.
    """
    if jumps := problem.kinetics.jumps(problem.mean(state)):
        growth = Growth(doubt=Why.ON_A_JUMP())
    elif growth is None and problem.has_delays:
        growth = delayed_growth(problem, state, columns)
    elif growth is None:
        growth = rightmost(problem.steady, state, columns)
    verdict, sites = growth.verdict, problem.case.sites
    rough = growth.error > _ROUGH * abs(growth.value.real) and not jumps
    return Equilibrium(
        dict(zip(problem.case.compartments, map(float, problem.mean(state)), strict=True)),
        "endemic" if is_infected(problem, state) else "disease-free",
        verdict,
        verdict,  # uniform disturbances do not stay uniform, so they have no verdict of their own
        float(growth.value.real) if np.isfinite(growth.value) else 0.0,
        instability="oscillatory"
        if verdict == "unstable" and abs(growth.value.imag) > growth.error
        else None,
        neutral=len(problem.laws) * problem.system.piece_count,
        profile=state if sites is None else sites.on_nodes(state),
        by_site=state,
        remarks=(
            *Why.ROUGH_GROWTH(error=growth.error).when(rough),
            *Why.LARGEST_FOUND().when(not growth.is_rightmost and verdict != "marginal"),
        ),
        doubt=growth.doubt if verdict == "marginal" else None,
    )
