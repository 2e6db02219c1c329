"""SciPy's RK45 on a NumPy right-hand side, stepped directly so that no past state is stored."""

from scipy import integrate
from threadpoolctl import threadpool_info

from benchmarks.peers.job import Job
from benchmarks.peers.matrices import matrices


def main(job: Job) -> None:
    system, state, settings, steps = matrices(job), job.initial.ravel(), job.settings, 0
    options = {"rtol": settings["rtol"], "atol": settings["rtol"] * settings["atol/rtol"]}
    with job.timed():
        for duration, system.beta in job.stretches:
            solver = integrate.RK45(system.rate, 0, state, duration, **options)
            while solver.status == "running":
                failure, steps = solver.step(), steps + 1
            if solver.status != "finished":
                raise RuntimeError(failure)
            state = solver.y
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    job.finish(state.reshape(system.shape), steps=steps, threads=threads)


if __name__ == "__main__":
    main(Job())
