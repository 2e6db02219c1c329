"""A run from start to finish: the integrator's outputs, handed to the record and the store."""

import os
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from threadpoolctl import threadpool_limits

from fem_epi.case.case import Case
from fem_epi.case.cautions import cautions
from fem_epi.error_estimate import compare, refined
from fem_epi.errors import InputError, SolverError
from fem_epi.fem.integrals import Integrals
from fem_epi.interrupts import Interrupts
from fem_epi.output.folder import locked
from fem_epi.output.record import Record
from fem_epi.output.result import Result
from fem_epi.output.store import FolderStore, MemoryStore, Store
from fem_epi.stepping.integrator import Integrator


class Listener:
    """Told how a run is going."""

    def warned(self, warnings: list[str]) -> None:
        """Before the first step."""

    def reached(self, t: float) -> None:
        """After each step."""


def simulate(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    estimate_error: bool = False,
) -> Result:
    """Run a case. With `output`, write what `fem-epi run` writes there; without, keep it in memory.

    Raises InputError for bad input and SolverError if the run cannot go on.
    """
    folder = None if output is None else Path(output)
    return run(case, folder, Listener(), resume=resume, overwrite=overwrite, estimate_error=estimate_error)


def run(
    case: Case,
    folder: Path | None,
    listener: Listener,
    *,
    resume: bool,
    overwrite: bool,
    estimate_error: bool,
) -> Result:
    require_runnable(case, folder, resume, overwrite)
    finer = refined(case) if estimate_error else None
    with ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts())
        stack.enter_context(threadpool_limits(1, "blas"))  # its idle threads spin, and starve ours
        record = Record(case, Integrals(case.mesh), cautions(case))
        if folder is not None:
            stack.enter_context(locked(folder))
        store = MemoryStore(record) if folder is None else FolderStore(record, folder, resume, overwrite)
        listener.warned(list(record.warnings))

        def on_step(t: float) -> None:
            interrupts.check()
            listener.reached(t)

        with Integrator(case, record.latest, on_step) as integrator:
            record.method = integrator.corrector.name
            store_outputs(integrator, record, store, interrupts)
        del integrator  # its memory is needed by the refined run
        record.finish()
        store.commit("complete")
        if finer is not None:
            record.entries["error_estimate"] = compare(store.result(), finer, on_step)
            store.commit("complete")
        return store.result()


def require_runnable(case: Case, folder: Path | None, resume: bool, overwrite: bool) -> None:
    case.require_time()
    if resume and (overwrite or folder is None):
        raise InputError("--resume needs an output folder, and does not go with --overwrite. Choose one.")


def store_outputs(integrator: Integrator, record: Record, store: Store, interrupts: Interrupts) -> None:
    first = [] if record.outputs else [record.latest]
    try:
        with interrupts.held():
            store.begin()
        for snapshot in chain(first, integrator.snapshots()):
            with interrupts.held():
                store.add(record.observe(snapshot), snapshot.state)
    except (SolverError, InputError) as error:
        record.entries["error"] = str(error)
        store.commit("failed")
        raise
    except OSError as error:
        raise SolverError(
            f"cannot write {error.filename or 'the output'} at t = {record.latest.t:g}: {error.strerror}. "
            "What was written so far is intact. Make room, then go on with --resume."
        ) from error
