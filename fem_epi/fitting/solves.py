"""The one door to the solver: looks in the journal, asks the workers, and reports progress."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fitting.journal import Journal
from fem_epi.fitting.tasks import Constants, Means, Outcome, Task, stacked
from fem_epi.stepping.batch.solving import BESIDE_BASE
from fem_epi.stepping.batch.workers import Workers

# Told the stage, and how many solves of the current batch are done, of how many.
Progress = Callable[[str, int, int], None]
# The journal may take so many bytes, and so many more each second. What it lacks is quickly solved again.
_ROOM, _ROOM_EACH_SECOND = 20e6, 0.1e6


@dataclass
class Solves:
    """`count` is the number of solves that were asked for, those in the journal included."""

    workers: Workers
    journal: Journal | None = None
    progress: Progress = lambda *_: None
    stage: str = ""
    count: int = 0
    _begun: float = field(default_factory=time.monotonic)
    _written: int = 0

    def __call__(self, task: Task, batch: Sequence[Constants], detail: str = "") -> list[Outcome]:
        self.count += len(batch)
        stored = [self._stored(task, [constants]) for constants in batch]
        wanted = [constants for constants, found in zip(batch, stored, strict=True) if found is None]
        computed, outcomes = task.outcomes(wanted, self.workers), list[Outcome]()
        for constants, found in zip(batch, stored, strict=True):
            self.progress(f"{self.stage}{detail}", len(outcomes), len(batch))
            outcomes.append(next(computed) if found is None else found)
            if found is None:
                self._store(task, [constants], outcomes[-1:])
        return outcomes

    def differences(
        self, task: Means, base: Constants, moved: Sequence[Constants], detail: str = ""
    ) -> Iterator[tuple[Outcome, Outcome]]:
        """Calls `Batch.differences`. Members that shared their steps are stored and found as one."""
        self.count += 1 + len(moved)
        groups = [moved[first : first + BESIDE_BASE] for first in range(0, len(moved), BESIDE_BASE)]
        stored = [self._stored(task, [base, *group]) for group in groups]
        wanted = [
            each for group, found in zip(groups, stored, strict=True) if found is None for each in group
        ]
        computed = task.batch.differences(base, wanted, self.workers)
        for number, (group, found) in enumerate(zip(groups, stored, strict=True)):
            self.progress(f"{self.stage}{detail}", number * BESIDE_BASE, len(moved))
            if found is None:
                pairs = list(islice(computed, len(group)))
                self._store(task, [base, *group], [pairs[0][0], *(each for _, each in pairs)])
                yield from pairs
            else:
                first, *others = found.reshape(1 + len(group), -1)
                yield from ((first, each) for each in others)

    def _stored(self, task: Task, batch: Sequence[Constants]) -> Floats | None:
        return self.journal.get(task.name, batch) if self.journal else None

    def _store(self, task: Task, batch: Sequence[Constants], outcomes: Sequence[Outcome]) -> None:
        has_room = self._written < _ROOM + _ROOM_EACH_SECOND * (time.monotonic() - self._begun)
        if self.journal and has_room and (numbers := stacked(outcomes)) is not None:
            self.journal.add(task.name, batch, np.ravel(numbers))
            self._written += numbers.nbytes
