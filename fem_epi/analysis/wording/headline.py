"""The verdict in plain words."""

from collections import Counter

import numpy as np

from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.analysis.wording.figures import first_few, rounded

_MOST_NAMED = 6  # densities
_COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def summary(result: Stability, has_infected: bool) -> str:
    if (periodic := result.periodic) is None:
        return _of_equilibria(result, has_infected)
    opening = f"Under rates that repeat every {periodic.period:.6g}"
    if periodic.growth is None:
        return f"{opening}, it is not known whether a few cases die out: no periodic R0 could be found."
    number = ""
    if periodic.R0 is not None:
        number = f" (periodic R0 = {_shown(periodic.R0, periodic.error, periodic.verdict == 'marginal')})"
    outcome = {
        "stable": "so a few cases die out over the seasons",
        "unstable": "so a few cases grow from one period to the next",
        "marginal": "so the linear analysis cannot decide",
    }[periodic.verdict]
    return f"{opening}, the disease-free state is {periodic.verdict}{number}, {outcome}."


def _of_equilibria(result: Stability, has_infected: bool) -> str:
    free = result.disease_free
    shown = [each for each in result.equilibria if free is None or each.piece == free.piece]
    endemic = [each for each in shown if each.kind == "endemic"]
    if free is None:
        clauses = [_several(endemic, "endemic equilibri") if endemic else _none("equilibrium", result)]
    elif not has_infected:
        clauses = [_several(shown, "equilibri")]
    else:
        others = _several(endemic, "endemic equilibri") if endemic else _none("endemic equilibrium", result)
        clauses = [_on_disease_free(free, result, _which(free, shown)), others]
    text = "; ".join(clauses)
    if _pieces_differ(result):
        text = f"on the piece of the domain with the largest R0, {text}"
    if result.frozen:
        text = f"with the coefficients frozen at t = {result.at:g}, {text}"
    text = f"{text[0].upper()}{text[1:]}."
    if free and free.verdict == "stable" and any(each.verdict == "stable" for each in endemic):
        text += " So a small outbreak dies out, but a large one can persist."
    if free and free.verdict == "stable" and (result.initial_R or 0) > 1 + 1e-9 > (result.R0 or 0):
        text += (
            " But this case starts far from that state, with a reproduction number of up to "
            f"{result.initial_R:.4g}, so an outbreak can come first."
        )
    if free and has_infected and free.instability == "oscillatory" and result.R0 is not None:
        text += " If the population cycles around that state, R0 need not tell whether infection can invade."
    if any(each.verdict == "marginal" for each in shown):
        text += " Marginal means that the linear analysis cannot decide."
    return text


def _pieces_differ(result: Stability) -> bool:
    outcomes = {
        (f"{piece.R0 or 0:.9g}", *(each.verdict for each in result.equilibria if each.piece == piece.index))
        for piece in result.pieces
    }
    return len(outcomes) > 1


def _which(free: Equilibrium, shown: list[Equilibrium]) -> str:
    """Words that tell the state to which R0 belongs from the other disease-free ones."""
    count = sum(each.kind == "disease-free" for each in shown)
    if count < 2:
        return ""
    present = [f"{n} = {value:.4g}" for n, value in free.state.items() if value and n not in free.tallies]
    return f" with {first_few(present, _MOST_NAMED) or 'nobody in it'} (one of {_count(count)})"


def _on_disease_free(free: Equilibrium, result: Stability, which: str) -> str:
    text = f"the disease-free state{which} is {described(free)}"
    if (value := result.R0) is None:
        return text
    if np.isinf(value):
        return f"{text} (R0 is infinite)"
    text += f" (R0 = {_shown(value, result.R0_doubt, free.verdict == 'marginal')})"
    if free.verdict == "stable" and value > 1:
        return f"{text}, but only because the population itself dies out"
    if free.verdict == "stable":
        return f"{text}, so a few cases die out"
    if free.verdict == "unstable" and value > 1:
        return f"{text}, so a few cases start an outbreak"
    if free.verdict == "unstable" and value < 1 and free.well_mixed != "unstable":
        return f"{text}, which R0 does not show"
    if free.verdict == "unstable" and value < 1:
        return f"{text}, though not through infection"
    return text


def _shown(value: float, error: float, marginal: bool) -> str:
    """With enough digits to tell it from 1."""
    if (text := rounded(value, error)) != "1":
        return text
    return next((more for d in range(4, 10 if marginal else 13) if (more := f"{value:.{d}g}") != "1"), "1")


def described(equilibrium: Equilibrium) -> str:
    """Words to follow "is"."""
    if equilibrium.verdict == "stable":
        return "stable on this domain but not on all" if equilibrium.unstable_bands else "stable"
    return {
        "Turing": "unstable to spatial patterns (a Turing instability)",
        "wave": "unstable to oscillating patterns (a wave, or oscillatory Turing, instability)",
        "oscillatory": "unstable to growing oscillations",
    }.get(equilibrium.instability or "", equilibrium.verdict)


def _several(equilibria: list[Equilibrium], stem: str) -> str:
    if len(equilibria) == 1:
        return f"the {stem}um is {described(equilibria[0])}"
    counts = Counter(map(described, equilibria))
    if len(counts) == 1:
        return f"the {_count(len(equilibria))} {stem}a are {next(iter(counts))}"
    *first, last = (f"{_count(n)} {'is' if n == 1 else 'are'} {words}" for words, n in counts.items())
    return f"of the {_count(len(equilibria))} {stem}a, {', '.join(first)} and {last}"


def _none(what: str, result: Stability) -> str:
    return f"there is no {what}" if result.complete or burns_out(result) else f"no {what} was found"


def burns_out(result: Stability) -> bool:
    """Whether the spatial analysis has shown, without a search, that no steady state is endemic."""
    return any(note.startswith("Nobody enters") for note in result.notes)


def _count(number: int) -> str:
    return _COUNTS[number] if number < len(_COUNTS) else str(number)
