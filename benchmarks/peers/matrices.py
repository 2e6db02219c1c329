"""The semi-discrete system in NumPy, for solvers of ordinary differential equations.

A flat state holds one compartment after another, so every operation runs over contiguous memory.
"""

import numpy as np
from scipy import sparse

from benchmarks.peers.job import Array, Job


class Matrices:
    def __init__(self, job: Job) -> None:
        self.react, self.shape, self.diffusion = job.react, job.initial.shape, job.diffusion
        self.beta = 0.0
        self.mass = job.arrays["mass"]
        self.stiffness = sparse.csr_array(tuple(job.arrays[name] for name in ("data", "indices", "indptr")))
        scaled = {d: sparse.diags_array(-d / self.mass) @ self.stiffness for d in set(self.diffusion)}
        self.operators = [scaled[d] for d in self.diffusion]

    def fill_rate(self, t: float, flat: Array, out: Array) -> None:
        state, rate = flat.reshape(self.shape), out.reshape(self.shape)
        for row, reaction in enumerate(self.react(self.beta, state)):
            np.add(self.operators[row] @ state[row], reaction, out=rate[row])

    def rate(self, t: float, flat: Array) -> Array:
        self.fill_rate(t, flat, out := np.empty_like(flat))
        return out

    def jacobian(self, t: float, flat: Array) -> sparse.csc_array:
        """The reactions' part is exact, by complex steps."""
        state, step = flat.reshape(self.shape), 1e-150
        slopes = [self.react(self.beta, state + 1j * step * unit[:, None]) for unit in np.eye(len(state))]
        blocks = [[sparse.diags_array(f.imag / step) for f in row] for row in zip(*slopes, strict=True)]
        return sparse.csc_array(sparse.block_array(blocks) + sparse.block_diag(self.operators))


class LimitedMatrices(Matrices):
    """With our limiter on the edges of negative weight. Only used to check our reference solution."""

    def __init__(self, job: Job, limit: float) -> None:
        super().__init__(job)
        edges = sparse.triu(self.stiffness, 1).tocoo()
        obtuse = edges.data > 0
        self._weights, self._limit = -edges.data[obtuse], limit
        self._ends = tuple(end[obtuse].astype(np.intp) for end in edges.coords)

    def fill_rate(self, t: float, flat: Array, out: Array) -> None:
        super().fill_rate(t, flat, out)
        for u, rate, d in zip(flat.reshape(self.shape), out.reshape(self.shape), self.diffusion, strict=True):
            here, there = u[self._ends[0]], u[self._ends[1]]
            difference, bound = there - here, self._limit * np.maximum(np.minimum(here, there), 0)
            hit = np.flatnonzero(np.abs(difference) > bound / 2)
            excess, bound = np.abs(difference[hit]) - bound[hit] / 2, bound[hit]
            bent = np.minimum(excess, bound)  # a parabola joins the two straight parts
            lost = excess - bent + bent * (bent / (2 * bound + 1e-300))
            change = -d * self._weights[hit] * np.copysign(lost, difference[hit])
            for end, sign in zip(self._ends, (1, -1), strict=True):
                np.add.at(rate, end[hit], sign * change / self.mass[end[hit]])


def matrices(job: Job) -> Matrices:
    return LimitedMatrices(job, job.settings["limit"]) if "limit" in job.settings else Matrices(job)
