"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from fem_epi.cli.common import print_warnings
from fem_epi.simulation import Listener

_FIRST_GAP, _LONGEST_GAP = 10.0, 60.0  # seconds between two lines of a log


class Log:
    """Prints the progress that it is told, with the time so far, but seldom enough to keep a log short."""

    def __init__(self, at_once: bool = False) -> None:
        self._begun, self._due = time.monotonic(), 0.0 if at_once else _FIRST_GAP

    def __call__(self, text: str) -> None:
        if (elapsed := time.monotonic() - self._begun) >= self._due:
            self._due = elapsed + min(max(elapsed / 2, _FIRST_GAP), _LONGEST_GAP)
            print(f"[{int(elapsed // 60)}:{int(elapsed % 60):02}] {text}", file=sys.stderr, flush=True)


class Terminal(Listener):
    """Shows a run's warnings and its progress."""

    def __init__(self, end: float) -> None:
        self.end, self.started = end, False
        self.shown: list[str] = []
        self._bar: Any = None
        self._latest, self._log = 0.0, Log()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def warned(self, warnings: list[str]) -> None:
        self.shown, self.started = warnings, True
        print_warnings(warnings)
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            left = progress.TimeRemainingColumn(), "left"
            columns = "{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), *left
            self._bar = progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
            self._task = self._bar.add_task("preparing", total=self.end)
            self._bar.start()

    def reached(self, t: float) -> None:
        if self._bar is not None:
            if t < self._latest:  # the refined run of --estimate-error has begun
                self._bar.reset(self._task)
            self._bar.update(self._task, completed=t * (1 + 1e-9), description=f"t = {t:<9.5g}")
            self._latest = t
        else:
            self._log(f"t = {t:.5g} of {self.end:g}")


@contextmanager
def solves_progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yields a function to be told a stage, and how many of how many solves of it are done."""
    if not sys.stderr.isatty():
        log = Log(at_once=True)
        yield lambda text, done, total: log(f"{text}; {done} of {total} solves of this round")
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    stage = TextColumn("{task.description}", markup=False)
    columns = BarColumn(20), MofNCompleteColumn(), "solves", TimeElapsedColumn(), stage
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, transient=True) as bar:
        task = bar.add_task("preparing", total=None)
        yield lambda text, done, total: bar.update(task, description=text, completed=done, total=total)
