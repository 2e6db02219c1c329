"""Simulate a case, and write the results for ParaView."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings
from fem_epi.errors import SolverError, located

if TYPE_CHECKING:
    from fem_epi.output.result import Result

EXAMPLE = "fem-epi run outbreak --set parameters.beta=0.4 -o outbreak/slower"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: CASE/output")
    parser.add_argument("--resume", action="store_true", help="go on from the last output, or to a later end")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--estimate-error", action="store_true", help="repeat on a refined mesh and compare")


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
        _describe(result, folder)


def _describe(result: "Result", folder: Path) -> None:
    from fem_epi.output.folder import SERIES, TOTALS

    summary = result.summary
    print(f"{summary['title']}: reached t = {summary['t']:g} in {summary['solver']['steps']} steps.")
    totals = {name: result.totals[name] for name in result.compartments}
    print_table(
        ["total", "at the start", "at the end", "largest", "at t"],
        ([name, v[0], v[-1], v.max(), result.times[v.argmax()]] for name, v in totals.items()),
    )
    _describe_balance(summary["balance"])
    for entry in summary.values():
        if isinstance(entry, dict) and entry.get("status") in ("theorem", "certificate", "observed"):
            print(entry["sentence"])
    if estimate := summary.get("error_estimate"):
        print(f"Relative difference from a refined run on {estimate['nodes']:,} nodes:")
        rows = (
            [name, f"{d:.2g}", f"{estimate['totals'][name]:.2g}"] for name, d in estimate["densities"].items()
        )
        print_table(["", "densities", "totals"], rows)
        print(f"The error of this run's densities is about {estimate['error']:.2g}.")
    print(
        f"The results are in {folder / TOTALS}."
        if result.mesh is None
        else f"Open {folder / SERIES} in ParaView."
    )


def _describe_balance(balance: dict[str, Any]) -> None:
    flows = [f"{name} {balance[name]:.6g}" for name in ("inflow", "outflow", "boundary") if balance[name]]
    if flows:
        print(
            f"Balance: {', '.join(flows)}; unaccounted for {abs(balance['imbalance']):.1e} of the population."
        )
    else:
        print(f"The population drifted by {abs(balance['imbalance']):.1e} of itself.")
