"""Newton corrections by PETSc's Krylov solvers, around the serial residual and Jacobian product."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.parallel.levels import SpreadLevel, petsc_matrix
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
# A preconditioner of PETSc's may spread its error over the whole mesh, and a front would grow from that.
_MUCH_TIGHTER, _MANY_ITERATIONS = 1e-5, 100
_REST = 4  # renewals for which ours stands in after it fails; this many times more after each failure


def chosen_preconditioner() -> str:
    """The -pc_type of PETSC_OPTIONS, if there is one."""
    return str(PETSc.Options().getString("pc_type", ""))


class PetscCorrector(KrylovCorrector):
    """The unknown is the correction times the weights of the error norm.

    GMRES thus minimises the error that the stepper measures, and treats a faint compartment like a large
    one. With -pc_type, PETSc's preconditioner works on the assembled Jacobian, inside that scaling.
    """

    system: PartSystem

    def __init__(self, system: PartSystem, vectors: CompiledVectors) -> None:
        super().__init__(system, vectors)
        self._work = np.zeros((system.comm.nodes, system.shape[1]))
        self._unknown = PETSc.Vec().createMPI((self._right.size, None), system.shape[1], PETSc.COMM_WORLD)
        self._residual, sizes = self._unknown.duplicate(), self._unknown.getSizes()
        self._pc = PETSc.PC().create(PETSc.COMM_WORLD) if chosen_preconditioner() else None
        self._chosen, self._failures, self._rest = self._pc, 0, 0
        self._taken: list[int] = []  # the iterations of each solve since it was set up
        self._spare = [self._unknown.duplicate() for _ in range(0 if self._pc is None else 2)]
        self.ksp = ksp = PETSc.KSP().create(PETSc.COMM_WORLD)
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), _Product(self), PETSc.COMM_WORLD))
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(atol=0.0, max_it=_MOST_ITERATIONS if self._pc is None else _MANY_ITERATIONS)
        ksp.getPC().setOptionsPrefix("scaled_")  # so that the user's options reach the one inside
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        _configured(ksp.setFromOptions)
        if self._pc is not None:
            _configured(self._pc.setFromOptions)
        version, ranks = ".".join(map(str, PETSc.Sys.getVersion())), system.comm.ranks.size
        inner = "multigrid" if self._pc is None else self._pc.getType()
        self.name = f"PETSc {version}: {ksp.getType()} with {inner} on {ranks} rank{'s' * (ranks > 1)}"
        self._name = self.name

    def _new_level(self, weights: Floats, mass: Floats) -> Level:
        system, edges = self.system, self.system.transport
        arrays = edges_of(edges.indptr, edges.indices, weights)
        return SpreadLevel(system.comm, arrays, mass, system.shape[1], self.team)

    def _solve(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        self.residual(equation, state, self.rows(self._residual.array_w))
        if refresh:
            self._rest = max(self._rest - 1, 0)
            self._pc = None if self._rest else self._chosen
            self.prepare(equation, state)
        found = self._by_krylov(reduction)
        if self._pc is not None and (found is None or (found := self._cleaned(reduction)) is None):
            self._failures += 1
            self._pc, self._rest, self._taken = None, _REST**self._failures, []
            self.name = f"{self._name}, and multigrid where that did not converge"
            found = self._by_krylov(reduction)
        return found

    def _cleaned(self, reduction: float) -> Floats | None:
        """Returns the solution without what lies beyond our own preconditioner's reach, if it still holds.

        Another one leaves rounding errors in empty compartments, which would seed an outbreak on an island.
        """
        chosen, self._pc = self._pc, None
        left, measured = self._spare
        self.apply(None, self._residual, measured)
        whole = measured.norm()
        self._unknown.array[measured.array_r == 0] = 0.0
        self.ksp.getOperators()[0].mult(self._unknown, left)
        left.aypx(-1.0, self._residual)
        self.apply(None, left, measured)
        self._pc = chosen
        return self.unweighted(self._unknown) if measured.norm() <= reduction * whole else None

    def _by_krylov(self, reduction: float) -> Floats | None:
        self.ksp.setTolerances(rtol=reduction * _TIGHTER * (1 if self._pc is None else _MUCH_TIGHTER))
        try:
            self.ksp.solve(self._residual, self._unknown)
        except PETSc.Error as error:  # petsc4py wraps what a callback raised
            if isinstance(error.__cause__, MemoryError) or error.ierr == _OUT_OF_MEMORY:
                raise MemoryError from error
            raise
        self.iterations += self.ksp.getIterationNumber()
        self._taken += [self.ksp.getIterationNumber()] * (self._pc is not None)
        return None if self.ksp.getConvergedReason() < 0 else self.unweighted(self._unknown)

    def prepare(self, equation: Equation, state: Floats) -> None:
        super().prepare(equation, state)
        # Setting it up costs many iterations, so it is kept until they have grown by half.
        if self._pc is None or (self._taken and self._taken[-1] <= 1.5 * self._taken[0] + 3):
            return
        self._taken = []
        self._pc.reset()
        self._pc.setOperators(self._assembled(equation, state))
        _configured(self._pc.setFromOptions)
        _configured(self._pc.setUp)

    def _assembled(self, equation: Equation, state: Floats) -> Any:
        """mass·(1 - c·∂F/∂u), less the fluxes' corrections and the couplings, which GMRES makes up for."""
        system, (t, c, _, decay), (nodes, count) = self.system, equation, self.system.shape
        jacobian = system.jacobian(t, state, monotone=True)
        diagonal = np.ones(system.shape) * (1 if decay is None else 1 + c * decay)
        matrix = sparse.diags_array(diagonal.ravel(), shape=jacobian.shape) - c * jacobian
        matrix = (sparse.diags_array(np.repeat(self.mass, count)) @ matrix).tocsr()
        own = np.arange(*self._unknown.getOwnershipRange(), dtype=float).reshape(nodes, count)
        numbers = system.comm.with_ghosts(own).ravel().astype(np.int64)
        shape = state.size, self._unknown.getSize()
        rows = sparse.csr_array((matrix.data, numbers[matrix.indices], matrix.indptr), shape)
        return petsc_matrix(rows, state.size, count)

    def rows(self, array: Floats) -> Floats:
        return array.reshape(self.system.shape)

    def unweighted(self, vector: Any) -> Floats:
        return np.divide(self.rows(vector.array_r), self.vectors.weights, out=self._basis[0])

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """PETSc's call for the preconditioner."""
        if self._pc is not None:
            self._pc.apply(right, out)
            out.array[:] *= self.vectors.weights.ravel()
            return
        self._right[:] = self.rows(right.array_r)  # a read-only array would have the kernels compiled anew
        self.preconditioner.solve(self._right.ravel(), self._work.ravel())
        np.multiply(self._work[: self.system.shape[0]], self.vectors.weights, out=self.rows(out.array_w))

    def view(self, _: Any, viewer: Any) -> None:
        """PETSc's call for -ksp_view."""
        if self._pc is not None:
            self._pc.view(viewer)


class _Product:
    def __init__(self, corrector: PetscCorrector) -> None:
        self._corrector = corrector

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        corrector = self._corrector
        corrector.product(corrector.unweighted(vector), corrector.rows(out.array_w))


def _configured(call: Callable[[], None]) -> None:
    try:
        call()
    except PETSc.Error as error:
        cause = " ".join(line.partition("] ")[2] for line in str(error).splitlines()[-2:])
        raise InputError(
            f"PETSC_OPTIONS: PETSc cannot use them ({cause.strip()}). Try -pc_type gamg, asm or bjacobi."
        ) from error
