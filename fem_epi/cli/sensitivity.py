"""Rank the uncertain parameters by their effect on R0 and on each outcome."""

import argparse
from typing import TYPE_CHECKING

from fem_epi.cli.study import add_study_arguments, print_study, runs_in
from fem_epi.errors import located

if TYPE_CHECKING:
    from fem_epi.stepping.batch.workers import Workers

EXAMPLE = "fem-epi sensitivity school --set 'uncertain.beta={range=[1,3]}'"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "sensitivity")
    words = "in each sample, rounded up to a power of 2; default: 256 on a mesh, 2,048 well mixed"
    parser.add_argument("--draws", type=int, metavar="N", help=words)


def execute(arguments: argparse.Namespace, workers: "Workers | None" = None) -> None:
    """`workers` take the place of this machine's cores."""
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.presentation.studies.sensitivity import sensitivity_page
    from fem_epi.presentation.studies.tables import index_table
    from fem_epi.studies.folders import SENSITIVITY_FOLDER, sensitivity_files
    from fem_epi.studies.sensitivity import SensitivityPlan

    case = load_case(arguments.case, arguments.overrides)
    with located(case_file(arguments.case)):
        plan = SensitivityPlan(case, arguments.draws, arguments.seed)
    folder = SENSITIVITY_FOLDER.chosen(case.folder, arguments.output)
    with runs_in(SENSITIVITY_FOLDER, folder, plan.fingerprint(), arguments.resume, workers) as runs:
        found = plan.carried_out(runs)
        SENSITIVITY_FOLDER.write(folder, sensitivity_files(found) | sensitivity_page(found))
    remark = f"From {found.summary['solves']:,} solves. Each index has its sampling error."
    closing = f"Open {folder / 'sensitivity.html'}."
    print_study(arguments, found.summary, remark, [index_table(found.summary)], closing)
