"""Who does a fit's solves: this process, or one on each core. parallel/fitting.py adds MPI ranks.

Every solve has one thread, so the result does not depend on how many workers there are.
"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import repeat

from fem_epi.fitting.tasks import Constants, Outcome, Task, attempt
from fem_epi.processes import Pool, available_processes, one_thread


class Workers(ExitStack):
    """This process alone. A context manager."""

    def __enter__(self) -> "Workers":
        self.enter_context(one_thread())
        self.callback(_unpickled.cache_clear)
        return self

    def outcomes(self, task: Task, batch: Sequence[Constants]) -> Iterator[Outcome]:
        return (attempt(task, constants) for constants in batch)


class Cores(Workers):
    """A process on each of so many cores."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._pool = self.enter_context(Pool(count, mend=", and go on with --resume"))

    def outcomes(self, task: Task, batch: Sequence[Constants]) -> Iterator[Outcome]:
        return self._pool.map(attempt_pickled, repeat(pickled(task)), batch)


def local_workers(on_mesh: bool, unknowns: int) -> Workers:
    """A well-mixed solve takes less time than handing it over."""
    if not on_mesh:
        return Workers()
    count = min(available_processes(), unknowns)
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
