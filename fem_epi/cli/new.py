"""Start a case from a shipped example."""

import argparse
from pathlib import Path

from fem_epi.cli.common import print_json

EXAMPLE = "fem-epi new outbreak --from lombardy-outbreak"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to put the new case")
    parser.add_argument(
        "--from",
        dest="example",
        default="starter",
        metavar="EXAMPLE",
        help="the example to copy (default: starter); an unknown name lists them",
    )


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.case.examples import copy_example

    files = copy_example(arguments.example, arguments.folder)
    if arguments.json:
        print_json({"folder": arguments.folder, "files": files})
    else:
        print(f"Wrote {', '.join(map(str, files))}.\nEdit the case, then: fem-epi run {arguments.folder}")
