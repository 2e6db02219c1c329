"""What `sweep` prints: its progress, its findings in words, and their JSON."""

import sys
from pathlib import Path
from typing import Any, Self

from fem_epi.analysis.branches.exploring import Watcher
from fem_epi.analysis.branches.family import Axis
from fem_epi.analysis.branches.plane import Diagram
from fem_epi.analysis.branches.records import Branch, Threshold
from fem_epi.analysis.results import Stability
from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.analysis.wording.json_document import equilibrium_report, periodic_report
from fem_epi.cli.common import print_table
from fem_epi.cli.progress import Log
from fem_epi.cli.stability_text import say
from fem_epi.presentation.sweep_files import SweepFolder, branch_report
from fem_epi.words import rounded

_MOST_ROWS = 50


class Progress(Watcher):
    """Shows a bar on a terminal or a line now and then in a log, and stores each branch once it is whole."""

    def __init__(self, output: SweepFolder | None, axis: Axis) -> None:
        self._output, self._axis, self._log = output, axis, Log()
        self.files: list[Path] = []
        self._bar: Any = None

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            stage = progress.TextColumn("{task.description}", markup=False)
            columns = (
                progress.BarColumn(20),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                stage,
            )
            self._bar = progress.Progress(
                *columns, console=Console(stderr=True), redirect_stdout=False, transient=True
            )
            self._task = self._bar.add_task("preparing", total=None)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def working(self, what: str, done: int, total: int) -> None:
        if self._bar is None:
            self._log(f"{what}; {done} of {total} done")
        else:
            self._bar.update(self._task, description=what, completed=done, total=total)

    def finished(self, branch: Branch, thresholds: list[Threshold]) -> None:
        if self._output is not None:
            self.files += self._output.add_branch(branch, self._axis, thresholds)


def report(result: Sweep) -> dict[str, Any]:
    """Returns a sweep as data for JSON."""
    points = [
        {
            "value": value,
            "R0": point.R0,
            "initial_R": point.initial_R,
            "periodic": periodic_report(point),
            "equilibria": [equilibrium_report(each) for each in point.equilibria],
            "complete": point.complete,
            "shown": {name: column[index] for name, column in result.shown.items()},
        }
        for index, (value, point) in enumerate(result.points)
    ]
    return {
        "parameter": result.name,
        "points": points,
        "thresholds": [vars(each) for each in result.thresholds],
        "branches": [branch_report(each) for each in result.branches],
        "notes": result.notes,
    }


def diagram_report(result: Diagram) -> dict[str, Any]:
    """Returns a diagram as data for JSON."""
    return {
        "parameters": result.parameters,
        "curves": [vars(each) for each in result.curves],
        "special": [vars(each) for each in result.special],
        "values": [axis.values for axis in result.axes],
        "R0": result.R0,
        "stable": [{"at": at, "states": names} for *at, names in result.stable],
        "notes": result.notes,
    }


def print_sweep(result: Sweep, with_branches: bool) -> None:
    for each in result.thresholds:
        kind = ", ".join(filter(None, [each.kind, each.direction]))
        say(f"At {result.name} = {each.value:.8g} ({kind}): {each.description}.", hang="  ")
    if not result.thresholds:
        ends = f"{result.points[0][0]:g} to {result.points[-1][0]:g}"
        print(f"No threshold was found as {result.name} goes from {ends}.")
    print()
    results = [point for _, point in result.points]
    columns: dict[str, list[Any]] = {result.name: list(result.axis.values)}
    if any(point.headline_R0 != point.leading_R0 for point in results):
        columns["R0 at the start"] = [_number(point.headline_R0) for point in results]
    if any(point.periodic for point in results):
        columns["periodic R0"] = [
            _number(p.leading_R0, p.periodic.error if p.periodic else p.R0_doubt) for p in results
        ]
        columns["disease-free"] = [
            p.periodic.verdict if p.periodic else _verdicts(p, "disease-free") for p in results
        ]
    else:
        columns["R0"] = [_number(point.R0, point.R0_doubt) for point in results]
        columns |= {
            kind: [_verdicts(point, kind) for point in results] for kind in ("disease-free", "endemic")
        }
    shown = [[_number(each) for each in column] for column in result.shown.values()]
    rows = list(zip(*columns.values(), *shown, strict=True))
    print_table([*columns, *result.shown], rows[:: 1 + (len(rows) - 1) // _MOST_ROWS])
    if with_branches and result.branches:
        print()
        for number, branch in enumerate(result.branches, 1):
            say(f"Branch {number}, {branch.label}: {_course(branch)}.", hang="  ")
    for note in result.notes:
        say(f"Note: {note}", hang="  ")


def _course(branch: Branch) -> str:
    (first, last), stable = branch.ends, [point.stable for point in branch.path[1:-1]]
    how = "stable" if all(stable) else "partly stable" if any(stable) else "unstable"
    return (
        f"{how}, from {branch.path[0].value:.5g}, where {first.value}, to {branch.path[-1].value:.5g}, "
        f"where {last.value}"
    )


def print_diagram(result: Diagram) -> None:
    first, second = result.parameters
    for each in result.special:
        say(f"At {first} = {each.at[0]:.8g}, {second} = {each.at[1]:.8g}: a {each.kind} point.", hang="  ")
    if result.curves:
        ends = [[f"{a:.5g}, {b:.5g}" for a, b in each.points[[0, -1]]] for each in result.curves]
        rows = [(each.kind, *pair) for each, pair in zip(result.curves, ends, strict=True)]
        print_table(("curve", f"from {first}, {second}", "to"), rows)
    else:
        print("No curve was found in this area.")
    for note in result.notes:
        say(f"Note: {note}", hang="  ")


def _number(value: float | None, error: float = 0.0) -> str:
    return "-" if value is None else rounded(value, error, 7)


def _verdicts(point: Stability, kind: str) -> str:
    found = []
    for each in (each for each in point.equilibria if each.kind == kind):
        how = "" if each.instability in (None, "uniform") else f" ({each.instability})"
        found.append(each.verdict + how if each.judged else "not judged")
    return ", ".join(found) or "none"
