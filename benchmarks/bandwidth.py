"""The memory bandwidth of our right-hand side and Jacobian product, beside a triad on the same threads.

Only compulsory bytes count: each input read once and each result written once. Arrays that merely pass
from one kernel to the next do not, nor, as in STREAM, does the read that precedes a write.
"""

import statistics
import time
from collections.abc import Callable

import numpy as np

import fem_epi
from benchmarks.peers.job import Stepping
from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.krylov import KrylovCorrector
from fem_epi.stepping.compiled.ordering import interleaved
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.newton import Equation

_TRIAD_LENGTH = 20_000_000
_ROUNDS = 25


@Kernel
def _triad(low: int, high: int, out: Floats, first: Floats, second: Floats) -> None:
    out, first, second = out[low:high], first[low:high], second[low:high]
    for i in range(len(out)):
        out[i] = first[i] + 3.0 * second[i]


def compulsory_bytes(system: System, corrector: KrylovCorrector) -> dict[str, int]:
    """The right-hand side also writes the reactions' Jacobian, of which only the non-zeros count."""
    state = 8 * system.case.initial.size
    mesh = sum(array.nbytes for array in corrector.preconditioner.cycle.level.edges) + system.mass.nbytes
    slopes = sum(slope != 0 for slope in system.source_derivatives)
    jacobian = corrector.reactions.blocks.itemsize * slopes * len(system.mass)
    # Reads the state and the past steps' sum. The product needs the state only at limited edges: not counted.
    return {"residual": mesh + jacobian + 3 * state, "product": mesh + jacobian + 2 * state}


def _median_seconds(kernels: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Taken in turn, so that they meet the same machine and push each other's data out of the cache."""
    times: dict[str, list[float]] = {name: [] for name in kernels}
    for _ in range(_ROUNDS):
        for name, kernel in kernels.items():
            start = time.perf_counter()
            kernel()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def main(job: Stepping) -> None:
    system = System(fem_epi.load_case(job.source), renumber=True)
    state, base, vector, right, out = np.random.default_rng(0).uniform(0.5, 1, (5, *system.shape))
    streams = np.ones((3, _TRIAD_LENGTH))
    with Team(len(state)) as team, job.timed():
        system.renumber(interleaved(system, team))
        corrector = KrylovCorrector(system, CompiledVectors(system, team))
        seconds = _median_seconds(
            {
                "triad": lambda: team.run(_triad, team.spans(_TRIAD_LENGTH), *streams),
                "residual": lambda: corrector.residual(Equation(0.0, 0.1, base), state, right),
                "product": lambda: corrector.product(vector, out),
            }
        )
    moved = {"triad": streams.nbytes, **compulsory_bytes(system, corrector)}
    kernels = {name: {"bytes": moved[name], "seconds": seconds[name]} for name in seconds}
    job.finish(np.zeros(0), threads=team.size, nodes=len(state), kernels=kernels)


if __name__ == "__main__":
    main(Stepping())
