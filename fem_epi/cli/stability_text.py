"""The printout of `fem-epi stability`: one screen, with each thing said once."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED
from fem_epi.analysis.remarks import Why, says
from fem_epi.analysis.results import Equilibrium, Mode, Piece, Stability
from fem_epi.analysis.wording.headline import described
from fem_epi.case.case import Case
from fem_epi.cli.common import print_table
from fem_epi.words import listed, rounded, runs

_MOST_LISTED = 12  # densities or elasticities
_MOST_GROUPS = 16
_MOST_HURWITZ = 6  # columns
_LONGEST_FORMULA = 200  # characters
_LONGEST_NAME = 30  # of a strain
_NEGLIGIBLE = 5e-4  # a relative error
_INDENT = "     "
# Remarks that only explain, or that repeat the first line or the heading of the equilibria.
_ROUTINE = (Why.NEUTRAL, Why.OF_THE_START, Why.FROZEN, Why.COARSE_MODES, Why.BURNS_OUT, Why.SEARCHED)
_ON_MODES = "A mode is a pattern that fits the domain: the higher its lambda, the finer."


def say(text: str, indent: str = "", hang: str = "") -> None:
    wrapper = textwrap.TextWrapper(110, indent, indent + hang, break_long_words=False, break_on_hyphens=False)
    print(wrapper.fill(text))


def print_stability(case: Case, result: Stability, overall: dict[str, Any], all_modes: bool) -> None:
    """`overall` is the global assessment. Unless `all_modes`, the tables hold only those that decide."""
    print(result.summary, end="\n\n")
    lines = list(on_seasons(result))
    if result.periodic is None or all_modes:
        lines += [*_on_reproduction(result), *answers(result), *_on_pieces(result)]
    elif result.R0 is not None:
        lines.append(
            f"The rates of t = {result.at:g} alone would give R0 = {result.R0:.3g}, which is no threshold."
        )
    for line in lines:
        say(line, hang="  ")
    if result.periodic is None or all_modes:
        print(end="\n" * bool(lines))
        _print_equilibria(case, result, overall, all_modes)
    print()
    for note in dict.fromkeys(str(each) for each in result.remarks if each.why not in _ROUTINE):
        say(f"Note: {note}", hang="  ")
    if result.periodic is None and case.mesh is not None and any(each.modes for each in result.equilibria):
        say(_ON_MODES + " R_j is its own R0." * bool(len(result.R_modes)))
    print("--details prints every mode, check and note." + " --at takes another time." * result.frozen)


def on_seasons(result: Stability) -> Iterator[str]:
    if (periodic := result.periodic) is None or periodic.growth is None or math.isinf(periodic.growth):
        return
    number = "" if periodic.R0 is None else f"Periodic R0 = {rounded(periodic.R0, periodic.error, 6)}. "
    change = (
        f"exp({periodic.growth * periodic.period:.3g}) each period, a growth rate of {periodic.growth:.3g}"
    )
    yield number + ("" if periodic.verdict == "marginal" else f"A rare infection is multiplied by {change}.")


def _on_reproduction(result: Stability) -> Iterator[str]:
    if result.R0 is None or math.isinf(result.R0):
        return
    name = f"With the rates frozen at t = {result.at:g}, R0" if result.periodic else "R0"
    text = f"{name} = {rounded(result.R0, result.R0_doubt, 7)}"
    if result.spatial and (result.spatial.R0_error or 0) > _NEGLIGIBLE * result.R0:
        text += f" ± {result.spatial.R0_error:.1g}"
    formula = result.formula
    if formula and len(formula.text) <= _LONGEST_FORMULA and any(map(str.isalpha, formula.text)):
        where = ", ".join(f"{name} = {value:.6g}" for name, value in formula.where.items())
        text += f", which is {formula.text}" + (f" with the disease-free {where}" if where else "")
    yield text + (", for the whole domain; -o FILE.vtu maps the risk." if result.spatial else ".")
    ranked = sorted(result.elasticities.items(), key=lambda item: -round(abs(item[1]), 3))
    decimals = 2 if result.spatial else 3
    if changes := [
        f"{name} {round(value, decimals):+g}%" for name, value in ranked if round(value, decimals)
    ]:
        yield f"A parameter that rises by 1% changes it by: {listed(changes, _MOST_LISTED)}."


def answers(result: Stability, details: bool = False) -> Iterator[str]:
    """Yields what is known beside R0 of an outbreak's start."""
    if result.R0_cycle is not None:
        yield (
            f"For the whole cycle, from a host through its vector back to a host, the number is "
            f"{rounded(result.R0_cycle, 2 * result.R0_doubt * (result.R0 or 0))}. R0 is that for one step."
        )
    if result.groups:
        ranked = sorted(result.groups.items(), key=lambda item: -round(item[1].part, 3))
        parts = listed((f"{name} {each.part:.0%}" for name, each in ranked), _MOST_GROUPS)
        yield f"Each group's part in R0: {parts}."
    chance, cases, reason = result.dying_out, result.branching.cases, result.branching.reason
    if chance is not None and chance < 1:
        share = "under 0.01%" if chance < 1e-4 else f"{rounded(100 * chance, most=3)}%"
        whose = "one case causes" if round(cases, 3) == 1 else f"{rounded(cases)} cases cause"
        yield f"The chance that the start's {whose} no large outbreak is {share}."
    elif reason and (details or (reason.why is not Why.NO_CASES and (result.headline_R0 or 0) > 1)):
        yield str(reason)
    if result.front is not None:
        yield result.front.sentence


