"""A run from start to finish: the integrator's outputs, handed to the record and the store."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

from threadpoolctl import threadpool_limits

from fem_epi.case.case import Case
from fem_epi.case.cautions import cautions
from fem_epi.error_estimate import compare, refined
from fem_epi.errors import InputError, SolverError
from fem_epi.fem.integrals import Integrals
from fem_epi.interrupts import Interrupts, callers_errors_unchanged
from fem_epi.output.begun_with import as_begun
from fem_epi.output.folder import SUMMARY, locked, read_summary
from fem_epi.output.memory import MemoryStore
from fem_epi.output.record import Monitor, Record
from fem_epi.output.result import Result
from fem_epi.output.store import FolderStore, Store, reading_checkpoint
from fem_epi.stepping import lsoda
from fem_epi.stepping.integrator import Integrator, Snapshot

_MENDS = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room"),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM), "Close any program that has it open, or check its permissions"
    ),
}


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
    """Runs a case from its start to `time.end`.

    Args:
        case: from `load_case` or `make_case`.
        output: a folder for what `fem-epi run` writes. Without one, the result is kept in memory.
        resume: whether to go on from the last output in that folder, also to a later end.
        overwrite: whether to replace earlier results there.
        estimate_error: whether to repeat the run with finer steps and cells, and put the differences in
            the summary under "error_estimate".

    Returns:
        The densities, totals and counts at each output time, with any doubts in its `warnings`.

    Raises:
        InputError: for bad input, or a folder that holds other results.
        SolverError: if the run cannot go on. What it has written so far is intact.
    """
    folder = None if output is None else Path(output)
    with callers_errors_unchanged():
        return run(
            case, folder, Listener(), resume=resume, overwrite=overwrite, estimate_error=estimate_error
        )


def run(
    case: Case,
    folder: Path | None,
    listener: Listener,
    *,
    resume: bool,
    overwrite: bool,
    estimate_error: bool,
) -> Result:
    case = require_runnable(case.as_edited(), folder, resume, overwrite)
    finer = refined(case) if estimate_error else None
    with ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts())
        if case.mesh is not None:
            stack.enter_context(threadpool_limits(1, "blas"))  # its idle threads spin, and starve ours
        integrals = Integrals(case.mesh)
        store: MemoryStore | FolderStore
        if folder is None:
            record = Record(case, integrals, cautions(case))
            store = MemoryStore(record, partial(monitor_for, case, integrals))
        else:
            record = Record(case, integrals, cautions(case), monitor_for(case, integrals))
            stack.enter_context(locked(folder))
            store = FolderStore(record, folder, resume, overwrite)
        listener.warned(list(record.warnings))

        def on_step(t: float) -> None:
            interrupts.check()
            listener.reached(t)

        if course := lsoda.course(case, record.latest, case.require_time().outputs):
            _store_course(course, record, store, interrupts)
        else:
            with Integrator(case, record.latest, on_step) as integrator:
                store_outputs(integrator, record, store, interrupts)
            del integrator  # its memory is needed by the refined run
        record.finish()
        complete(record, store)
        if finer is not None:
            record.entries["error_estimate"] = compare(store.result(), finer, on_step)
            complete(record, store)
        return store.result()


def monitor_for(case: Case, integrals: Integrals) -> Monitor:
    from fem_epi.analysis.global_stability.monitor import RunMonitor

    return RunMonitor(case, integrals)


def require_runnable(case: Case, folder: Path | None, resume: bool, overwrite: bool) -> Case:
    """Returns the case to run: that is `case`, but on the mesh that a resumed run began with."""
    case.require_time()
    if resume and (overwrite or folder is None):
        raise InputError("--resume needs an output folder, and does not go with --overwrite. Choose one.")
    if not resume or folder is None or not (folder / SUMMARY).exists():
        return case
    with reading_checkpoint(folder):
        return as_begun(case, folder, read_summary(folder))


def store_outputs(integrator: Integrator, record: Record, store: Store, interrupts: Interrupts) -> None:
    _store(integrator.snapshots(), lambda: integrator.corrector.name, record, store, interrupts)


def _store_course(course: lsoda.Course, record: Record, store: Store, interrupts: Interrupts) -> None:
    if isinstance(store, MemoryStore):  # a row at a time would take longer than the solve
        record.method = lsoda.METHOD
        store.add_course(course)
    else:
        _store(course.snapshots(), lambda: lsoda.METHOD, record, store, interrupts)


def _store(
    snapshots: Iterator[Snapshot],
    method: Callable[[], str],
    record: Record,
    store: Store,
    interrupts: Interrupts,
) -> None:
    first = [] if record.outputs else [record.latest]
    record.method = method()
    with _writing(record):
        try:
            with interrupts.held():
                store.begin()
            for snapshot in chain(first, snapshots):
                with interrupts.held():
                    record.method = method()  # which changes if the kernels fail
                    store.add(record.observe(snapshot), snapshot.state)
        except (SolverError, InputError) as error:
            record.entries["error"] = str(error)
            store.commit("failed")
            raise


def complete(record: Record, store: Store) -> None:
    with _writing(record):
        store.commit("complete")


@contextmanager
def _writing(record: Record) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:  # not the system's
            raise
        raise SolverError(
            f"cannot write {error.filename2 or error.filename or 'the output'} at t = {record.latest.t:g}: "
            f"{error.strerror}. What was written so far is intact. "
            f"{_MENDS.get(error.errno, 'Check the folder and its disk')}, then go on with --resume."
        ) from error
