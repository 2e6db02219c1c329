"""Batches of solves on MPI ranks. Each rank solves the whole case, for its share of the members."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fem_epi.interrupts import Interrupts
from fem_epi.parallel.ranks import Ranks
from fem_epi.processes import one_thread
from fem_epi.stepping.batch.workers import Item, Result, Workers, do_parcel, pickled

_TURN = 0.5  # seconds. Parcels grow until a turn takes about this long


class FirstRank(Workers):
    """Hands a parcel of items to each rank in turn, itself included. The others are in `follow`."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks = ranks
        self.callback(ranks.summon, False)

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        if len(items) == 1:
            yield task(items[0])
            return
        count, size = self._ranks.size, 1
        while items:
            size, begun = min(size, math.ceil(len(items) / count)), time.monotonic()
            work = pickled(task), [items[rank * size : (rank + 1) * size] for rank in range(count)]
            with Interrupts() as interrupts, interrupts.held():  # no rank may be left waiting
                self._ranks.summon()
                found = _take_turn(self._ranks, work)
            items, size = items[count * size :], size * (4 if time.monotonic() - begun < _TURN / 2 else 1)
            yield from (result for parcel in found for result in parcel)


def follow(ranks: Ranks) -> None:
    """Does the parcels that the first rank sends, until it has no more."""
    with one_thread():
        while ranks.summon():
            _take_turn(ranks, None)


def _take_turn(ranks: Ranks, work: Any) -> list[list[Any]]:
    packed, parcels = ranks.objects.bcast(work)
    return ranks.objects.gather(do_parcel(packed, parcels[ranks.rank])) or []
