"""CVODE's preconditioner: PyAMG on mass·density + γ·d·K, for each compartment."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel
from scipy import sparse

from benchmarks.peers.job import Array, Job

_MILD = 3.0  # γ·d·K/M on the diagonal, below which a sweep does as well as a cycle


class Preconditioner:
    """Cycles and sweeps are kept, with γ·d rounded to a power of 4."""

    def __init__(self, job: Job, kind: str) -> None:
        self._diffusion, self._density, self._multigrid = job.diffusion, job.density, kind == "multigrid"
        self._mass, self._uneven = job.arrays["mass"], bool(np.ptp(job.density))
        self._matrix = sparse.csr_array(tuple(job.arrays[name] for name in ("data", "indices", "indptr")))
        self._stiffness = float(np.median(self._matrix.diagonal() / (self._mass * self._density)))
        self._kept: dict[int, Callable[[Array], Array]] = {}

    def solve(
        self, t: float, y: Array, rate: Array, right: Array, out: Array, gamma: float, delta: float, side: int
    ) -> None:
        count = len(self._diffusion)
        for row, d in enumerate(self._diffusion):
            power = round(math.log(gamma * d, 4))
            if power not in self._kept:
                self._kept[power] = self._build(4.0**power)
            potential = self._kept[power](self._mass * right[row::count])
            out[row::count] = potential * self._density if self._uneven else potential

    def _build(self, gain: float) -> Callable[[Array], Array]:
        mass = self._mass * self._density
        if gain * self._stiffness < 0.1:
            return lambda right: right / mass
        matrix = sparse.csr_array(sparse.diags_array(mass) + gain * self._matrix)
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
