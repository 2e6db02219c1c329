"""Who does the solves of a batch: this process, or one on each core. parallel/batches.py adds MPI ranks.

Every solve has one thread, so a result does not depend on who computed it.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import chain, repeat
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

from fem_epi.processes import Pool, available_processes, one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_STARTING = 4.0  # seconds of work, done or foreseen, that could be shared
_PARCEL = 0.1  # seconds of work that are worth a message


class Workers(ExitStack):
    """This process alone. A context manager."""

    def __enter__(self) -> Self:
        self.enter_context(one_thread())
        self.callback(_unpickled.cache_clear)
        return self

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yields `task(item)` for each item in order. A task is an object that cloudpickle can send."""
        return map(task, items)


class Cores(Workers):
    """A process on each core. They start only once there has been enough work to repay that."""

    def __init__(self, count: int | None = None) -> None:
        super().__init__()
        self._count, self._shareable = count or available_processes(), 0.0
        self._pool: Pool | None = None
        self._latest: WeakKeyDictionary[Any, list[float]] = WeakKeyDictionary()  # each task's last two times

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        latest = self._latest.setdefault(task, [])
        for index, item in enumerate(items):
            # One time says little, since that item may have paid for preparing the task.
            if len(latest) == 2 and self._is_worth_sharing(min(latest), len(items) - index):
                yield from self._shared(task, items[index:], min(latest))
                return
            begun = time.process_time()
            result = task(item)
            latest[:] = *latest[-1:], time.process_time() - begun
            yield result

    def _is_worth_sharing(self, each: float, count: int) -> bool:
        if min(self._count, count) == 1 or each * count < _PARCEL:
            return False
        self._shareable += each
        return self._pool is not None or self._shareable + each * count > _WORTH_STARTING

    def _shared(self, task: Callable[[Item], Result], items: Sequence[Item], each: float) -> Iterator[Result]:
        self._pool = self._pool or self.enter_context(Pool(self._count, mend=", and go on with --resume"))
        size = max(min(round(_PARCEL / each), len(items) // self._count), 1)
        parcels = [items[first : first + size] for first in range(0, len(items), size)]
        return chain.from_iterable(self._pool.map(do_parcel, repeat(pickled(task)), parcels))


def pickled(task: Callable[..., Any]) -> bytes:
    """Packs a task once, and keeps the bytes with it."""
    import cloudpickle

    if "_packed" not in vars(task):
        vars(task)["_packed"] = cloudpickle.dumps(task)
    return vars(task)["_packed"]


def do_parcel(packed: bytes, items: Sequence[Any]) -> list[Any]:
    """Applies a `pickled` task to each item."""
    return list(map(_unpickled(packed), items))


@lru_cache(maxsize=4)  # a study turns from one scenario to the next, and each task keeps what it prepared
def _unpickled(packed: bytes) -> Callable[[Any], Any]:
    return pickle.loads(packed)
