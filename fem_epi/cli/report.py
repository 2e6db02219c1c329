"""Write report.html on a run, and its figures as PNG, SVG and PDF."""

import argparse
import sys

from fem_epi.cli.common import print_json, print_warnings
from fem_epi.cli.mapped import add_map_arguments, chosen_map
from fem_epi.cli.stored_run import (
    add_run_arguments,
    case_folder,
    changes_since,
    output_folder,
    run_time,
)
from fem_epi.errors import InputError

EXAMPLE = "fem-epi report outbreak --time-unit days"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    add_map_arguments(parser)
    parser.add_argument(
        "--at", default="0", metavar="TIME", help="when to freeze varying coefficients, or a date"
    )
    parser.add_argument("--no-stability", action="store_true", help="skip the analysis, slow on a large mesh")


def execute(arguments: argparse.Namespace) -> None:
    from threadpoolctl import threadpool_limits

    from fem_epi.output.folder import locked
    from fem_epi.output.loading import load_result
    from fem_epi.output.report_files import FIGURES, PAGE, REPORT_FILES
    from fem_epi.presentation.figures.labels import Labels
    from fem_epi.presentation.report.findings import analysed
    from fem_epi.presentation.report.writing import write_report

    folder = output_folder(arguments)
    # Unlocked, a new run could begin, and the page would pass for its report. Idle BLAS threads spin.
    with locked(folder), threadpool_limits(1, "blas"):
        REPORT_FILES.require_free(folder, [PAGE])
        result = load_result(folder)
        mapped, changes = chosen_map(result, arguments), changes_since(result, arguments)
        if (at := run_time(result, arguments.at, "--at")) < 0:
            raise InputError(f"--at: the time must be 0 or more, not {at:g}.")
        if result.mesh and sys.stderr.isatty() and not arguments.no_stability:
            print("Analysing stability; --no-stability would skip this.", file=sys.stderr)
        sys.setswitchinterval(1e-4)  # or drawing keeps the analysis waiting 5 ms after each array operation
        findings = analysed(result, case_folder(arguments), None if arguments.no_stability else at)
        if arguments.no_stability:
            findings.missing = "the report was made with --no-stability."
        labels = Labels.of(result, arguments.time_unit, arguments.length_unit)
        (*figures, page), warnings = write_report(result, folder, findings, labels, mapped, changes)
    if findings.missing and not arguments.no_stability:
        print_warnings([f"stability was not fully analysed: {findings.missing}"])
    print_warnings(warnings)
    if (status := result.summary["status"]) != "complete":
        print_warnings([f"the run's status is '{status}', so the report ends at t = {result.times[-1]:g}."])
    if arguments.json:
        print_json({"report": page, "figures": figures, "changed": [change.key for change in changes]})
    else:
        print(f"Open {page} in a browser. The figures are in {folder / FIGURES}.")