def _on_pieces(result: Stability) -> Iterator[str]:
    """Pieces are alike if they have the same verdicts, and R0 on the same side of 1."""
    groups: dict[str, list[Piece]] = defaultdict(list)
    for piece in result.pieces:
        own = [each for each in result.equilibria if each.piece == piece.index]
        verdicts = ", ".join(
            dict.fromkeys(f"{each.kind} {each.verdict if each.judged else 'not judged'}" for each in own)
        )
        groups[verdicts or ("outbreaks grow" if (piece.R0 or 0) > 1 else "a few cases die out")].append(piece)
    if len(groups) == 1 and len({rounded(piece.R0 or 0) for piece in result.pieces}) == 1:
        yield f"The same holds on each of the domain's {len(result.pieces)} separate pieces."
    elif groups:
        yield f"The domain has {len(result.pieces)} separate pieces, and the largest R0 counts:"
        for outcome, pieces in groups.items():
            numbers = sorted(piece.R0 for piece in pieces if piece.R0 is not None)
            span = " to ".join(dict.fromkeys(rounded(each, most=3) for each in numbers[:1] + numbers[-1:]))
            yield f"  {runs('piece', [p.index for p in pieces])}: {f'R0 = {span}; ' if span else ''}{outcome}"


def census(result: Stability) -> str:
    frozen = " of the frozen rates" if result.periodic else ""
    if says(result.remarks, Why.BURNS_OUT):
        return f"Steady states{frozen}. Nobody enters and the infected leave for good, so none is endemic."
    if result.spatial is not None:
        return f"Steady states{frozen}, from a numerical search; there may be more."
    how = "The list is complete" if result.complete else "They come from a search; there may be more"
    if any(each.family for each in result.equilibria):
        how += ", with one state standing for each continuum"
    return f"Constant equilibria{frozen}. {how}."


def _print_equilibria(case: Case, result: Stability, overall: dict[str, Any], all_modes: bool) -> None:
    say(census(result))
    leading = result.disease_free and result.disease_free.piece
    for number, (each, report) in enumerate(zip(result.equilibria, overall["equilibria"], strict=True), 1):
        if each.piece == leading:
            _print_equilibrium(number, each, case, result, all_modes)
            for line in _on_global(each, report):
                say(line, _INDENT)


def _print_equilibrium(
    number: int, each: Equilibrium, case: Case, result: Stability, all_modes: bool
) -> None:
    place = "" if each.piece is None else f" on piece {each.piece}"
    kind = each.kind.capitalize() if case.model.infected else "Equilibrium"
    say(f"{number}. {kind}{place}, {described(each)}: {_state(case, each)}", "  ", "   ")
    lines = [_on_growth(case, each)]
    if len(each.invasion) > 1 or each.kind == "endemic":
        lines.append(on_invasion(each))
    idle = (
        (Why.AT_A_BANDS_EDGE, Why.BAND) if each.verdict == "unstable" else ()
    )  # these cannot change the verdict
    lines += [f"Note: {note}" for note in (*each.remarks, each.doubt) if note and note.why not in idle]
    for line in filter(None, lines):
        say(line, _INDENT)
    numbers = list(result.R_modes) if each is result.disease_free else []
    if all_modes and each.modes:
        print_modes(each.modes, numbers, _INDENT)
    elif each._deciding and (each is result.disease_free or each.well_mixed != "unstable"):
        _print_deciding_modes(each, numbers)


