"""DOLFINx 0.5 with vertex quadrature, which makes its discrete problem that of the plain matrices.

DOLFINx has no time stepper, so this one is ours: Crank–Nicolson or BDF with a fixed step. Each step
is one Newton iteration from an extrapolated guess, by GMRES, and the Jacobian may serve several steps.
"""

import importlib
import math
import resource
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from benchmarks.peers.job import Array, Job

PETSc: Any = importlib.import_module("petsc4py.PETSc")  # its type stubs lack the compiled classes
WORLD = MPI.COMM_WORLD
_COMPILER = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}


class Newton:
    """Solves u = base + c·F(u). The unknowns are the compartments over the job's density."""

    def __init__(self, job: Job) -> None:
        domain = _domain(job)
        space = fem.VectorFunctionSpace(domain, ("Lagrange", 1), dim=len(job.initial))
        self.u, self.base = u, base = fem.Function(space), fem.Function(space)
        self.c, self.beta = c, beta = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
        v = ufl.TestFunction(space)
        nodal = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        self.nodes = _input_nodes(domain, space)
        density, contact, tensor = _coefficients(job, domain)
        reactions = job.react(beta * contact, density * u)
        form = sum(
            (density * (u[i] - base[i]) - c * reaction) * v[i] * nodal
            + c * d * ufl.dot(tensor * ufl.grad(u[i]), ufl.grad(v[i])) * nodal
            for i, (reaction, d) in enumerate(zip(reactions, job.diffusion, strict=True))
        )
        self._residual, self._jacobian, mass = (
            fem.form(f, jit_params=_COMPILER)
            for f in (form, ufl.derivative(form, u), density * sum(v) * nodal)
        )
        self._matrix = fem.petsc.create_matrix(self._jacobian)
        self._right, self._change = fem.petsc.create_vector(self._residual), u.vector.duplicate()
        self._mass = self._assembled(mass).array.copy()
        self._krylov = _krylov(job.settings)
        self._lag, self._age = job.settings["jacobian every"], 0
        self._frozen_c = self._preconditioned_c = 0.0

    def _assembled(self, form: Any) -> Any:
        with self._right.localForm() as local:
            local.set(0)
        fem.petsc.assemble_vector(self._right, form)
        self._right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._right

    def _residual_at(self, guess: Array, base: Array, c: float) -> Any:
        self.c.value = c
        for function, values in ((self.u, guess), (self.base, base)):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        return self._assembled(self._residual)

    def rate(self, state: Array) -> Array:
        return -self._residual_at(state, state, 1.0).array / self._mass

    def iterate(self, guess: Array, base: Array, c: float) -> Array:
        right = self._residual_at(guess, base, c)
        if self._age >= self._lag or abs(c - self._frozen_c) > 0.02 * c:
            self._matrix.zeroEntries()
            fem.petsc.assemble_matrix(self._matrix, self._jacobian)
            self._matrix.assemble()
            self._krylov.setOperators(self._matrix)
            close = abs(c - self._preconditioned_c) < 0.6 * c
            self._krylov.getPC().setReusePreconditioner(close)
            self._preconditioned_c = self._preconditioned_c if close else c
            self._age, self._frozen_c = 0, c
        self._age += 1
        self._krylov.solve(right, self._change)
        if self._krylov.getConvergedReason() < 0:
            raise RuntimeError("GMRES did not converge")
        return guess - self._change.array


def _domain(job: Job) -> Any:
    cells, points = job.arrays["cells"].astype(np.int64), job.arrays["points"]
    dimension, kept = cells.shape[1] - 1, slice(0 if WORLD.rank else None)
    element = ufl.VectorElement("Lagrange", "triangle" if dimension == 2 else "tetrahedron", 1)
    return mesh.create_mesh(WORLD, cells[kept], points[kept, :dimension].copy(), ufl.Mesh(element))


