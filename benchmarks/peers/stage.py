"""One fused, threaded Numba pass over the nodes: diffusion, reactions and a Runge–Kutta combination.

States are (nodes, compartments), so that one walk along a row of the matrix serves every compartment.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from benchmarks.peers.job import Array, Job
from benchmarks.peers.kinetics import Reaction

# Puts a node's compartments in one register, which saves about a quarter.
numba.config.SLP_VECTORIZE = 1  # type: ignore[attr-defined]
# Not "reassoc", with which LLVM turns the short rows into slow gathers.
_FAST: dict[str, Any] = {"fastmath": {"contract", "arcp", "nnan", "ninf", "nsz"}, "error_model": "numpy"}


def _compiled(react: Reaction, diffusion: tuple[float, ...], uneven: bool) -> Callable[..., None]:
    """The arguments become constants of the machine code. There are two to four compartments."""
    count = len(diffusion)
    register_jitable(**_FAST)(react)

    @numba.njit(parallel=True, cache=True, **_FAST)
    def kernel(
        starts: Array, columns: Array, entries: Array, contact: Array, beta: float,
        out: Array, a: float, u: Array, b: float, v: Array, c: float, w: Array, d: float, x: Array, h: float,
    ) -> None:  # fmt: skip
        for node in numba.prange(len(starts) - 1):
            s0 = s1 = s2 = s3 = 0.0  # scalars stay in registers, as an array would not
            for k in range(starts[node], starts[node + 1]):
                j, entry = np.uint64(columns[k]), entries[k]
                s0, s1 = s0 + entry * u[j], s1 + entry * u[j + np.uint64(1)]
                if count > 2:
                    s2 += entry * u[j + np.uint64(2)]
                if count > 3:
                    s3 += entry * u[j + np.uint64(3)]
            i = np.uint64(node * count)
            here = (u[i], u[i + np.uint64(1)], u[i + np.uint64(2 % count)], u[i + np.uint64(3 % count)])
            sums, reactions = (s0, s1, s2, s3), react(beta * contact[node] if uneven else beta, here)
            for n in range(count):
                at, rate = i + np.uint64(n), diffusion[n] * sums[n] + reactions[n]
                out[at] = a * here[n] + b * v[at] + c * w[at] + d * x[at] + h * rate

    return kernel


class Stage:
    """`stage(out, a, u, b, v, c, w, d, x, h)` sets out = a·u + b·v + c·w + d·x + h·F(u), on flat states."""

    def __init__(self, job: Job) -> None:
        self.beta, self.initial, self._count = 0.0, job.initial.T.ravel(), len(job.initial)
        starts, columns = job.arrays["indptr"], job.arrays["indices"]
        entries = -job.arrays["data"] / np.repeat(job.arrays["mass"], np.diff(starts)) / job.density[columns]
        self._fixed = (
            starts.astype(np.uint32),
            (columns * self._count).astype(np.uint32),
            entries,
            job.contact,
        )
        self._kernel = _compiled(job.react, tuple(job.diffusion), bool(np.ptp(job.contact)))
        self.fill_rate(0.0, self.initial, np.empty_like(self.initial))  # compiles or loads it, untimed
        self.threads = numba.get_num_threads()

    def __call__(self, *arguments: float | Array) -> None:
        self._kernel(*self._fixed, self.beta, *arguments)

    def euler(self, out: Array, start: Array, h: float, u: Array) -> None:
        """out = start + h·F(u). An array that is named twice is fetched from memory once."""
        self(out, 0.0, u, 1.0, start, 0.0, u, 0.0, u, h)

    def fill_rate(self, t: float, u: Array, out: Array) -> None:
        self(out, 0.0, u, 0.0, u, 0.0, u, 0.0, u, 1.0)

    def by_compartment(self, flat: Array) -> Array:
        return flat.reshape(-1, self._count).T
