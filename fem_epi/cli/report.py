"""Write report.html on a run, and its figures as PNG, SVG and PDF."""

import argparse
import math
import sys

from fem_epi.cli.common import print_json, print_warnings
from fem_epi.cli.stability import add_time_argument
from fem_epi.cli.stored_run import add_run_arguments, changes_since, chosen_compartment, output_folder
from fem_epi.errors import InputError

EXAMPLE = "fem-epi report outbreak --time-unit days"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    add_time_argument(parser)
    parser.add_argument("--no-stability", action="store_true", help="skip the analysis, slow on a large mesh")


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.output.folder import locked
    from fem_epi.output.report_files import FIGURES, PAGE, REPORT_FILES
    from fem_epi.output.result import load_result
    from fem_epi.presentation.figures.labels import Labels
    from fem_epi.presentation.report.findings import Findings, analysed
    from fem_epi.presentation.report.writing import write_report

    if not 0 <= arguments.at < math.inf:
        raise InputError(f"--at: the time must be a finite number, 0 or more, not {arguments.at:g}.")
    folder = output_folder(arguments)
    with locked(folder):  # or a new run could begin, and the page would pass for its report
        REPORT_FILES.require_free(folder, [PAGE])
        result = load_result(folder)
        mapped, changes = chosen_compartment(result, arguments), changes_since(result, arguments)
        if arguments.no_stability:
            findings = Findings("the report was made with --no-stability.")
        else:
            if result.mesh and sys.stderr.isatty():
                print("Analysing stability; --no-stability would skip this.", file=sys.stderr)
            findings = analysed(result, arguments.at)
            print_warnings([f"stability was not fully analysed: {findings.missing}"] * bool(findings.missing))
        labels = Labels.of(result, arguments.time_unit, arguments.length_unit)
        *figures, page = write_report(result, folder, findings, labels, mapped, changes)
    if (status := result.summary["status"]) != "complete":
        print_warnings([f"the run's status is '{status}', so the report ends at t = {result.times[-1]:g}."])
    if arguments.json:
        print_json({"report": page, "figures": figures, "changed": [change.key for change in changes]})
    else:
        print(f"Open {page} in a browser. The figures are in {folder / FIGURES}.")
