"""Second-order Runge–Kutta–Chebyshev (Sommeijer, Shampine and Verwer 1997), one fused pass to a stage.

Each stretch of time takes a tuned number of equal steps, and the spectral radius comes with the matrices.
Both favour this peer: at equal error the paper's step control takes about as many stages here, besides
the cost of its estimates.
"""

import itertools

import numpy as np

from benchmarks.peers.job import Array, Job
from benchmarks.peers.stage import Stage

_DAMPING = 2 / 13
Weights = tuple[float, float, float, float, float]


def _chebyshev(stages: int) -> tuple[float, list[float], list[float], list[float]]:
    """w₀, and there the polynomials of degree 0 to `stages`, with their first and second derivatives."""
    w0 = 1 + _DAMPING / stages**2
    values, slopes, bends = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(stages - 1):
        bends.append(4 * slopes[-1] + 2 * w0 * bends[-1] - bends[-2])
        slopes.append(2 * values[-1] + 2 * w0 * slopes[-1] - slopes[-2])
        values.append(2 * w0 * values[-1] - values[-2])
    return w0, values, slopes, bends


def coefficients(stiffness: float) -> tuple[float, list[Weights]]:
    """The fewest stages that are stable for step × spectral radius = `stiffness`.

    The first is Y₁ = Y₀ + μ·h·F(Y₀). Returns μ, and for each later stage the weights of the last stage, the
    one before it, Y₀, Y₁ and h·F. Y₁ stands in for the paper's F(Y₀), which so needs no pass of its own.
    """
    for stages in itertools.count(max(2, int((stiffness / 0.66) ** 0.5))):
        w0, values, slopes, bends = _chebyshev(stages)
        w1 = slopes[-1] / bends[-1]
        if (1 + w0) / w1 >= stiffness:
            break
    b = [bends[max(j, 2)] / slopes[max(j, 2)] ** 2 for j in range(stages + 1)]
    first, later = b[1] * w1, []
    for j in range(2, stages + 1):
        mu, nu, gain = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * w1 * b[j] / b[j - 1]
        of_first = -(1 - b[j - 1] * values[j - 1]) * gain / first
        later.append((mu, nu, 1 - mu - nu - of_first, of_first, gain))
    return first, later


def advance(stage: Stage, state: Array, duration: float, steps: int, radius: float) -> tuple[Array, int]:
    """The state after `duration`, and the number of passes that it took."""
    h, (opening, even, odd) = duration / steps, np.empty((3, len(state)))
    first, later = coefficients(h * radius)
    for _ in range(steps):
        stage.euler(opening, state, first * h, state)
        last, before = opening, state
        for mu, nu, of_start, of_first, gain in later[:-1]:
            stage(even, mu, last, nu, before, of_start, state, of_first, opening, gain * h)
            last, before, even, odd = even, last, odd, even
        mu, nu, of_start, of_first, gain = later[-1]  # in place, since no stage follows that needs Y₀
        stage(state, mu, last, nu, before, of_start, state, of_first, opening, gain * h)
    return state, steps * (1 + len(later))


def main(job: Job) -> None:
    stage, steps, passes = Stage(job), job.settings["steps"], 0
    state = stage.initial.copy()
    with job.timed():
        for duration, stage.beta in job.stretches:
            state, more = advance(stage, state, duration, steps, job.radius)
            passes += more
    job.finish(
        stage.by_compartment(state), steps=steps * len(job.stretches), passes=passes, threads=stage.threads
    )


if __name__ == "__main__":
    main(Job())
