"""The printout of `fem-epi stability --details`."""

import math

from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.analysis.wording.headline import described
from fem_epi.case.case import Case
from fem_epi.cli.common import print_table
from fem_epi.cli.stability_text import answers, census, on_bands, on_invasion, on_seasons, print_modes, say

_MOST_PIECES = 10


def print_details(case: Case, result: Stability) -> None:
    print(result.summary)
    print()
    for line in on_seasons(result):
        say(f"{line} All that follows is for the rates frozen at t = {result.at:g}.", hang="  ")
    _print_reproduction(result)
    for line in answers(result, details=True):
        say(line, "  ", "  ")
    for note in result.notes:
        say(f"Note: {note}", "  ", "  ")
    print()
    print(census(result))
    leading = result.disease_free and result.disease_free.piece
    for number, each in enumerate(result.equilibria, 1):
        if each.piece == leading or each.piece is None or each.piece < _MOST_PIECES:
            print()
            _print_equilibrium(number, each, case, result, with_table=each.piece == leading)
    if result.spatial is None and len(result.pieces) > _MOST_PIECES:
        print(f"\nThe equilibria of pieces from {_MOST_PIECES} on are in the output of --json.")


def _print_reproduction(result: Stability) -> None:
    if result.R0 is None:
        print("R0 is not defined.")
        return
    error = result.spatial and result.spatial.R0_error
    print("R0 is infinite." if math.isinf(result.R0) else f"R0 = {result.R0:.10g}", end="")
    print(f" ± {error:.1g}" if error else "")
    if result.spatial is not None:
        print("  It is the principal eigenvalue of the next-generation operator; -o FILE.vtu maps the risk.")
    if formula := result.formula:
        where = ", ".join(f"{name} = {value:.7g}" for name, value in formula.where.items())
        print(f"  Formula: {formula.text}" + (f", with the disease-free {where}" if where else ""))
        print(f"  LaTeX:   {formula.latex}")
    if result.elasticities:
        print("  Elasticities (the % by which R0 changes when a parameter rises by 1%):")
        ranked = sorted(result.elasticities.items(), key=lambda item: -abs(item[1]))
        print_table(("parameter", "elasticity"), [(name, f"{value:+.4f}") for name, value in ranked], "    ")
    if result.groups:
        rows = [(name, f"{each.part:.4f}", f"{each.cases:.4f}") for name, each in result.groups.items()]
        print_table(("group", "part in R0", "share of cases"), rows, "    ")
    if result.pieces:
        print("  Each connected piece has its own R0, and the largest counts:")
        sizes = [(p.index, p.measure, p.density, "" if p.R0 is None else p.R0) for p in result.pieces]
        print_table(("piece", "size", "density", "R0"), sizes, "    ")


def _print_equilibrium(
    number: int, each: Equilibrium, case: Case, result: Stability, with_table: bool
) -> None:
    place = "" if each.piece is None else f" on piece {each.piece}"
    print(f"Equilibrium {number} ({each.kind}){place}: {described(each)}")
    state = ", ".join(
        f"{name} changes by {rate:+.10g} per unit of time"
        if (rate := each.tallies.get(name))
        else f"{name}={value:.10g}"
        for name, value in each.state.items()
    )
    say(state if each.profile is None else f"Means: {state}", "  ")
    if each.profile is not None and not each.modes:
        print(f"  The rightmost eigenvalue of the linearised operator has the real part {each.growth:.7g}.")
    elif case.mesh is not None and each.jacobian is not None:
        say(f"Well mixed it is {each.well_mixed}. {on_bands(each, 9)}", "  ")
    if each.invasion:
        say(on_invasion(each), "  ")
    for note in each.notes:
        say(f"Note: {note}", "  ", "  ")
    if each.modes and with_table:
        print_modes(each.modes, list(result.R_modes) if each is result.disease_free else [], "    ")
