"""The printout of `fem-epi stability`."""

import math
import textwrap
from collections.abc import Sequence

from fem_epi.analysis.results import Equilibrium, Mode, Stability
from fem_epi.analysis.wording.headline import described
from fem_epi.case.case import Case
from fem_epi.cli.common import print_table

_MOST_HURWITZ = 6  # columns
_MOST_PIECES = 10


def say(text: str, indent: str = "", hang: str = "") -> None:
    wrapper = textwrap.TextWrapper(110, indent, indent + hang, break_long_words=False, break_on_hyphens=False)
    print(wrapper.fill(text))


def print_stability(case: Case, result: Stability) -> None:
    print(result.summary)
    print()
    _print_reproduction(result)
    for note in result.notes:
        say(f"Note: {note}", "  ", "  ")
    print()
    print(_census(result))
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
    if result.pieces:
        print("  Each connected piece has its own R0, and the largest counts:")
        rows = [(p.index, p.measure, p.density, "" if p.R0 is None else p.R0) for p in result.pieces]
        print_table(("piece", "size", "density", "R0"), rows, "    ")


def _census(result: Stability) -> str:
    count = len(result.equilibria)
    if result.spatial is not None:
        return f"Steady states: {count} found. They vary in space, so the modes do not decouple."
    how = (
        "The list is complete" if result.complete else "They come from a numerical search; there may be more"
    )
    if any(each.family for each in result.equilibria):
        how += ", with one state standing for each continuum"
    return f"Constant equilibria: {count}. {how}."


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
    if each.profile is not None:
        print(f"  The rightmost eigenvalue of the linearised operator has the real part {each.growth:.7g}.")
    elif case.mesh is not None and each.jacobian is not None:
        say(f"Well mixed it is {each.well_mixed}. {_on_bands(each)}", "  ")
    for note in each.notes:
        say(f"Note: {note}", "  ", "  ")
    if each.modes and with_table:
        _print_modes(each.modes, list(result.R_modes) if each is result.disease_free else [])


def _on_bands(each: Equilibrium) -> str:
    if not each.unstable_bands and each.verdict == "marginal":
        return "No mode grows exponentially, on any domain."
    if not each.unstable_bands:
        return "No mode grows, on any domain."
    bands = " and ".join(
        f"above {low:.9g}" if math.isinf(high) else f"from {low:.9g} to {high:.9g}"
        for low, high in each.unstable_bands
    )
    if each.unstable_modes:
        more = "" if each.all_unstable_modes else ", and higher ones"
        found = f"Unstable on this domain: {_runs(each.unstable_modes)}{more}."
    elif each.verdict == "unstable":
        found = "This domain has such modes."
    else:
        found = "This domain has none there." if each.verdict == "stable" else ""
    return f"Modes grow for lambda {bands}. {found}"


def _runs(indices: Sequence[int]) -> str:
    listed = set(indices)
    firsts = [index for index in indices if index - 1 not in listed]
    lasts = [index for index in indices if index + 1 not in listed]
    runs = (str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
    return f"mode{'s' * (len(indices) > 1)} {', '.join(runs)}"


def _print_modes(modes: Sequence[Mode], numbers: list[float]) -> None:
    columns: dict[str, list[object]] = {
        "mode": [mode.index for mode in modes],
        "lambda": [mode.eigenvalue for mode in modes],
        "growth": [mode.growth for mode in modes],
    }
    if any(mode.frequency for mode in modes):
        columns["frequency"] = [f"{mode.frequency:.5g}" for mode in modes]
    if numbers:
        columns["R_j"] = list(numbers)
    size = len(modes[0].hurwitz)
    if 3 <= size <= _MOST_HURWITZ:
        columns |= {f"Hurwitz {i + 1}": [f"{mode.hurwitz[i]:.4g}" for mode in modes] for i in range(size)}
    else:
        columns["trace"] = [mode.trace for mode in modes]
        columns["determinant"] = [mode.determinant for mode in modes]
    if size > _MOST_HURWITZ:
        columns["least Hurwitz"] = [f"{min(mode.hurwitz):.4g}" for mode in modes]
    print_table(list(columns), zip(*columns.values(), strict=True), "    ")
