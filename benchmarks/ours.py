"""Our stepping time, measured in a process of its own. Its one setting is `tolerance`, if any."""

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
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.integrator import Integrator, Snapshot

_FEW_UNKNOWNS = 100_000  # up to which a run is repeated, since it is short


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


def timed_run(case: fem_epi.Case) -> tuple[Snapshot, dict[str, float]]:
    """Returns the last snapshot, and the seconds of assembly, of compiling or loading, and of the rest."""
    assembly, compiling, start = Stopwatch(), Stopwatch(), time.perf_counter()
    with (
        threadpool_limits(1, "blas"),  # as in a real run
        assembly.watching(System, "__init__"),
        compiling.watching(Kernel, "_variant"),
        compiling.watching(Team, "__init__", "__enter__"),
        mock.patch.object(Integrator, "_fall_back", side_effect=RuntimeError("the kernels failed")),
        Integrator(case, Snapshot(0.0, case.start)) as integrator,
    ):
        last = deque(integrator.snapshots(), maxlen=1)[0]
    apart = {"assembly": assembly.seconds, "compiling": compiling.seconds}
    return last, apart | {"stepping": time.perf_counter() - start - sum(apart.values())}


def stepping(job: Stepping) -> None:
    """All that the integrator does counts, its set-up too, but assembly: the peers are given the matrices."""
    case = fem_epi.load_case(job.source, {f"time.{name}": value for name, value in job.settings.items()})
    assert case.mesh is not None
    with job.timed():
        last, seconds = timed_run(case)
    if case.start.size <= _FEW_UNKNOWNS:
        seconds["stepping"] = min(seconds["stepping"], timed_run(case)[1]["stepping"])
    sizes = {"threads": Team(len(last.state)).size, "unknowns": last.state.size}
    job.finish(case.mesh.sites.on_nodes(last.state), **seconds, **sizes, **asdict(last.counts))


if __name__ == "__main__":
    stepping(Stepping())
