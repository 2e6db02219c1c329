"""Who does a fit's solves: this process, or one on each core. parallel/fitting.py adds MPI ranks.

Every solve has one thread, so the result does not depend on how many workers there are.
"""

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import repeat

from threadpoolctl import threadpool_limits

from fem_epi.errors import SolverError
from fem_epi.fitting.tasks import Constants, Outcome, Task, attempt
from fem_epi.limits import available_threads

_THREADS = "FEM_EPI_THREADS"


class Workers(ExitStack):
    """This process alone. A context manager."""

    def __enter__(self) -> "Workers":
        self.enter_context(one_thread())
        self.callback(_unpickled.cache_clear)
        return self

    def outcomes(self, task: Task, batch: Sequence[Constants]) -> Iterator[Outcome]:
        return (attempt(task, constants) for constants in batch)


class Cores(Workers):
    """Loky's processes, unlike the standard library's, ask nothing of the script that starts them."""

    def __init__(self, count: int) -> None:
        from loky import ProcessPoolExecutor

        super().__init__()
        single = dict.fromkeys([_THREADS, "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
        self._pool = ProcessPoolExecutor(count, initializer=_serve, initargs=[os.getpid()], env=single)
        self.callback(self._pool.shutdown, kill_workers=True)

    def outcomes(self, task: Task, batch: Sequence[Constants]) -> Iterator[Outcome]:
        from loky import BrokenProcessPool

        try:
            yield from self._pool.map(attempt_pickled, repeat(pickled(task)), batch)
        except BrokenProcessPool:
            raise SolverError(
                f"a worker process was lost, perhaps for lack of memory. Set {_THREADS}=1 to use none, and "
                "go on with --resume."
            ) from None


def local_workers(on_mesh: bool, unknowns: int) -> Workers:
    """A well-mixed solve takes less time than handing it over."""
    if not on_mesh:
        return Workers()
    count = min(available_threads(), unknowns)
    return Cores(count) if count > 1 else Workers()


def pickled(task: Task) -> bytes:
    import cloudpickle

    if "_packed" not in vars(task):
        vars(task)["_packed"] = cloudpickle.dumps(task)
    return vars(task)["_packed"]


def attempt_pickled(packed: bytes, constants: Constants) -> Outcome:
    return attempt(_unpickled(packed), constants)


@lru_cache(maxsize=2)  # a search turns from means to slopes and back, and each task keeps its solver
def _unpickled(packed: bytes) -> Task:
    return pickle.loads(packed)


@contextmanager
def one_thread() -> Iterator[None]:
    before = os.environ.get(_THREADS)
    os.environ[_THREADS] = "1"
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        if before is None:
            del os.environ[_THREADS]
        else:
            os.environ[_THREADS] = before


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
