"""A run's warnings and progress bar, on standard error."""

import sys
from typing import Any, Self

from fem_epi.cli.common import print_warnings
from fem_epi.simulation import Listener


class Terminal(Listener):
    """The bar appears only on a terminal, so that logs stay clean."""

    def __init__(self, end: float) -> None:
        self.end, self.started = end, False
        self.shown: list[str] = []
        self._bar: Any = None
        self._latest = 0.0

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
