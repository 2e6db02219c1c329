"""A run on several ranks: rank 0 `lead`s it in place of the serial `run`, and the others `follow`."""

from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from fem_epi import limits
from fem_epi.case.case import Case
from fem_epi.case.cautions import cautions
from fem_epi.error_estimate import Reruns, compare, refined
from fem_epi.errors import InputError
from fem_epi.interrupts import Interrupts
from fem_epi.output.folder import locked
from fem_epi.output.record import Record
from fem_epi.output.result import Result
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.integrator import PetscIntegrator
from fem_epi.parallel.newton import chosen_preconditioner
from fem_epi.parallel.partition import Part, numberings, packed, unpacked
from fem_epi.parallel.ranks import Ranks, SharedInterrupts
from fem_epi.parallel.store import Ledger, SharedStore
from fem_epi.parallel.system import PartIntegrals
from fem_epi.simulation import Listener, complete, monitor_for, require_runnable, run, store_outputs
from fem_epi.stepping.compiled.cache import KernelError
from fem_epi.stepping.integrator import require_jit


@dataclass(frozen=True)
class _Job:
    folder: Path
    resume: bool
    overwrite: bool
    warnings: list[str]


def lead(
    ranks: Ranks,
    case: Case,
    folder: Path,
    listener: Listener,
    *,
    resume: bool,
    overwrite: bool,
    estimate_error: bool,
) -> Result:
    if case.mesh is None or case.mesh.mixed or len(case.mesh.points) < ranks.size:
        mixed = case.mesh is not None and case.mesh.mixed
        cause = "is mixed by region" if mixed else f"has fewer nodes than the {ranks.size} ranks"
        idle = f"This case {cause}, so one rank runs it. Leave out mpiexec."
        case = replace(case, warnings=(*case.warnings, idle)) if ranks.size > 1 else case
        return run(case, folder, listener, resume=resume, overwrite=overwrite, estimate_error=estimate_error)
    case = require_runnable(case, folder, resume, overwrite)
    with limits.shared_among(1):  # rank 0 runs it alone
        finer = refined(case) if estimate_error else None
    job = _Job(folder.absolute(), resume, overwrite, [*cautions(case), *_solver_cautions()])
    with locked(folder), threadpool_limits(1, "blas"):
        with SharedInterrupts(ranks) as interrupts:
            ranks.summon()
            ranks.world.bcast(job)
            ledger = _step(ranks, _deal(ranks, case), job, interrupts, listener, case)
        assert ledger is not None
        if finer is not None:
            _estimate_error(ledger, finer, listener)
        return ledger.result()


def _solver_cautions() -> list[str]:
    try:
        require_jit()
    except KernelError as error:
        raise InputError(
            f"{error}, but MPI needs the compiled kernels. Unset it, or run on one rank."
        ) from None
    if not (name := chosen_preconditioner()):
        return []
    return [
        f"PETSC_OPTIONS chooses the preconditioner {name}. Unlike ours, it may carry its error far ahead of "
        "a front, where step control cannot see it. Compare with a run without it."
    ]


def follow(ranks: Ranks) -> None:
    if ranks.summon():
        with threadpool_limits(1, "blas"), SharedInterrupts(ranks) as interrupts:
            job = ranks.world.bcast(None)
            _step(ranks, unpacked(ranks.objects.recv(source=0)), job, interrupts, Listener(), None)


def _deal(ranks: Ranks, case: Case) -> Part:
    """One part at a time, so that rank 0 never holds a second copy of the whole. Returns its own."""
    assert case.mesh is not None
    messages = (packed(case, case.mesh, numbering) for numbering in numberings(case.mesh, ranks.size))
    own = next(messages)
    for rank, message in enumerate(messages, 1):
        ranks.objects.send(message, rank)
    return unpacked(own)


def _step(
    ranks: Ranks, part: Part, job: _Job, interrupts: Interrupts, listener: Listener, whole: Case | None
) -> Ledger | None:
    halo = Halo(ranks, part.numbering.owned, part.numbering.sources)
    # Rank 0 judges the final state's stability, for which it needs the shape of the whole domain.
    observed = part.case if whole is None else replace(part.case, mesh=whole.mesh)
    integrals = PartIntegrals(part, ranks)
    record = Record(observed, integrals, job.warnings, monitor_for(observed, integrals))
    store = SharedStore(record, part, halo, whole, job.folder, resume=job.resume, overwrite=job.overwrite)
    interrupts.check()
    listener.warned(list(record.warnings))

    def on_step(t: float) -> None:
        interrupts.check()
        listener.reached(t)

    with PetscIntegrator(part, halo, record.latest, on_step) as integrator:
        record.method = integrator.corrector.name
        store_outputs(integrator, record, store, interrupts)
    record.finish()
    complete(record, store)
    return store.ledger


def _estimate_error(ledger: Ledger, finer: Reruns, listener: Listener) -> None:
    """On rank 0 alone."""
    with Interrupts() as interrupts:

        def on_step(t: float) -> None:
            interrupts.check()
            listener.reached(t)

        ledger.record.entries["error_estimate"] = compare(ledger.result(), finer, on_step)
        complete(ledger.record, ledger)
