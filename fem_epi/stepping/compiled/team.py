"""Runs a kernel on several threads, each on a fixed share of the nodes."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, Self

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.limits import available_threads
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.mailbox import new_mailbox, server

_LIBC: Any = ctypes.PyDLL(None) if sys.platform == "linux" else None
_LEAST_SHARE = 3000  # nodes


class Team:
    """Spans are (shares, 2) arrays of each share's first node and the one after its last."""

    def __init__(self, nodes: int) -> None:
        self.size = max(1, min(available_threads(), nodes // _LEAST_SHARE))
        self._mailbox = new_mailbox(self.size)
        self._workers: list[threading.Thread] = []
        self._asleep: list[SimpleQueue[bool]] = []
        self._bells: list[SimpleQueue[bool]] = []

    def __enter__(self) -> Self:
        for slot in range(1, self.size):
            bell: SimpleQueue[bool] = SimpleQueue()
            self._bells.append(bell)
            arguments = server(self._mailbox), slot, bell
            self._workers.append(threading.Thread(target=self._work, args=arguments, daemon=True))
            self._workers[-1].start()
        return self

    def __exit__(self, *exception: object) -> None:
        for bell in self._bells:
            bell.put(False)
        for worker in self._workers:
            worker.join()
        self._asleep.clear()

    def spans(self, nodes: int) -> Indices:
        shares = max(1, min(self.size, nodes // _LEAST_SHARE))
        return np.array(list(pairwise(nodes * share // shares for share in range(shares + 1))), np.uint32)

    def alone(self, nodes: int) -> Indices:
        """One span, for a kernel that must take its nodes in turn."""
        return np.array([[0, nodes]], np.uint32)

    def run(self, kernel: Kernel, spans: Indices, *arguments: Any) -> None:
        if self._asleep:
            self._wake()
        kernel(self._mailbox, spans, *arguments)

    def gather(self, kernel: Kernel, spans: Indices, shape: tuple[int, ...], *arguments: Any) -> Floats:
        """For a kernel that takes `share`, and then an array with a result of this shape for each share."""
        results = np.zeros((len(spans), *shape))
        self.run(kernel, spans, results, *arguments)
        return results

    def _work(self, serve: Callable[[int], None], slot: int, bell: SimpleQueue[bool]) -> None:
        self._asleep.append(bell)
        while bell.get():
            serve(slot)
            self._asleep.append(bell)

    def _wake(self) -> None:
        """Linux often wakes a thread on its waker's core, where it would never get to help."""
        if sys.platform == "linux":
            with suppress(OSError):  # there is no other core, or the system does not allow it
                for worker in self._workers:
                    os.sched_setaffinity(
                        worker.native_id or 0, os.sched_getaffinity(0) - {_LIBC.sched_getcpu()}
                    )
        while self._asleep:
            self._asleep.pop().put(True)
