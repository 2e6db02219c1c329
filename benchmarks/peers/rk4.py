"""The classical Runge–Kutta method on RKC's fused stage, which wins where diffusion is not stiff."""

import math

import numpy as np

from benchmarks.peers.job import Job
from benchmarks.peers.stage import Stage

_STABLE = 2.785  # how far along the negative axis


def main(job: Job) -> None:
    stage, total = Stage(job), 0
    state, (second, third, fourth) = stage.initial.copy(), np.empty((3, job.initial.size))
    with job.timed():
        for duration, stage.beta in job.stretches:
            steps = max(job.settings["least steps"], math.ceil(duration * job.radius / _STABLE))
            h, total = duration / steps, total + steps
            for _ in range(steps):
                stage.euler(second, state, h / 2, state)
                stage.euler(third, state, h / 2, second)
                stage.euler(fourth, state, h, third)
                stage(state, 1 / 3, fourth, 2 / 3, third, 1 / 3, second, -1 / 3, state, h / 6)
    job.finish(stage.by_compartment(state), steps=total, passes=4 * total, threads=stage.threads)


if __name__ == "__main__":
    main(Job())
