"""Fit parameters to reported data, with intervals and a forecast."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings
from fem_epi.errors import located

if TYPE_CHECKING:
    from fem_epi.fitting.result import Fit
    from fem_epi.fitting.workers import Workers
    from fem_epi.parallel.ranks import Ranks

EXAMPLE = "fem-epi fit school --profile"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: CASE/fit")
    parser.add_argument("--profile", action="store_true", help="take the intervals from likelihood profiles")
    parser.add_argument("--sample", action="store_true", help="draw from the posterior")
    parser.add_argument("--backtest", action="store_true", help="refit at earlier dates, and score forecasts")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the random numbers; default: 0")
    parser.add_argument("--resume", action="store_true", help="reuse the solves of an earlier fit")


def execute(arguments: argparse.Namespace, workers: "Workers | None" = None) -> None:
    """`workers` take the place of this machine's cores."""
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.fitting.fit import Options, Plan
    from fem_epi.fitting.folder import FIT_FOLDER, PAGE, stored_files
    from fem_epi.fitting.solves import Solves
    from fem_epi.presentation.fit.page import presented_files

    options = Options(arguments.profile, arguments.sample, arguments.backtest, arguments.seed)
    case = load_case(arguments.case, arguments.overrides)
    with located(case_file(arguments.case)):
        plan = Plan(case)
    print_warnings([*case.warnings, *plan.notes])
    folder = FIT_FOLDER.chosen(case.folder, arguments.output)
    with FIT_FOLDER.opened(folder, plan.fingerprint(), arguments.resume) as journal:
        with workers or plan.workers() as chosen, _progress() as progress:
            fit = plan.carried_out(options, Solves(chosen, journal, progress))
        FIT_FOLDER.write(folder, stored_files(fit, folder) | presented_files(fit))
    if arguments.json:
        print_json(fit.summary)
    else:
        _describe(fit)
        print(f"\nOpen {folder / PAGE}. The folder is also the fitted case, for `run` and `stability`.")


def take_part(arguments: argparse.Namespace, ranks: "Ranks") -> None:
    """Under mpiexec."""
    from fem_epi.parallel.fitting import FirstRank, follow

    if ranks.first:
        execute(arguments, FirstRank(ranks))
    else:
        follow(ranks)


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """On a terminal, a bar for the current round of solves. In a log, a line now and then."""
    if not sys.stderr.isatty():
        from fem_epi.cli.progress import Log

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


def _describe(fit: "Fit") -> None:
    from fem_epi.cli.stability_text import say
    from fem_epi.presentation.fit import words

    summary = fit.summary
    print(summary["headline"])
    say(words.quality(summary))
    print()
    print_table(*words.estimates(summary))
    for sentence in words.remarks(fit):
        say(sentence, hang="  ")
    if summary["backtest"]:
        print()
        say(words.backtest_caption(fit))
        print_table(*words.backtest(summary))
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", hang="  ")
