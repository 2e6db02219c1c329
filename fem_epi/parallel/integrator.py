"""The serial integrator on a rank's part, with PETSc's solver for the Newton corrections.

The steps are ours, since PETSc's BDF has a fixed order and no way to keep densities from going negative.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.errors import SolverError
from fem_epi.fem.system import System
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.newton import PetscCorrector
from fem_epi.parallel.partition import Part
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

    def __init__(self, part: Part, halo: Halo, start: Snapshot, on_step: Callable[[float], None]) -> None:
        self._part, self._halo = part, halo
        super().__init__(part.case, start, on_step)

    def _system(self, case: Case) -> System:
        return PartSystem(self._part, self._halo)

    def _engine(self) -> tuple[Vectors, Corrector]:
        team = RankTeam(self._halo.ranks)
        self.system.renumber(interleaved(self.system, team))
        vectors = PartVectors(self.system, team)
        return vectors, PetscCorrector(self.system, vectors)

    def _attempt(self, to: float, t: float, longest: float) -> bool:
        self._require_one_plan(np.array([to, longest, self.bdf.control.order, self.stepper.step_tolerance]))
        return super()._attempt(to, t, longest)

    def _require_one_plan(self, plan: Floats) -> None:
        """Every rank works the step out for itself. If they differed, they would hang or go wrong."""
        highest, lowest = self._halo.largest([plan, -plan])
        if (highest != -lowest).any():
            raise SolverError(
                "the ranks chose different steps. Check that all machines have the same processors and "
                "versions of fem_epi and its libraries, then go on with --resume."
            )