def _state(case: Case, each: Equilibrium) -> str:
    if case.groups is not None and len(each.state) > _MOST_LISTED:
        sums = {
            bare: sum(each.state[name] for name in case.groups.members(bare))
            for bare in case.groups.compartments
        }
        sums |= {name: each.state[name] for name in case.groups.shared}
        return (
            f"over all groups, {_state(case, replace(each, state=sums, tallies={}))}"
            if len(sums) <= _MOST_LISTED
            else "see --details"
        )
    digits = 6 if each.modes else 3
    present = [
        f"{name} changes by {rate:+.{digits}g} per unit of time"
        if (rate := each.tallies.get(name))
        else f"{name} = {rounded(value, most=digits)}"
        for name, value in each.state.items()
        if value or len(each.state) <= _MOST_LISTED
    ]
    return ("" if each.modes or each.profile is None else "on average ") + listed(present, _MOST_LISTED)


def _on_growth(case: Case, each: Equilibrium) -> str:
    if case.mesh is not None and each.modes:
        return on_bands(each, 4)
    if each.verdict == "marginal" or not each.growth or not math.isfinite(each.growth):
        return ""
    rate = rounded(abs(each.growth), most=4 if each.modes else 2)
    return f"A disturbance {'grows' if each.growth > 0 else 'dies out'} at the rate {rate}."


def on_invasion(each: Equilibrium) -> str:
    names = (
        name if len(name) <= _LONGEST_NAME else f"{name.partition('+')[0]}+..." for name in each.invasion
    )
    numbers = (
        f"{name} {rounded(value)} ({'invades' if value > 1 else 'cannot invade'})"
        for name, value in zip(names, each.invasion.values(), strict=True)
    )
    return f"Invasion numbers: {', '.join(numbers)}." if each.invasion else ""


def on_bands(each: Equilibrium, digits: int) -> str:
    if not each.unstable_bands and each.verdict == "unstable":
        return "Only the uniform mode grows."
    if not each.unstable_bands and each.verdict != each.well_mixed:
        return "No growing mode was found."
    if not each.unstable_bands:
        return f"No mode grows{' exponentially' * (each.verdict == 'marginal')}, on any domain."
    bands = " and ".join(
        f"above {low:.{digits}g}" if math.isinf(high) else f"from {low:.{digits}g} to {high:.{digits}g}"
        for low, high in each.unstable_bands
    )
    if each.unstable_modes:
        more = "" if each.all_unstable_modes else " and higher ones"
        found = f": on this domain, {runs('mode', each.unstable_modes)}{more}."
    else:
        found = {"unstable": ". This domain has such modes.", "stable": ". This domain has none there."}.get(
            each.verdict, "."
        )
    pattern = (
        f" The fastest pattern has the wavelength {each.wavelength:.{digits}g}." if each.wavelength else ""
    )
    return f"Modes grow for lambda {bands}{found}{pattern}"


def _print_deciding_modes(each: Equilibrium, numbers: list[float]) -> None:
    rows = []
    for mode in each._deciding:
        share = mode.error / mode.eigenvalue if mode.eigenvalue else 0.0
        growth = rounded(mode.growth, abs(each.growth_at(mode.eigenvalue - mode.error) - mode.growth))
        number = [rounded(value, share * value) for value in numbers[mode.index : mode.index + 1]]
        rows.append([mode.index, rounded(mode.eigenvalue, mode.error), growth, *number])
    print_table(["mode", "lambda", "growth", *["R_j"] * bool(numbers)], rows, _INDENT + "  ")


def print_modes(modes: tuple[Mode, ...], numbers: list[float], indent: str) -> None:
    columns: dict[str, list[object]] = {
        "mode": [mode.index for mode in modes],
        "lambda": [rounded(mode.eigenvalue, mode.error, 7) for mode in modes],
        "growth": [mode.growth for mode in modes],
    }
    if any(mode.frequency for mode in modes):
        columns["frequency"] = [f"{mode.frequency:.5g}" for mode in modes]
    if numbers:
        columns["R_j"] = list(numbers)
    size = len(modes[0].hurwitz)
    if 3 <= size <= _MOST_HURWITZ:
        columns |= {f"Hurwitz {i + 1}": [f"{mode.hurwitz[i]:.4g}" for mode in modes] for i in range(size)}
    elif size:
        columns["trace"] = [mode.trace for mode in modes]
        columns["determinant"] = [mode.determinant for mode in modes]
    if size > _MOST_HURWITZ:
        columns["least Hurwitz"] = [f"{min(mode.hurwitz):.4g}" for mode in modes]
    print_table(list(columns), zip(*columns.values(), strict=True), indent)


def _on_global(each: Equilibrium, report: dict[str, Any]) -> Iterator[str]:
    """Only where there was an argument to try."""
    tried = report["castillo_chavez"] or any(functional["applies"] for functional in report["functionals"])
    if report["status"] != NOT_ESTABLISHED or any(f["counterexample"] for f in report["functionals"]):
        yield f"Global stability. {report['sentence']}"
    elif tried and each.verdict == "stable":
        yield "Global stability, against disturbances of any size, was not established."
