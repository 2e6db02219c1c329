"""A fit on MPI ranks. Each solves the whole case, for its share of the trial points."""

from collections.abc import Iterator, Sequence
from typing import Any

from fem_epi.fitting.tasks import Constants, Outcome, Task
from fem_epi.fitting.workers import Workers, attempt_pickled, pickled
from fem_epi.interrupts import Interrupts
from fem_epi.parallel.ranks import Ranks
from fem_epi.processes import one_thread


class FirstRank(Workers):
    """Hands one solve at a time to each rank, itself included. The others are in `follow`."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks = ranks
        self.callback(ranks.summon, False)

    def outcomes(self, task: Task, batch: Sequence[Constants]) -> Iterator[Outcome]:
        packed, size = pickled(task), self._ranks.size
        for first in range(0, len(batch), size):
            with Interrupts() as interrupts, interrupts.held():  # no rank may be left waiting
                self._ranks.summon()
                found = _take_turn(self._ranks, (packed, batch[first : first + size]))
            yield from (outcome for outcome in found if outcome is not None)


def follow(ranks: Ranks) -> None:
    with one_thread():
        while ranks.summon():
            _take_turn(ranks, None)


def _take_turn(ranks: Ranks, work: Any) -> list[Outcome | None]:
    packed, batch = ranks.objects.bcast(work)
    own = attempt_pickled(packed, batch[ranks.rank]) if ranks.rank < len(batch) else None
    return ranks.world.gather(own) or []
