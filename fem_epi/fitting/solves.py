"""The one door to the solver: looks in the journal, asks the workers, and reports progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fem_epi.fitting.ensemble import Ensemble
from fem_epi.fitting.journal import Journal
from fem_epi.fitting.tasks import Constants, Outcome, Task, stacked
from fem_epi.fitting.workers import Workers

# Told the stage, and how many solves of the current batch are done, of how many.
Progress = Callable[[str, int, int], None]


@dataclass
class Solves:
    workers: Workers
    journal: Journal | None = None
    progress: Progress = lambda *_: None
    stage: str = ""
    count: int = 0

    def __call__(self, task: Task, batch: Sequence[Constants], detail: str = "") -> list[Outcome]:
        self.count += len(batch)
        if isinstance(task, Ensemble) and batch:
            self.progress(f"{self.stage}{detail}", 0, len(batch))
            return self._together(task, batch)
        journal, outcomes = self.journal, list[Outcome]()
        stored = [journal.get(task.name, [constants]) if journal else None for constants in batch]
        wanted = [constants for constants, found in zip(batch, stored, strict=True) if found is None]
        computed = self.workers.outcomes(task, wanted)
        for constants, found in zip(batch, stored, strict=True):
            self.progress(f"{self.stage}{detail}", len(outcomes), len(batch))
            outcome = next(computed) if found is None else found
            if journal and found is None and not isinstance(outcome, str):
                journal.add(task.name, [constants], outcome)
            outcomes.append(outcome)
        return outcomes

    def _together(self, task: Ensemble, batch: Sequence[Constants]) -> list[Outcome]:
        if self.journal and (stored := self.journal.get(task.name, batch)) is not None:
            return list(stored.reshape(len(batch), -1))
        outcomes = task.together(batch)
        if self.journal and (numbers := stacked(outcomes)) is not None:
            self.journal.add(task.name, batch, numbers.ravel())
        return outcomes
