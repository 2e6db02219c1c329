"""Rerun the published parameter sets, and compare the results with the printed and the exact values."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from fem_epi.cli.common import print_json, print_table

if TYPE_CHECKING:
    from fem_epi.verification.comparison import Comparison

EXAMPLE = "fem-epi verify mellah-2023"
DISAGREEMENT = 1  # the exit status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sets",
        nargs="*",
        metavar="SET",
        help="the start of a set's name, or a case folder that holds expected.toml (default: every set)",
    )


def execute(arguments: argparse.Namespace) -> int:
    from fem_epi.verification.expected import published_folders
    from fem_epi.verification.rows import AGREES, FAILURE, MISPRINT
    from fem_epi.verification.workers import verify_sets

    results = []
    for result in verify_sets(published_folders(arguments.sets)):
        results.append(result)
        if not arguments.json:
            _print_set(result)
    agreeing, misprinted, failed = (
        [result.name for result in results if result.outcome == word] for word in (AGREES, MISPRINT, FAILURE)
    )
    if arguments.json:
        sets = [{"outcome": result.outcome, **asdict(result)} for result in results]
        print_json(
            {"agreeing": len(agreeing), "misprints": len(misprinted), "failures": len(failed), "sets": sets}
        )
    else:
        names = f" ({', '.join(failed)})" if failed else ""
        print(
            f"Sets: {len(agreeing)} agreeing, {len(misprinted)} with a known misprint, "
            f"{len(failed)} failing{names}."
        )
    return DISAGREEMENT if failed else 0


def _print_set(result: "Comparison") -> None:
    print(f"{result.name}: {result.title}")
    print_table(
        ("quantity", "printed", "computed", "outcome"),
        [
            (
                row.quantity,
                ", ".join(row.printed or "-"),
                _numbers(row.computed),
                row.outcome + (f": {row.note}" if row.note else "") + _correction(row.outcome, row.exact),
            )
            for row in result.rows
        ],
    )
    print(flush=True)


def _correction(outcome: str, exact: Sequence[float] | None) -> str:
    return f" (exact: {_numbers(exact)})" if outcome == "failure" and exact is not None else ""


def _numbers(values: Sequence[float] | None) -> str:
    return "-" if values is None else ", ".join(f"{value:.7g}" for value in values) or "empty"
