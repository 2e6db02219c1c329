"""R0, equilibria and verdicts along one parameter or two, where they change, and the branches between."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, print_json, print_warnings
from fem_epi.cli.stability import add_time_argument
from fem_epi.errors import InputError, located

if TYPE_CHECKING:
    from fem_epi.analysis.branches.family import Axis

EXAMPLE = "fem-epi sweep hiv u1=0:1:21"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "range",
        nargs="+",
        metavar="NAME=FROM:TO:COUNT[:log]",
        help="a parameter, a key such as diffusion.S, or domain.length; and its values. Two give a diagram",
    )
    parser.add_argument(
        "--branches", action="store_true", help="follow every branch of steady states and cycles"
    )
    parser.add_argument(
        "--show", metavar="NAMES", help="further columns: speed, growth, invasion, or any outcome"
    )
    parser.add_argument("--draw", metavar="VALUES", help="draw the branches' states at these of the values")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="where to write (default CASE/sweep)"
    )
    add_time_argument(parser)


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.analysis.sweeps.sweep import across, along, axes_of
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.cli import sweep_text
    from fem_epi.presentation.sweep_files import DIAGRAM_NAMES, NAMES, SWEEP_FILES, SweepFolder

    if len(arguments.range) > 2:
        raise InputError("give one range or two. Hold the other parameters with --set.")
    case = load_case(arguments.case, arguments.overrides)
    example = next(iter(case.document.get("parameters", {})), "diffusion.I")
    ranges = [_parsed(text, example) for text in arguments.range]
    print_warnings(case.warnings)
    folder = arguments.output or case.folder / "sweep"
    if not arguments.output and folder.is_symlink():  # a stranger's case must not choose where we write
        raise InputError(f"{folder}: is a link to another place. Name the output folder with -o.")
    SWEEP_FILES.require_free(folder, NAMES if len(ranges) == 1 else DIAGRAM_NAMES)
    show = [name.strip() for name in (arguments.show or "").split(",") if name.strip()]
    with located(case_file(arguments.case)):
        axes = axes_of(case, ranges)
    drawn, output = _drawn(arguments.draw, axes), SweepFolder(folder, case)
    branches = arguments.branches or bool(drawn)
    with (
        located(case_file(arguments.case)),
        sweep_text.Progress(output if branches else None, axes[0]) as watcher,
    ):
        if len(axes) == 1:
            result = along(case, axes[0], arguments.at, branches, show, watcher)
        else:
            diagram = across(case, axes, arguments.at, branches, show, watcher)
    files = output.add_sweep(result, drawn) if len(axes) == 1 else output.add_diagram(diagram)
    if arguments.json:
        report = sweep_text.report(result) if len(axes) == 1 else sweep_text.diagram_report(diagram)
        print_json(report | {"files": [*files, *watcher.files], "warnings": case.warnings})
        return
    if len(axes) == 1:
        sweep_text.print_sweep(result, branches)
    else:
        sweep_text.print_diagram(diagram)
    names = [file.name for file in files] + ["each branch's files"] * bool(output.branches)
    print(f"\nWrote {', '.join(names)} to {folder}.")


def _parsed(text: str, example: str) -> tuple[str, list[float]]:
    import numpy as np

    from fem_epi.analysis.sweeps.sweep import MOST_VALUES
    from fem_epi.model.expressions import parse_number
    from fem_epi.toml_tables import shown

    name, _, rest = text.partition("=")
    parts = rest.split(":")
    if log := len(parts) == 4 and parts[3].strip().lower() == "log":
        parts.pop()
    if len(parts) != 3 or not name.strip():
        raise InputError(
            f"{shown(text)}: not a range. Write NAME=FROM:TO:COUNT, as in {example}=0.1:0.9:17, and add :log "
            "for equal ratios."
        )
    keys = (f"{shown(text)}, {word}" for word in ("FROM", "TO", "COUNT"))
    first, last, count = map(parse_number, parts, keys)
    if not (count.is_integer() and 2 <= count <= MOST_VALUES):
        raise InputError(
            f"{shown(text)}: COUNT is the number of values, not the step. "
            f"Give a whole number from 2 to {MOST_VALUES:,}."
        )
    if not 1e-9 * max(abs(first), abs(last)) < abs(last - first) < 1e300:
        raise InputError(f"{shown(text)}: FROM and TO are the same, or too far apart. Give a range.")
    if log and min(first, last) <= 0:
        raise InputError(
            f"{shown(text)}: a log range cannot reach 0. Give FROM and TO above 0, or leave out :log."
        )
    values = (np.geomspace if log else np.linspace)(first, last, int(count))
    return name.strip(), [float(f"{value:.15g}") for value in values]


def _drawn(text: str | None, axes: "list[Axis]") -> list[float]:
    """Returns the swept values that --draw names. Four digits of each will do."""
    from fem_epi.model.expressions import parse_number
    from fem_epi.presentation.sweep_states import MOST_VALUES

    wanted = [parse_number(part, "--draw") for part in text.split(",")] if text else []
    if wanted and (len(axes) > 1 or len(wanted) > MOST_VALUES):
        raise InputError(f"--draw: takes up to {MOST_VALUES} values, and goes with one range.")
    nearest = [min(axes[0].values, key=lambda value: abs(value - each)) for each in wanted]
    for each, value in zip(wanted, nearest, strict=True):
        if abs(each - value) > 1e-3 * abs(value):
            raise InputError(f"--draw: {each:g} is not one of the swept values. The nearest is {value:.4g}.")
    return nearest