def _coefficients(job: Job, domain: Any) -> tuple[Any, Any, Any]:
    """The density, the contact factor and the diffusion tensor: plain ones on an even problem."""
    if "tensors" not in job.arrays:
        return 1, 1, 1
    space = fem.FunctionSpace(domain, ("Lagrange", 1))
    density, contact, nodes = fem.Function(space), fem.Function(space), _input_nodes(domain, space)
    for function, values in ((density, job.density), (contact, job.contact)):
        function.x.array[: len(nodes)] = values[nodes]
        function.x.scatter_forward()
    tensor = fem.Function(fem.TensorFunctionSpace(domain, ("DG", 0)))
    dofs, cells = tensor.function_space.dofmap.list.array, domain.topology.original_cell_index
    tensor.x.array.reshape(-1, 2, 2)[dofs] = job.arrays["tensors"][cells]
    return density, contact, tensor


def _input_nodes(domain: Any, space: Any) -> Array:
    """The exported number of each node that this rank owns."""
    owned = space.dofmap.index_map
    nodes = np.empty(owned.size_local + owned.num_ghosts, np.int64)
    exported = np.asarray(domain.geometry.input_global_indices)
    nodes[space.dofmap.list.array] = exported[domain.geometry.dofmap.array]
    return nodes[: owned.size_local]


def _krylov(settings: dict[str, Any]) -> Any:
    options = PETSc.Options()
    options["ksp_type"], options["ksp_rtol"] = "gmres", settings["gmres rtol"]
    options["pc_type"] = {"ilu": "bjacobi", "hypre": "hypre"}[settings["preconditioner"]]  # ILU(0) by rank
    if settings["preconditioner"] == "hypre":
        options["pc_hypre_boomeramg_coarsen_type"] = "HMIS"
        options["pc_hypre_boomeramg_interp_type"] = "ext+i"
        options["pc_hypre_boomeramg_P_max"] = 4
    krylov = PETSc.KSP().create(WORLD)
    krylov.setFromOptions()
    return krylov


def _lagrange(times: list[float], at: float) -> Array:
    return np.array([math.prod((at - s) / (t - s) for s in times if s != t) for t in times])


def _combined(weights: Array, states: list[Array]) -> Array:
    total = weights[0] * states[0]
    for weight, state in zip(weights[1:], states[1:], strict=True):
        total += weight * state
    return total


def crank_nicolson(newton: Newton, state: Array, duration: float, steps: int) -> Array:
    c, rate, previous = duration / steps / 2, newton.rate(state), state
    for _ in range(steps):
        base = state + c * rate
        state, previous = newton.iterate(2 * state - previous, base, c), state
        rate = (state - base) / c
    return state


def _graded(duration: float, steps: int) -> Iterator[float]:
    """Short steps at first, while the order builds up."""
    ends = np.cumsum([1 / 8, 1 / 8, 1 / 4, 1 / 4, 1 / 2, 1 / 2] + [1] * steps)
    yield from (duration * ends / ends[-1]).tolist()


def bdf(newton: Newton, state: Array, duration: float, steps: int, order: int) -> Array:
    times, past = [0.0], [state]
    for t in _graded(duration, steps):
        if len(times) == 1:
            state = crank_nicolson(newton, state, t, 1)
        else:
            gaps = t - np.array(times[:order])
            c = 1 / (1 / gaps).sum()
            base = _combined(c * _lagrange(times[:order], t) / gaps, past[:order])
            guess = _combined(_lagrange(times, t), past)
            state = newton.iterate(guess, base, c)
        times, past = [t, *times[:order]], [state, *past[:order]]
    return state


def main(job: Job) -> None:
    newton, scheme = Newton(job), job.settings["scheme"]
    state, end = (
        (job.initial / job.density).T[newton.nodes].ravel(),
        sum(duration for duration, _ in job.stretches),
    )
    WORLD.barrier()
    with job.timed():
        for duration, newton.beta.value in job.stretches:
            steps = math.ceil(job.settings["steps"] * duration / end)
            if scheme == "Crank-Nicolson":
                state = crank_nicolson(newton, state, duration, steps)
            else:
                state = bdf(newton, state, duration, steps, int(scheme.removeprefix("BDF")))
    memory = WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    job.cpu_seconds = WORLD.allreduce(job.cpu_seconds)
    if parts := WORLD.gather((newton.nodes, state)):
        final = np.empty_like(job.initial)
        for nodes, values in parts:
            final[:, nodes] = values.reshape(len(nodes), -1).T
        job.finish(final * job.density, memory=memory, threads=WORLD.size)


if __name__ == "__main__":
    main(Job())
