"""What `compare`, `sensitivity` and `optimise` share: their flags, their folder and their printout."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings

if TYPE_CHECKING:
    from fem_epi.fitting.study_folder import StudyFolder
    from fem_epi.stepping.batch.workers import Workers
    from fem_epi.studies.runs import Runs


def add_study_arguments(parser: argparse.ArgumentParser, folder: str) -> None:
    add_case_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"default: CASE/{folder}")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="of the random numbers; default: 0")
    parser.add_argument(
        "--resume", action="store_true", help="reuse the solves that an earlier call finished"
    )


@contextmanager
def runs_in(
    kind: "StudyFolder", folder: Path, fingerprint: dict[str, Any], resume: bool, workers: "Workers | None"
) -> Iterator["Runs"]:
    """Holds the folder, and yields the way to solve. `workers` take the place of this machine's cores."""
    from fem_epi.cli.progress import solves_progress
    from fem_epi.stepping.batch.workers import Cores
    from fem_epi.studies.runs import Runs

    with (
        kind.opened(folder, fingerprint, resume) as journal,
        workers or Cores() as chosen,
        solves_progress() as progress,
    ):
        yield Runs(chosen, journal, progress)


def print_study(
    arguments: argparse.Namespace, summary: Mapping[str, Any], remark: str, tables: list[Any], closing: str
) -> None:
    """Prints the summary as JSON, or else its headline, a `remark`, the tables and a `closing` line."""
    from fem_epi.cli.stability_text import say

    if arguments.json:
        print_json(summary)
    else:
        print(summary["headline"])
        say(remark)
        for table in tables:
            print()
            print_table(*table)
        print(f"\n{closing}", flush=True)
    print_warnings(summary["warnings"])
