"""The processes of a run: how they combine numbers, and how they fail, stop and leave as one."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from fem_epi.arrays import Floats
from fem_epi.interrupts import Interrupts

_PATIENCE = 5.0  # seconds that a failed rank waits for the others before it ends them
_NAP = 0.005


class Ranks:
    """Methods are collective. Rank 0, the `first`, reads the case and speaks to the user."""

    def __init__(self) -> None:
        self.world = MPI.COMM_WORLD
        self.rank, self.size = self.world.rank, self.world.size
        self.first = self.rank == 0
        self.objects = pkl5.Intracomm(self.world)  # has no limit of 2 GB on a message
        self._exit = self.world.Dup()  # apart from the run's traffic, in which other ranks may be stuck
        self._summoned = self._united = False

    def total(self, values: Any) -> Any:
        return self._reduced(values, MPI.SUM)

    def largest(self, values: Any) -> Any:
        return self._reduced(values, MPI.MAX)

    def stacked(self, own: Floats) -> Floats:
        """With a first axis for the ranks."""
        rows = np.empty((self.size, *own.shape))
        self.world.Allgather(own, rows)
        return rows

    def _reduced(self, values: Any, operation: MPI.Op) -> Any:
        result = np.array(values, float, order="C")
        self.world.Allreduce(MPI.IN_PLACE, result, operation)
        return result if result.ndim else float(result)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Around work that involves no other rank: the error of the lowest failing rank is raised in all."""
        error = None
        try:
            yield
        except Exception as raised:
            error = raised
        failed = self.size - int(self.largest(0 if error is None else self.size - self.rank))
        if failed == self.size:
            return
        copy, trace = self.world.bcast((error, error and "".join(traceback.format_exception(error))), failed)
        if error is not None and failed == self.rank:
            raise error
        copy.add_note(f"On rank {failed}:\n{trace}")
        raise copy

    def summon(self, needed: bool = True) -> bool:
        """The other ranks sleep here until the first says whether it has work for them."""
        self._summoned = True
        _wait(self.world.Ibarrier(), np.inf)
        return bool(self.world.bcast(needed))

    def leave(self, failed: bool) -> bool:
        """Every rank's last call. Returns True on the one rank, if any, that is to report its failure."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if self.first and not self._summoned:
            self.summon(False)
        barrier = self._exit.Ibarrier()
        if _wait(barrier, _PATIENCE if failed else np.inf) or not self._claim(barrier):
            self._united, failures = True, self._exit.allgather(failed)
            return failed and failures.index(True) == self.rank
        return True

    def _claim(self, barrier: MPI.Request) -> bool:
        """Whether this is the lowest of the ranks that failed while the others are stuck."""
        for rank in range(self.rank + 1, self.size):
            self._exit.Isend(b"", rank).Free()
        if _wait(barrier, _PATIENCE / 5):
            return False
        return not (self._exit.Iprobe() and _wait(barrier, 6 * _PATIENCE))  # a lower rank will end this one

    def end_stragglers(self, status: int) -> None:
        """For the rank that has reported, in case the others never came to `leave`."""
        if not self._united:
            sys.stderr.flush()
            time.sleep(0.2)  # the launcher drops what it has not yet passed on
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would add a message
            self.world.Abort(status)


def _wait(request: MPI.Request, seconds: float) -> bool:
    """MPI's own wait would keep a core busy."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_NAP)
    return True


class SharedInterrupts(Interrupts):
    """Ctrl-C on any rank stops all of them at the same step."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks = ranks

    def __enter__(self) -> Self:
        self._before = signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        # The launcher may pass a signal on late, or twice.
        signal.signal(signal.SIGINT, self._before if exception[0] is None else signal.SIG_IGN)

    def _handle(self, *_: object) -> None:
        self._pending = True

    def check(self) -> None:
        if self._ranks.largest(self._pending):
            raise KeyboardInterrupt
