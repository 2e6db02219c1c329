"""Our stepping time, measured in a process of its own."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any
from unittest import mock

from threadpoolctl import threadpool_limits

import fem_epi
from benchmarks.peers.job import Stepping
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.integrator import Integrator, Snapshot


class Stopwatch:
    """Adds up the time spent in some methods, counting calls among them once."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    @contextmanager
    def watching(self, owner: type, *methods: str) -> Iterator[None]:
        with ExitStack() as stack:
            for name in methods:
                stack.enter_context(mock.patch.object(owner, name, self._timed(getattr(owner, name))))
            yield

    def _timed(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **options: Any) -> Any:
            start, self._depth = time.perf_counter(), self._depth + 1
            try:
                return method(*arguments, **options)
            finally:
                self._depth -= 1
                self.seconds += 0 if self._depth else time.perf_counter() - start

        return timed


def last_snapshot(case: fem_epi.Case) -> Snapshot:
    with Integrator(case, Snapshot(0.0, case.initial)) as integrator:
        return deque(integrator.snapshots(), maxlen=1)[0]


def stepping(job: Stepping) -> None:
    """All the integrator does, its set-up included, but for assembly: the peers are given the matrices."""
    case, assembly = fem_epi.load_case(job.source), Stopwatch()
    with threadpool_limits(1, "blas"):  # as in a real run
        last_snapshot(case)  # compiles or loads every kernel that the timed run needs
        with assembly.watching(System, "__init__"), job.timed():
            last = last_snapshot(case)
    job.seconds -= assembly.seconds
    job.cpu_seconds -= assembly.seconds
    job.finish(
        last.state, threads=Team(len(last.state)).size, assembly=assembly.seconds, **asdict(last.counts)
    )


if __name__ == "__main__":
    stepping(Stepping())
