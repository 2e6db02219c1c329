"""Runs a kernel on several threads, each on a fixed share of the nodes.

Idle threads sleep. OpenMP's spin instead, which slows a run many times when the cores are shared.
"""

import ctypes
import os
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Self

from fem_epi.errors import InputError
from fem_epi.stepping.compiled.jit import Kernel

_LIBC: Any = ctypes.PyDLL(None) if sys.platform == "linux" else None
_LEAST_SHARE = 15_000  # nodes; waking a thread costs as much as a kernel on fewer


def available_threads() -> int:
    if typed := os.environ.get("FEM_EPI_THREADS"):
        if not typed.isdecimal() or int(typed) < 1:
            raise InputError(f"FEM_EPI_THREADS: is {typed!r}. Set it to a whole number of at least 1.")
        return int(typed)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, 8)  # memory bandwidth runs out before more would help


class Team:
    def __init__(self, nodes: int) -> None:
        self.size = max(1, min(available_threads(), nodes // _LEAST_SHARE))
        self._mail: list[tuple[SimpleQueue[Any], SimpleQueue[Any]]] = []
        self._workers: list[threading.Thread] = []
        self._own_core = -1

    def __enter__(self) -> Self:
        self._mail = [(SimpleQueue(), SimpleQueue()) for _ in range(self.size - 1)]
        self._workers = [threading.Thread(target=_work, args=queues, daemon=True) for queues in self._mail]
        for worker in self._workers:
            worker.start()
        return self

    def __exit__(self, *exception: object) -> None:
        for tasks, _ in self._mail:
            tasks.put(None)
        self._mail = []

    def _shares(self, nodes: int) -> int:
        return min(len(self._mail) + 1, nodes // _LEAST_SHARE)

    def borders(self, nodes: int, reach: int) -> list[slice]:
        """The nodes within `reach` of another thread's share."""
        shares = self._shares(nodes)
        cuts = [nodes * share // shares for share in range(1, shares)]
        return [slice(max(cut - reach, 0), cut + reach) for cut in cuts]

    def _keep_workers_off_this_core(self) -> None:
        """Linux often wakes a thread on its waker's core, and the shares then run one after the other."""
        if sys.platform != "linux" or (core := _LIBC.sched_getcpu()) == self._own_core:
            return
        self._own_core = core
        with suppress(OSError):  # there is no other core, or the system does not allow it
            for worker in self._workers:
                os.sched_setaffinity(worker.native_id or 0, os.sched_getaffinity(0) - {core})

    def run(self, kernel: Kernel, nodes: int, *arguments: Any) -> list[Any]:
        """The kernel's result for each share. The shares depend only on `nodes`."""
        function, shares = kernel.variant(arguments), self._shares(nodes)
        if shares < 2:
            return [function(0, nodes, *arguments)]
        self._keep_workers_off_this_core()
        busy = self._mail[: shares - 1]
        for share, (tasks, _) in enumerate(busy, 1):
            tasks.put((function, (nodes * share // shares, nodes * (share + 1) // shares, *arguments)))
        results = [function(0, nodes // shares, *arguments), *(replies.get() for _, replies in busy)]
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results


def _work(tasks: SimpleQueue[Any], replies: SimpleQueue[Any]) -> None:
    while (task := tasks.get()) is not None:
        try:
            replies.put(task[0](*task[1]))
        except Exception as error:
            replies.put(error)
