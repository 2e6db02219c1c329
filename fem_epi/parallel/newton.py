"""Newton corrections by PETSc's SNES and KSP, around the serial residual, Jacobian product and cycle."""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.parallel.levels import SpreadLevel
from fem_epi.parallel.petsc import PETSc
from fem_epi.parallel.system import PartSystem
from fem_epi.stepping.compiled.edges import edges_of
from fem_epi.stepping.compiled.krylov import KrylovCorrector
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.newton import Equation

_RESTART, _MOST_ITERATIONS = 16, 32
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_TIGHTER = 0.3  # the serial GMRES ends with a free extra cycle, which gains about this much


class PetscCorrector(KrylovCorrector):
    """Each correction is one SNES iteration, since the stepper clips and judges the iterate in between.

    The unknown is how far the state moves back, times the weights of the error norm. GMRES thus
    minimises the error that the stepper measures, and treats a faint compartment like a large one.
    """

    system: PartSystem

    def __init__(self, system: PartSystem, vectors: CompiledVectors, snes: Any) -> None:
        super().__init__(system, vectors)
        self.snes, self._work = snes, np.zeros((system.comm.nodes, system.shape[1]))
        self.unknown = PETSc.Vec().createMPI((self._right.size, None), comm=PETSc.COMM_WORLD)
        sizes = self.unknown.getSizes()
        snes.setType("ksponly")
        snes.setFunction(self._function, self.unknown.duplicate())
        snes.setJacobian(self._jacobian, PETSc.Mat().createPython((sizes, sizes), self, PETSc.COMM_WORLD))
        self.ksp = ksp = snes.getKSP()
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        ksp.setTolerances(atol=0.0, max_it=_MOST_ITERATIONS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def _new_level(self, weights: Floats) -> Level:
        system, edges = self.system, self.system.transport
        arrays = edges_of(edges.indptr, edges.indices, weights)
        return SpreadLevel(system.comm, arrays, self.mass, system.shape[1], self.team)

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        self._equation, self._state, self._refresh = equation, state, refresh
        self.ksp.setTolerances(rtol=_TIGHTER * reduction)
        self.unknown.zeroEntries()
        try:
            self.snes.solve(None, self.unknown)
        except PETSc.Error as error:  # petsc4py wraps what a callback raised
            if isinstance(error.__cause__, MemoryError) or error.ierr == _OUT_OF_MEMORY:
                raise MemoryError from error
            raise
        self.iterations += self.ksp.getIterationNumber()
        if self.snes.getConvergedReason() < 0:
            return None
        return self._unweighted(self.snes.getSolutionUpdate())

    def _rows(self, array: Floats) -> Floats:
        return array.reshape(self.system.shape)

    def _unweighted(self, vector: Any) -> Floats:
        return np.divide(self._rows(vector.array_r), self.vectors.weights, out=self._basis[0])

    def _function(self, snes: Any, unknown: Any, out: Any) -> None:
        moved = snes.getIterationNumber() > 0  # only for monitors, which look again after the step
        state = self._state - self._unweighted(unknown) if moved else self._state
        self.residual(self._equation, state, self._rows(out.array_w))

    def _jacobian(self, *_: Any) -> None:
        if self._refresh:
            self.prepare(self._equation.c)

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        """PETSc's call for the Jacobian product."""
        self.product(self._unweighted(vector), self._rows(out.array_w))

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """PETSc's call for the preconditioner."""
        self._right[:] = self._rows(right.array_r)  # a read-only array would have the kernels compiled anew
        self.preconditioner.solve(self._right.ravel(), self._work.ravel())
        np.multiply(self._work[: self.system.shape[0]], self.vectors.weights, out=self._rows(out.array_w))
