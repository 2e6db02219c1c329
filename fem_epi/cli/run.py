"""Simulate a case, and write the results for ParaView."""

import argparse
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings
from fem_epi.errors import SolverError, located

if TYPE_CHECKING:
    from fem_epi.arrays import Floats
    from fem_epi.output.result import Result
    from fem_epi.presentation.figures.labels import Labels

EXAMPLE = "fem-epi run outbreak --set parameters.beta=0.4 -o outbreak/slower"
_MOST_GROUPS, _MOST_COUNTS = 20, 4  # the rows and columns that fit a screen


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: CASE/output")
    parser.add_argument("--resume", action="store_true", help="go on from the last output, or to a later end")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument(
        "--estimate-error", action="store_true", help="repeat with finer steps and cells, and compare"
    )


def execute(arguments: argparse.Namespace, engine: Callable[..., "Result"] | None = None) -> None:
    """An `engine` takes the place of the serial `run`."""
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.cli.progress import Terminal
    from fem_epi.output.folder import SUMMARY, default_folder, read_summary
    from fem_epi.simulation import run

    case = load_case(arguments.case, arguments.overrides)
    with located(case_file(arguments.case)):
        end = case.require_time().end
    folder = arguments.output or default_folder(case.folder)
    options = {name: getattr(arguments, name) for name in ("resume", "overwrite", "estimate_error")}
    try:
        with Terminal(end) as terminal:
            result = (engine or run)(case, folder, terminal, **options)
    except (SolverError, KeyboardInterrupt) as stop:
        if terminal.started and (folder / SUMMARY).exists():
            if arguments.json:
                print_json(read_summary(folder))
            if isinstance(stop, KeyboardInterrupt):
                stop.args = (f"The output so far is in {folder}; go on with --resume.",)
        raise
    print_warnings(warning for warning in result.warnings if warning not in terminal.shown)
    if arguments.json:
        print_json(result.summary)
    else:
        _describe(result)
        print(_what_to_open(result, folder, arguments))


def _describe(result: "Result") -> None:
    """Checks that passed are left to summary.json."""
    from fem_epi.presentation.figures.labels import Labels, title_of
    from fem_epi.presentation.sentences import error_estimate, percent, what_happened
    from fem_epi.words import typeset

    summary, labels = result.summary, Labels.of(result)
    print(f"{title_of(result)}: reached {labels.moment(summary['t'])} in {summary['solver']['steps']} steps.")
    rows = []
    for name, members in _summed(result).items():
        total = sum((result.totals[each] for each in members[1:]), result.totals[members[0]])
        rows.append([name, *map(typeset, (total[0], total[-1], total.max())), _when(total, result, labels)])
    print_table(
        ["total", "at the start", "at the end", "largest", "on" if labels.calendar.start else "at t"], rows
    )
    if "groups" in summary["case"]:
        _print_groups(result)
    sentences = (
        *what_happened(result, labels),
        *_campaigns(summary),
        *_exchanges(summary),
        *_findings(summary),
    )
    for sentence in sentences:
        print(sentence)
    if estimate := summary.get("error_estimate"):
        print(error_estimate(estimate))
        if estimate["time"] > summary["case"]["time"]["tolerance"]:
            print("The steps missed the tolerance. Lower time.tolerance.")
        print("The largest differences from a finer run:")
        differences = (estimate["densities"], estimate["totals"])
        print_table(
            ["", "densities", "totals"],
            (
                [name, *(percent(max(map(each.get, members)), 2) for each in differences)]
                for name, members in _summed(result).items()
            ),
        )


def _summed(result: "Result") -> dict[str, list[str]]:
    """Returns the compartments under their bare names, which without groups are their own."""
    from fem_epi.case.groups.groups import Groups

    stored, found = result.summary["case"].get("groups"), dict[str, list[str]]()
    groups = Groups.from_stored(stored) if stored else Groups(())
    for name in result.compartments:
        found.setdefault(groups.split(name)[0], []).append(name)
    return found


def _print_groups(result: "Result") -> None:
    from fem_epi.case.groups.groups import Groups
    from fem_epi.words import typeset

    groups = Groups.from_stored(result.summary["case"]["groups"])
    counts = [name for name in groups.counts if groups.members(name)[0] in result.incidence][:_MOST_COUNTS]
    rows = [
        [
            group,
            typeset(sum(result.totals[f"{name}_{group}"][0] for name in groups.compartments)),
            *(typeset(result.incidence[f"{name}_{group}"].sum()) for name in counts),
        ]
        for group in groups.names[:_MOST_GROUPS]
    ]
    print_table(["group", "at the start", *counts], rows)
    if others := groups.names[_MOST_GROUPS:]:
        print(f"  The tables also hold the other {len(others)} groups.")


def _campaigns(summary: dict[str, Any]) -> Iterator[str]:
    from fem_epi.words import typeset

    for name, doses in summary.get("campaigns", {}).items():
        unused = f"; {typeset(doses['unused'])} were not used, as no one was left" if doses["unused"] else ""
        given = doses["given"] if doses["unused"] != 0 else doses["offered"]
        yield f"The campaign {name} gave {typeset(given)} doses{unused}."


def _when(total: "Floats", result: "Result", labels: "Labels") -> str:
    from fem_epi.presentation.outcome import peak_index

    t = result.times[peak_index(total)]
    return labels.date(t) if labels.calendar.start else f"{t:g}"


def _exchanges(summary: dict[str, Any]) -> Iterator[str]:
    from fem_epi.words import typeset

    balance = summary["balance"]
    if crossed := balance["boundary"]:
        way = "came in" if crossed > 0 else "went out"
        yield f"On balance, {typeset(abs(crossed))} {way} across the boundary, all compartments together."
    if abs(balance["imbalance"]) > summary["case"]["time"]["tolerance"]:
        yield f"{abs(balance['imbalance']):.1e} of the population is unaccounted for. Lower time.tolerance."


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    if summary.get("lyapunov", {}).get("rose"):
        yield summary["lyapunov"]["sentence"]
    if summary.get("final_state", {}).get("near"):
        yield summary["final_state"]["sentence"]


def _what_to_open(result: "Result", folder: Path, arguments: argparse.Namespace) -> str:
    from fem_epi.output.folder import SERIES, TOTALS

    command = ["fem-epi", "report", str(arguments.case), *(["-o", str(folder)] if arguments.output else [])]
    command += [word for override in arguments.overrides for word in ("--set", override)]
    opened = f"{folder / SERIES} in ParaView" if result.mesh else f"{folder / TOTALS} in a spreadsheet"
    return f"Open {opened}, or get the figures and verdicts on one page with:\n  {shlex.join(command)}"
