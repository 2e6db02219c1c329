"""Arguments and printing that several commands share."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_epi.case.case import Case
    from fem_epi.domain.mesh import Mesh


def add_case_arguments(parser: argparse.ArgumentParser, or_mesh: bool = False) -> None:
    """Adds `case` and `overrides`, which `load_case` takes as they are; `or_mesh` is for `case_or_mesh`."""
    what = "a folder holding case.toml, or that file" + (", or a mesh file" if or_mesh else "")
    parser.add_argument("case", type=Path, metavar="CASE|MESH" if or_mesh else "CASE", help=what)
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="replace a value of the case; repeatable",
    )
    if or_mesh:
        parser.add_argument(
            "--no-weld", action="store_true", help="keep coincident nodes apart, as a barrier"
        )


def case_or_mesh(arguments: argparse.Namespace) -> tuple["Case | None", "Mesh | None"]:
    """For a command that takes either, and --no-weld."""
    from fem_epi.case.loading import load_case, names_a_case
    from fem_epi.domain.reading import read_mesh
    from fem_epi.errors import InputError

    if names_a_case(arguments.case):
        case = load_case(arguments.case, arguments.overrides + ["domain.weld=false"] * arguments.no_weld)
        return case, case.mesh
    if arguments.overrides:
        raise InputError(f"{arguments.case}: --set changes a case, and this is a mesh. Leave it out.")
    return None, read_mesh(arguments.case, weld=not arguments.no_weld)


def print_json(document: Any) -> None:
    from fem_epi.strict_json import dumps

    print(dumps(document))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "  ") -> None:
    lines = [list(header), *([f"{v:.7g}" if isinstance(v, float) else str(v) for v in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(indent + "  ".join(map(str.ljust, line, widths)).rstrip())
