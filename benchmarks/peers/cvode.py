"""SUNDIALS CVODE through scikit-sundae: BDF with GMRES, preconditioned by compartment on M + γ·d·K."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel
from scipy import sparse
from sksundae.cvode import CVODE, CVODEPrecond

from benchmarks.peers.job import Array, Job
from benchmarks.peers.matrices import Matrices, matrices

_MILD = 3.0  # γ·d·K/M on the diagonal, below which a sweep does as well as a cycle


class Preconditioner:
    """Cycles and sweeps are kept, with γ·d rounded to a power of 4."""

    def __init__(self, system: Matrices, multigrid: bool) -> None:
        self._system, self._multigrid = system, multigrid
        self._stiffness = float(np.median(system.stiffness.diagonal() / system.mass))
        self._kept: dict[int, Callable[[Array], Array]] = {}

    def solve(
        self, t: float, y: Array, rate: Array, right: Array, out: Array, gamma: float, delta: float, side: int
    ) -> None:
        system = self._system
        for row, d in enumerate(system.diffusion):
            power = round(math.log(gamma * d, 4))
            if power not in self._kept:
                self._kept[power] = self._build(4.0**power)
            out.reshape(system.shape)[row] = self._kept[power](system.mass * right.reshape(system.shape)[row])

    def _build(self, gain: float) -> Callable[[Array], Array]:
        mass = self._system.mass
        if gain * self._stiffness < 0.1:
            return lambda right: right / mass
        matrix = sparse.csr_array(sparse.diags_array(mass) + gain * self._system.stiffness)
        if not self._multigrid or gain * self._stiffness < _MILD:
            return partial(_sweep, matrix)
        before, after = (("gauss_seidel", {"sweep": sweep}) for sweep in ("forward", "backward"))
        return partial(_cycle, pyamg.ruge_stuben_solver(matrix, presmoother=before, postsmoother=after))


def _sweep(matrix: sparse.csr_array, right: Array) -> Array:
    gauss_seidel(matrix, solution := np.zeros_like(right), right, sweep="symmetric")
    return solution


def _cycle(hierarchy: pyamg.MultilevelSolver, right: Array, depth: int = 0) -> Array:
    """PyAMG's V-cycle, without the residual norms that its own `solve` adds to each."""
    level = hierarchy.levels[depth]
    if depth == len(hierarchy.levels) - 1:
        return hierarchy.coarse_solver(level.A, right)
    level.presmoother(level.A, solution := np.zeros_like(right), right)
    solution += level.P @ _cycle(hierarchy, level.R @ (right - level.A @ solution), depth + 1)
    level.postsmoother(level.A, solution, right)
    return solution


def main(job: Job) -> None:
    system, state, settings = matrices(job), job.initial.ravel(), job.settings
    options = {"rtol": settings["rtol"], "atol": settings["rtol"] * settings["atol/rtol"]}
    with job.timed():
        if settings["preconditioner"] != "none":
            preconditioner = Preconditioner(system, settings["preconditioner"] == "multigrid")
            options["precond"] = CVODEPrecond(None, preconditioner.solve)
        solver = CVODE(system.fill_rate, linsolver="gmres", krylov_dim=20, max_num_steps=10**6, **options)
        for duration, system.beta in job.stretches:
            solver.init_step(0.0, state)
            result = solver.step(float(duration), tstop=float(duration))
            if not result.success:
                raise RuntimeError(result.message)
            state = result.y
    job.finish(state.reshape(system.shape))


if __name__ == "__main__":
    main(Job())
