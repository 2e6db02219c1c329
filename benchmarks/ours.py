"""Our stepping time, and the time that `fem-epi run` spends on output, each measured in its own process."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import fem_epi
from benchmarks.peers.job import Stepping
from fem_epi.cli.main import main
from fem_epi.fem.system import System
from fem_epi.output.record import Record
from fem_epi.output.store import FolderStore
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


def output(job: Stepping) -> None:
    watch = Stopwatch()
    with (
        watch.watching(FolderStore, "__init__", "begin", "add", "commit", "result"),
        watch.watching(Record, "observe", "finish"),
        job.timed(),
    ):
        if status := main(["run", str(job.source), "-o", str(job.scratch / "output")]):
            raise SystemExit(status)
    job.finish(np.zeros(0), output=watch.seconds)


if __name__ == "__main__":
    job = Stepping()
    {"stepping": stepping, "output": output}[job.settings["measure"]](job)
