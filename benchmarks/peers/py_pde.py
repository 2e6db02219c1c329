"""py-pde on a Cartesian grid, with a compiled right-hand side as its manual advises for speed.

It keeps no compiled code on disk, so its whole command always includes compiling. Its stepping does not.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pde

from benchmarks.peers.job import Array, Job

# How far along the negative axis each fixed-step method is stable.
_STABLE = {"euler": 2.0, "adams-bashforth": 1.0, "runge-kutta": 2.785}


class Equation(pde.PDEBase):
    def __init__(self, job: Job, grid: Any) -> None:
        super().__init__()
        ((_, beta),), diffusion = job.stretches, tuple(job.diffusion)
        react = numba.njit(job.react, fastmath=True, error_model="numpy", inline="always")
        laplace = grid.make_operator("laplace", bc="auto_periodic_neumann", backend="numba")

        @numba.njit(fastmath=True, error_model="numpy")
        def rate(state: Array) -> Array:
            result, count = np.empty(state.shape), len(diffusion)
            for row in range(count):
                laplace(state[row], result[row])
            densities, rates = state.reshape(count, -1), result.reshape(count, -1)
            for node in range(rates.shape[1]):
                reactions = react(beta, densities[:, node])
                for row in range(count):
                    rates[row, node] = diffusion[row] * rates[row, node] + reactions[row]
            return result

        self._rate = numba.njit(lambda state, t: rate(np.ascontiguousarray(state)))  # fields have ghost cells

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        result = state.copy()
        result.data = self._rate(state.data, t)
        return result

    def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[Array, float], Array]:
        return self._rate


def main(job: Job) -> None:
    shape, side, method = job.arrays["shape"].tolist(), float(job.arrays["side"]), job.settings["method"]
    grid, ((end, _),) = pde.CartesianGrid([(0, side)] * len(shape), shape), job.stretches
    state = pde.FieldCollection([pde.ScalarField(grid, row.reshape(shape)) for row in job.initial])
    equation = Equation(job, grid)
    if method == "scipy":
        rtol = job.settings["rtol"]
        solver: Any = pde.ScipySolver(equation, backend="numba", rtol=rtol, atol=1e-4 * rtol)
        step, steps = None, None
    else:
        fastest = 4 * len(shape) * max(job.diffusion) * (shape[0] / side) ** 2
        steps = max(job.settings["least steps"], math.ceil(end * (1.001 * fastest + 2) / _STABLE[method]))
        solver, step = pde.solvers.base.SolverBase.from_name(method, equation, backend="numba"), end / steps
    stepper = solver.make_stepper(state, step)
    stepper(state.copy(), 0.0, step or 1e-6 * end)  # compiles whatever is left
    with job.timed():
        stepper(state, 0.0, float(end))
    threaded = math.prod(shape) >= pde.config["backend.numba.multithreading_threshold"]
    threads = numba.get_num_threads() if threaded else 1
    job.finish(state.data.reshape(job.initial.shape), steps=steps, threads=threads)


if __name__ == "__main__":
    main(Job())
