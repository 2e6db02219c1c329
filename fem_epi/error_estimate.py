"""`run --estimate-error`: the same case with shorter steps, and on a refined mesh, output by output."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case import refining
from fem_epi.case.case import Case
from fem_epi.errors import located
from fem_epi.fem.integrals import Integrals
from fem_epi.output.result import Result, site_state
from fem_epi.stepping import lsoda
from fem_epi.stepping.integrator import Integrator, Snapshot

_SECOND_ORDER = 4 / 3  # halving the cells removes three quarters of the error
_TIGHTER, _TIGHTER_WHEN_REFINED = 100, 10  # the tolerance is divided by these


class Reruns(NamedTuple):
    tighter: Case
    finer: Case | None  # None if well mixed


class _Difference:
    """Each compartment's largest difference over time, relative to its own largest size."""

    def __init__(self, mesh_integrals: Integrals, width: int) -> None:
        self._integrals, self._largest = mesh_integrals, np.zeros((4, width))

    def add(self, state: Floats, better: Floats, better_totals: Floats) -> None:
        integrate, shared = self._integrals.integrate, better[: len(state)]  # old nodes come first
        norms = np.sqrt([integrate((state - shared) ** 2), integrate(shared**2)])
        sizes = [*norms, np.abs(integrate(state) - better_totals), better_totals]
        self._largest = np.maximum(self._largest, sizes)

    @property
    def shares(self) -> Floats:
        """A row for the densities, in the L2 norm, and one for the totals."""
        differences, sizes = self._largest[::2], self._largest[1::2]
        return np.divide(differences, sizes, out=np.array(1.0 * (differences > 0)), where=sizes > 0)


def refined(case: Case) -> Reruns:
    if case.mesh is None or case.mesh.mixed:
        return Reruns(_tightened(case, _TIGHTER), None)
    with located("--estimate-error"):
        finer = refining.refined(case)
    return Reruns(_tightened(case, _TIGHTER), _tightened(finer, _TIGHTER_WHEN_REFINED))


def _tightened(case: Case, factor: float) -> Case:
    time = case.require_time()
    return replace(case, time=replace(time, tolerance=time.tolerance / factor))


def _run(
    case: Case, times: list[float], on_step: Callable[[float], None] | None, stack: ExitStack
) -> Iterator[Snapshot]:
    start = Snapshot(0.0, case.start)
    if course := lsoda.course(case, start, times):
        return course.snapshots()
    return stack.enter_context(Integrator(case, start, on_step)).snapshots(times)


def compare(result: Result, reruns: Reruns, on_step: Callable[[float], None]) -> dict[str, Any]:
    """The summary's entry. Its differences are those between the result and the best of the reruns."""
    cases = [case for case in reruns if case is not None]
    own, best, names = Integrals(result.mesh), Integrals(cases[-1].mesh), result.compartments
    in_time, in_space, overall = (_Difference(own, len(names)) for _ in range(3))
    times = result.times.tolist()[1:]
    with ExitStack() as stack:
        runs = [_run(case, times, on_step if case is cases[-1] else None, stack) for case in cases]
        for index, snapshots in enumerate(zip(*runs, strict=True), start=1):
            state, tighter, finest = site_state(result, index), snapshots[0].state, snapshots[-1].state
            in_time.add(state, tighter, own.integrate(tighter))
            in_space.add(tighter, finest, best.integrate(finest))
            overall.add(state, finest, best.integrate(finest))
    time, mesh = float(in_time.shares.max()), float(in_space.shares.max()) * _SECOND_ORDER
    densities, totals = (dict(zip(names, row, strict=True)) for row in overall.shares.tolist())
    return {
        "nodes": len(cases[-1].initial),
        "densities": densities,
        "totals": totals,
        "time": time,
        "mesh": None if reruns.finer is None else mesh,
        "error": max(time + mesh, float(overall.shares.max())),
    }
