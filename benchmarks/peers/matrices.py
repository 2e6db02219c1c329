"""The semi-discrete system in NumPy, for SciPy's solver.

A flat state holds one compartment after another, so every operation runs over contiguous memory.
"""

import numpy as np
from scipy import sparse

from benchmarks.peers.job import Array, Job


class Matrices:
    def __init__(self, job: Job) -> None:
        self.react, self.shape, self.diffusion = job.react, job.initial.shape, job.diffusion
        self.beta = 0.0
        self.mass, self.density, self.contact = job.arrays["mass"], job.density, job.contact
        if not np.ptp(self.contact):
            self.contact = self.contact[0]  # which saves a pass
        self.stiffness = sparse.csr_array(tuple(job.arrays[name] for name in ("data", "indices", "indptr")))
        relative = self.stiffness @ sparse.diags_array(1 / self.density)
        scaled = {d: sparse.diags_array(-d / self.mass) @ relative for d in set(self.diffusion)}
        self.operators = [scaled[d] for d in self.diffusion]

    def fill_rate(self, t: float, flat: Array, out: Array) -> None:
        state, rate = flat.reshape(self.shape), out.reshape(self.shape)
        for row, reaction in enumerate(self.react(self.beta * self.contact, state)):
            np.add(self.operators[row] @ state[row], reaction, out=rate[row])

    def rate(self, t: float, flat: Array) -> Array:
        self.fill_rate(t, flat, out := np.empty_like(flat))
        return out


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
        potential = flat.reshape(self.shape) / self.density
        for u, rate, d in zip(potential, out.reshape(self.shape), self.diffusion, strict=True):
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
