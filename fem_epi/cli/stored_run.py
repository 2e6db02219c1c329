"""Finding the run that `report` and `view` show, and holding it against the case file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, print_warnings
from fem_epi.errors import InputError

if TYPE_CHECKING:
    from fem_epi.output.result import Result
    from fem_epi.presentation.report.stored_case import Difference


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="the run's output folder; default: CASE/output"
    )
    parser.add_argument("--compartment", metavar="NAME", help="what to map, such as I, E+I or new_infections")
    parser.add_argument("--time-unit", default="", metavar="NAME", help="for labels (default: time.unit)")
    parser.add_argument("--length-unit", default="", metavar="NAME", help="likewise; km on a real region")


def output_folder(arguments: argparse.Namespace) -> Path:
    """An output folder may stand in for its case."""
    from fem_epi.case.loading import case_file
    from fem_epi.files import require_file
    from fem_epi.output.folder import default_folder, read_summary

    if _names_an_output(arguments.case):
        folder = arguments.output or arguments.case
    else:
        require_file(file := case_file(arguments.case))
        folder = arguments.output or default_folder(file.parent)
    if read_summary(folder).get("outputs") == 0:
        raise InputError(f"{folder}: the run stopped before its first output. Run it again with --overwrite.")
    return Path(folder)


def case_folder(arguments: argparse.Namespace) -> Path:
    """Where the case's tables are. If only the output is named, they are sought beside it."""
    from fem_epi.case.loading import case_file

    named: Path = arguments.case
    return named.resolve().parent if _names_an_output(named) else case_file(named).parent


def run_time(result: "Result", typed: str, flag: str) -> float:
    """A number, or a date of the run's calendar."""
    from fem_epi.model.expressions import parse_number
    from fem_epi.presentation.figures.labels import Labels
    from fem_epi.tables.dates import is_date

    return Labels.of(result).calendar.time(typed, flag) if is_date(typed) else parse_number(typed, flag)


def _names_an_output(path: Path) -> bool:
    from fem_epi.case.loading import CASE_FILE
    from fem_epi.output.folder import SUMMARY

    return (path / SUMMARY).exists() and not (path / CASE_FILE).exists()


def changes_since(result: "Result", arguments: argparse.Namespace) -> list["Difference"]:
    """How the case, with any --set, differs from the run. A --set that the run did not have is refused."""
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.presentation.report.stored_case import Difference, differences

    if _names_an_output(arguments.case):
        if arguments.overrides:
            raise InputError(f"{arguments.case}: --set changes a case, and this is its output. Leave it out.")
        return []
    try:
        changes = differences(result, load_case(arguments.case, arguments.overrides))
    except InputError as error:
        if arguments.overrides:
            raise
        print_warnings([f"showing the stored run; the case itself cannot be read now: {error}"])
        return [Difference("the whole case", "as under Provenance", "it cannot be read")]
    keys = [text.partition("=")[0].replace('"', "").replace(" ", "") + "." for text in arguments.overrides]
    for change in changes:
        changed = change.key.replace(" ", "") + "."
        if any(changed.startswith(key) or key.startswith(changed) for key in keys):
            raise InputError(
                f"--set: the stored run has {change.key} = {change.stored}, not {change.today}, and only "
                "`run` can change that. Run the case with this --set and -o DIR, then give that -o here."
            )
    if changes:
        listed = ", ".join(change.key for change in changes[:8]) + ", ..." * (len(changes) > 8)
        print_warnings(
            [f"showing the stored run, which differs from {case_file(arguments.case)} in {listed}."]
        )
    return changes
