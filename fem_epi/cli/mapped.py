"""The flags by which `report` and `view` choose what their maps show."""

import argparse
from typing import TYPE_CHECKING

from fem_epi.cli.common import print_warnings

if TYPE_CHECKING:
    from fem_epi.output.result import Result
    from fem_epi.presentation.figures.shown import Shown


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--per", type=float, metavar="PEOPLE", help="map it as a rate, as in --per 100000")
    add("--by-district", action="store_true", help="map each district's total, and not the density")


def chosen_map(result: "Result", arguments: argparse.Namespace) -> "Shown":
    from fem_epi.output.result import first_infected
    from fem_epi.presentation.figures.shown import shown

    typed = arguments.compartment or first_infected(result)
    found = shown(result, typed, arguments.by_district, arguments.per)
    print_warnings(found.warnings)
    return found
