"""The serial integrator on a rank's part, with its BDF method plugged into PETSc's TS.

PETSc's built-in BDF has a fixed order and no way to keep densities from going negative, so the TS is of
the type `python`, and its step is ours.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.fem.system import System
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.newton import PetscCorrector
from fem_epi.parallel.partition import Part
from fem_epi.parallel.petsc import PETSc
from fem_epi.parallel.ranks import Ranks
from fem_epi.parallel.system import PartSystem
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.ordering import interleaved
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.integrator import Integrator, Snapshot
from fem_epi.stepping.newton import Corrector
from fem_epi.stepping.vectors import Vectors


class RankTeam(Team):
    """Ranks in place of threads: what a kernel finds is gathered from every rank."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(0)
        self.ranks = ranks

    def gather(self, kernel: Kernel, spans: Indices, shape: tuple[int, ...], *arguments: Any) -> Floats:
        return self.ranks.stacked(super().gather(kernel, spans, shape, *arguments)[0])


class PartVectors(CompiledVectors):
    team: RankTeam

    def totals(self, state: Floats) -> Floats:
        totals = np.zeros((len(self.starts) - 1, state.shape[1]))
        here = np.flatnonzero(np.diff(self.starts))
        totals[here] = np.add.reduceat(self.mass[:, None] * state, self.starts[here])
        return self.team.ranks.total(totals)


class PetscIntegrator(Integrator):
    """Snapshots are on the part's mesh, ghosts included."""

    system: PartSystem
    _stop: BaseException | None  # raised inside a step, and kept from PETSc, which would add to it

    def __init__(self, part: Part, halo: Halo, start: Snapshot, on_step: Callable[[float], None]) -> None:
        self._part, self._halo = part, halo
        super().__init__(part.case, start, on_step)

    def _system(self, case: Case) -> System:
        return PartSystem(self._part, self._halo)

    def _engine(self) -> tuple[Vectors, Corrector]:
        ranks = self._halo.ranks
        self._ts = ts = PETSc.TS().createPython(self, PETSc.COMM_WORLD)
        team = RankTeam(ranks)
        self.system.renumber(interleaved(self.system, team))
        vectors = PartVectors(self.system, team)
        corrector = PetscCorrector(self.system, vectors, ts.getSNES())
        self._solution = corrector.unknown.duplicate()
        ts.setSolution(self._solution)
        ts.setMaxTime(self.time.end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        corrector.snes.setFromOptions()
        if corrector.snes.getType() != "ksponly" or corrector.ksp.getPC().getType() != "python":
            raise InputError(
                "PETSC_OPTIONS: the Jacobian is never stored, so -snes_type and -pc_type cannot be changed. "
                "Leave them out."
            )
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        plural = "s" * (ranks.size > 1)
        corrector.name = (
            f"PETSc {version}: {corrector.ksp.getType()} with multigrid on {ranks.size} rank{plural}"
        )
        return vectors, corrector

    def _attempt(self, to: float, t: float, longest: float) -> bool:
        self._require_one_plan(np.array([to, longest, self.bdf.control.order, self.bdf.step_tolerance]))
        self._request, self._stop = (to, t, longest), None
        self._ts.setTimeStep(to - self.bdf.times[0])
        self._ts.step()
        if self._stop is not None:
            raise self._stop
        return self._ts.getConvergedReason() >= 0

    def _require_one_plan(self, plan: Floats) -> None:
        """Every rank works the step out for itself. If they differed, they would hang or go wrong."""
        highest, lowest = self._halo.largest([plan, -plan])
        if (highest != -lowest).any():
            raise SolverError(
                "the ranks chose different steps. Check that all machines have the same processors and "
                "versions of fem_epi and its libraries, then go on with --resume."
            )

    def step(self, ts: Any) -> None:
        """PETSc's call for one step."""
        try:
            self.system.coefficients(self._request[1])  # here, since its errors cannot pass through SNES
            if super()._attempt(*self._request):
                ts.setTime(self._request[1])
                self._solution.array_w[:] = self.bdf.state.ravel()
                return
        except BaseException as stop:
            self._stop = stop
        ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)

    def _snapshot(self, t: float, elapsed: float) -> Snapshot:
        snapshot = super()._snapshot(t, elapsed)
        return replace(snapshot, state=self._halo.with_ghosts(snapshot.state))
