"""Choose where and when to act, for the least cost within the limits."""

import argparse

from fem_epi.cli.study import add_study_arguments, print_study, runs_in
from fem_epi.errors import located

EXAMPLE = "fem-epi optimise doses --set control.limits.doses=500000"
ALIASES = ("optimize",)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "optimum")
    words = "schedules to search from; default: 3, and 1 where a solve is costly"
    parser.add_argument("--starts", type=int, metavar="N", help=words)


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.presentation.studies import tables
    from fem_epi.presentation.studies.optimum import optimum_page
    from fem_epi.studies.control.folder import OPTIMUM_FOLDER, optimum_files
    from fem_epi.studies.control.optimum import ControlPlan

    case = load_case(arguments.case, arguments.overrides)
    with located(case_file(arguments.case)):
        plan = ControlPlan(case, arguments.starts, arguments.seed)
    folder = OPTIMUM_FOLDER.chosen(case.folder, arguments.output)
    with runs_in(OPTIMUM_FOLDER, folder, plan.fingerprint(), arguments.resume, None) as runs:
        found = plan.carried_out(runs)
        OPTIMUM_FOLDER.write(folder, optimum_files(found, folder) | optimum_page(found))
    summary = found.summary
    shown = [tables.schedule_table(summary), *[tables.limit_table(summary)] * bool(summary["limits"])]
    closing = f"Open {folder / 'optimum.html'}. The folder is also the optimal case, for `run` and `compare`."
    print_study(
        arguments, summary, " ".join([*tables.prices(summary), tables.searched(summary)]), shown, closing
    )
