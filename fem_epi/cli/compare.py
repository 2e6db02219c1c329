"""Run a case's scenarios on the same draws, and give each change its interval."""

import argparse
from typing import TYPE_CHECKING

from fem_epi.cli.study import add_study_arguments, print_study, runs_in
from fem_epi.errors import located

if TYPE_CHECKING:
    from fem_epi.stepping.batch.workers import Workers

EXAMPLE = "fem-epi compare school/fit --set scenarios.rest.parameters.cut=0.5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "compare")
    parser.add_argument(
        "--draws", type=int, metavar="N", help="default: 1,000 on a mesh, about 4,000 well mixed"
    )


def execute(arguments: argparse.Namespace, workers: "Workers | None" = None) -> None:
    """`workers` take the place of this machine's cores."""
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.presentation.studies import tables
    from fem_epi.presentation.studies.comparison import comparison_page
    from fem_epi.studies.comparison import ComparisonPlan
    from fem_epi.studies.folders import COMPARE_FOLDER, comparison_files
    from fem_epi.studies.portraits import portraits

    case = load_case(arguments.case, arguments.overrides)
    with located(case_file(arguments.case)):
        plan = ComparisonPlan(case, arguments.draws, arguments.seed)
    folder = COMPARE_FOLDER.chosen(case.folder, arguments.output)
    with runs_in(COMPARE_FOLDER, folder, plan.fingerprint(), arguments.resume, workers) as runs:
        found = plan.carried_out(runs)
        runs.progress("drawing", 0, len(found.samples))
        pictured = portraits(found)
        COMPARE_FOLDER.write(folder, comparison_files(found, pictured) | comparison_page(found, pictured))
    summary, closing = found.summary, f"Open {folder / 'compare.html'}."
    print_study(arguments, summary, tables.drawn_from(summary), [tables.outcome_table(summary)], closing)
