"""The pool of worker processes, and the limit of one thread under which they and their parent work."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self, TypeVar

from fem_epi.errors import SolverError
from fem_epi.limits import available_threads

Result = TypeVar("Result")
_THREADS = "FEM_EPI_THREADS"


def available_processes() -> int:
    """How many workers to start at most. A worker of the user's own pool may start none."""
    return 1 if multiprocessing.current_process().daemon else _limit.threads_outside()


class Pool:
    """A context manager. Each worker has one thread, leaves Ctrl-C to its parent, and does not outlive it.

    Loky's processes, unlike the standard library's, ask nothing of the script that starts them.
    `mend` is added to the message about a lost worker.
    """

    def __init__(self, count: int, mend: str = "") -> None:
        from loky import ProcessPoolExecutor

        single = dict.fromkeys([_THREADS, "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
        self._executor = ProcessPoolExecutor(count, initializer=_serve, initargs=[os.getpid()], env=single)
        self._mend = mend

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._executor.shutdown(kill_workers=any(exception))  # a killed worker may leak a lock

    def map(self, function: Callable[..., Result], *arguments: Iterable[Any]) -> Iterator[Result]:
        """Yields the results in order, each as soon as it is known. Raises SolverError if a worker dies."""
        from loky import BrokenProcessPool

        try:
            yield from self._executor.map(function, *arguments)
        except BrokenProcessPool:
            raise SolverError(
                "a worker process was lost, perhaps for lack of memory. "
                f"Set {_THREADS}=1 to use none{self._mend}."
            ) from None


def _serve(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    """Watches the process itself, since on Windows `os.getppid` stays the same when it dies."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(1)


class _Limit:
    """Thread limits belong to the whole process, so the first holder sets them and the last lifts them."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo, self._threads = threading.Lock(), 0, ExitStack(), 1

    def threads_outside(self) -> int:
        with self._lock:
            return self._threads if self._holders else available_threads()

    def acquire(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._holders:
                self._threads = available_threads()
                self._undo.enter_context(threadpool_limits(1, "blas"))
                self._undo.callback(_set_threads, os.environ.get(_THREADS))
                _set_threads("1")
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


def _set_threads(typed: str | None) -> None:
    if typed is None:
        os.environ.pop(_THREADS, None)
    else:
        os.environ[_THREADS] = typed


_limit = _Limit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Inside, our kernels and BLAS use one thread. Several threads may enter and leave in any order."""
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()
