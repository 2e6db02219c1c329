"""Fit parameters to reported data, with intervals and a forecast."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings
from fem_epi.errors import located

if TYPE_CHECKING:
    from fem_epi.fitting.result import Fit
    from fem_epi.parallel.ranks import Ranks
    from fem_epi.stepping.batch.workers import Workers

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
    from fem_epi.cli.progress import solves_progress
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
        with workers or plan.workers() as chosen, solves_progress() as progress:
            fit = plan.carried_out(options, Solves(chosen, journal, progress))
        FIT_FOLDER.write(folder, stored_files(fit, folder) | presented_files(fit))
    if arguments.json:
        print_json(fit.summary)
    else:
        _describe(fit)
        print(f"\nOpen {folder / PAGE}. The folder is also the fitted case, for `run` and `stability`.")


def take_part(arguments: argparse.Namespace, ranks: "Ranks") -> None:
    """Under mpiexec."""
    from fem_epi.parallel.batches import FirstRank, follow

    if ranks.first:
        execute(arguments, FirstRank(ranks))
    else:
        follow(ranks)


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
