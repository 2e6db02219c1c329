"""`run --estimate-error`: the same case on a refined mesh, compared output by output."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.domain.refine import refine
from fem_epi.errors import located
from fem_epi.fem.integrals import Integrals
from fem_epi.output.result import Result
from fem_epi.stepping.integrator import Integrator, Snapshot

_SECOND_ORDER = 4 / 3  # halving the cells removes three quarters of the error


def refined(case: Case) -> Case:
    """With cells of half the size; for a well-mixed model, with a hundredth of the tolerance."""
    with located("--estimate-error"):
        if case.mesh is None:
            return vary(case, {"time.tolerance": max(case.require_time().tolerance / 100, 1e-10)})
        return vary(case, mesh=refine(case.mesh, 1))


def compare(result: Result, finer: Case, on_step: Callable[[float], None]) -> dict[str, Any]:
    """Each compartment's largest difference over time, relative to its own largest size."""
    coarse, fine = Integrals(result.mesh), Integrals(finer.mesh)
    index = {t: number for number, t in enumerate(result.times.tolist())}
    largest = np.zeros((4, len(finer.compartments)))
    with Integrator(finer, Snapshot(0.0, finer.initial), on_step) as integrator:
        for snapshot in (shot for shot in integrator.snapshots() if shot.t in index):
            state = result.state(index[snapshot.t])
            shared, totals = (
                snapshot.state[: len(state)],
                fine.integrate(snapshot.state),
            )  # old nodes come first
            norms = np.sqrt([coarse.integrate((state - shared) ** 2), coarse.integrate(shared**2)])
            largest = np.maximum(largest, [*norms, np.abs(coarse.integrate(state) - totals), totals])
    densities, totals = _ratio(largest[0], largest[1]), _ratio(largest[2], largest[3])
    return {
        "nodes": len(finer.initial),
        "densities": dict(zip(finer.compartments, densities.tolist(), strict=True)),
        "totals": dict(zip(finer.compartments, totals.tolist(), strict=True)),
        "error": float(densities.max()) * (1.0 if finer.mesh is None else _SECOND_ORDER),
    }


def _ratio(difference: Floats, size: Floats) -> Floats:
    return np.divide(difference, size, out=np.zeros_like(size), where=size > 0)
