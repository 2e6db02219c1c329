"""SUNDIALS CVODE through scikit-sundae: BDF with GMRES, on RKC's compiled, threaded right-hand side."""

from sksundae.cvode import CVODE, CVODEPrecond

from benchmarks.peers.job import Job
from benchmarks.peers.stage import Stage


def main(job: Job) -> None:
    stage, settings = Stage(job), job.settings
    state, options = (
        stage.initial,
        {"rtol": settings["rtol"], "atol": settings["rtol"] * settings["atol/rtol"]},
    )
    if settings["preconditioner"] != "none":
        from benchmarks.peers.preconditioner import Preconditioner  # importing PyAMG takes time

        options["precond"] = CVODEPrecond(None, Preconditioner(job, settings["preconditioner"]).solve)
    with job.timed():
        solver = CVODE(stage.fill_rate, linsolver="gmres", krylov_dim=20, max_num_steps=10**6, **options)
        for duration, stage.beta in job.stretches:
            solver.init_step(0.0, state)
            result = solver.step(float(duration), tstop=float(duration))
            if not result.success:
                raise RuntimeError(result.message)
            state = result.y
    job.finish(stage.by_compartment(state), threads=stage.threads)


if __name__ == "__main__":
    main(Job())
