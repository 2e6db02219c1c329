"""R0, equilibria and verdicts along a parameter, and where they change."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, print_json, print_table, print_warnings
from fem_epi.cli.stability import add_time_argument

if TYPE_CHECKING:
    from fem_epi.analysis.results import Stability
    from fem_epi.analysis.sweeps.sweep import Sweep

EXAMPLE = "fem-epi sweep hiv u1=0:1:21"
_MOST_ROWS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "range",
        metavar="NAME=FROM:TO:COUNT",
        help="a parameter, a key such as diffusion.S, or domain.length; and its values",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="where to write (default CASE/sweep)"
    )
    add_time_argument(parser)


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.analysis.sweeps import path
    from fem_epi.analysis.sweeps.sweep import swept
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.errors import InputError, located
    from fem_epi.presentation.sweep_files import NAMES, SWEEP_FILES, write_sweep

    case = load_case(arguments.case, arguments.overrides)
    name, values = _parsed(arguments.range, next(iter(case.document.get("parameters", {})), "diffusion.I"))
    print_warnings(case.warnings)
    folder = arguments.output or case.folder / "sweep"
    if not arguments.output and folder.is_symlink():  # a stranger's case must not choose where we write
        raise InputError(f"{folder}: is a link to another place. Name the output folder with -o.")
    SWEEP_FILES.require_free(folder, NAMES)
    try:
        with located(case_file(arguments.case)):
            key = path.swept_key(case, name)
            along = path.Path(case, key, arguments.at, lambda value: _status(f"{name} = {value:.10g}"))
            result = swept(along, name, values)
    finally:
        _status("")
    files = write_sweep(result, case, folder)
    if arguments.json:
        print_json(_report(result) | {"files": files, "warnings": case.warnings})
    else:
        _print(result)
        print(f"\nWrote {', '.join(file.name for file in files)} to {folder}.")


def _parsed(text: str, example: str) -> tuple[str, list[float]]:
    import numpy as np

    from fem_epi.analysis.sweeps.sweep import MOST_VALUES
    from fem_epi.errors import InputError
    from fem_epi.model.expressions import parse_number
    from fem_epi.toml_tables import shown

    name, _, rest = text.partition("=")
    parts = rest.split(":")
    if len(parts) != 3 or not name.strip():
        raise InputError(f"{shown(text)}: not a range. Write NAME=FROM:TO:COUNT, as in {example}=0.1:0.9:17.")
    keys = (f"{shown(text)}, {word}" for word in ("FROM", "TO", "COUNT"))
    first, last, count = map(parse_number, parts, keys)
    if not (count.is_integer() and 2 <= count <= MOST_VALUES):
        raise InputError(
            f"{shown(text)}: COUNT is the number of values, not the step. "
            f"Give a whole number from 2 to {MOST_VALUES:,}."
        )
    if not 1e-9 * max(abs(first), abs(last)) < abs(last - first) < 1e300:
        raise InputError(f"{shown(text)}: FROM and TO are the same, or too far apart. Give a range.")
    return name.strip(), [float(f"{value:.15g}") for value in np.linspace(first, last, int(count))]


def _status(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{text:<60}\r", end="", file=sys.stderr, flush=True)


def _report(result: "Sweep") -> dict[str, Any]:
    from fem_epi.analysis.wording.json_document import equilibrium_report, periodic_report

    points = [
        {
            "value": value,
            "R0": point.R0,
            "periodic": periodic_report(point),
            "equilibria": [equilibrium_report(each) for each in point.equilibria],
            "complete": point.complete,
        }
        for value, point in result.points
    ]
    thresholds = [vars(each) for each in result.thresholds]
    return {"parameter": result.name, "points": points, "thresholds": thresholds, "notes": result.notes}


def _print(result: "Sweep") -> None:
    from fem_epi.cli.stability_text import say

    for each in result.thresholds:
        say(f"At {result.name} = {each.value:.8g} ({each.kind}): {each.description}.", hang="  ")
    if not result.thresholds:
        ends = f"{result.points[0][0]:g} to {result.points[-1][0]:g}"
        print(f"No threshold was found as {result.name} goes from {ends}.")
    print()
    shown = result.points[:: 1 + (len(result.points) - 1) // _MOST_ROWS]
    if any(point.periodic for _, point in shown):
        rows = [
            (value, _number(p), p.periodic.verdict if p.periodic else _verdicts(p)[0]) for value, p in shown
        ]
        print_table((result.name, "periodic R0", "disease-free"), rows)
    else:
        columns = (result.name, "R0", "disease-free", "endemic")
        print_table(columns, [(value, _number(point), *_verdicts(point)) for value, point in shown])
    for note in result.notes:
        say(f"Note: {note}", hang="  ")


def _number(point: "Stability") -> str:
    from fem_epi.words import rounded

    error = point.periodic.error if point.periodic else point.R0_doubt
    return "-" if point.leading_R0 is None else rounded(point.leading_R0, error, 7)


def _verdicts(point: "Stability") -> list[str]:
    """Of the disease-free states, and of the endemic ones."""
    found: dict[str, list[str]] = {"disease-free": [], "endemic": []}
    for each in point.equilibria:
        how = "" if each.instability in (None, "uniform") else f" ({each.instability})"
        found[each.kind].append(each.verdict + how)
    return [", ".join(verdicts) or "none" for verdicts in found.values()]
