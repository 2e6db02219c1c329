"""Verifying several sets at once, one on each core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.errors import SolverError
from fem_epi.limits import available_threads

if TYPE_CHECKING:
    from fem_epi.verification.comparison import Comparison

_LEAST_SHARE = 4  # sets; starting a process costs as much as verifying a few


def verify_sets(folders: Sequence[Path]) -> Iterator["Comparison"]:
    """The results in the order of `folders`, each as soon as it is known."""
    count = min(available_threads(), len(folders) // _LEAST_SHARE)
    if count < 2:
        yield from map(_verified, folders)
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from pool.map(_verified, folders)
    except BrokenProcessPool:
        raise SolverError("a worker process was lost. Set FEM_EPI_THREADS=1 to use none.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _verified(folder: Path) -> "Comparison":
    from fem_epi.verification.comparison import verify_set

    return verify_set(folder)


def _start_worker() -> None:
    """A worker has one core, leaves Ctrl-C to its parent, and does not outlive it."""
    os.environ.update(FEM_EPI_THREADS="1")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
