"""The verdict in plain words."""

from collections import Counter

import numpy as np

from fem_epi.analysis.remarks import Why, says
from fem_epi.analysis.results import Equilibrium, Periodic, Stability
from fem_epi.case.case import Case
from fem_epi.words import listed, rounded

_MOST_NAMED = 6  # densities
_LIKELY = 0.005  # a chance of dying out that is worth a word
_COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def summary(result: Stability, case: Case) -> str:
    """Returns the headline. It claims only what the result shows."""
    from_start = result.headline_name == "R0 at the start"
    sentences = [_on_the_start(result)] * from_start
    if result.periodic is None:
        sentences += _on_equilibria(result, case, from_start)
    else:
        sentences.append(_on_seasons(result.periodic, from_start))
    if result.frozen and (from_start or result.periodic is None):
        sentences[0] = f"with the coefficients frozen at t = {result.at:g}, {sentences[0]}"
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def _on_the_start(result: Stability) -> str:
    number, free = result.R0_start or 0, result.disease_free
    course = "so an outbreak can come first" if number > 1 else "so a few cases die out"
    end = (
        "it settles on another state"
        if free is None or free.densities.any()
        else "everyone is lost in the end"
    )
    shown = _shown(number, 0.0, True)
    return (
        f"the population at the start has a reproduction number of {shown}, {course}; without infection {end}"
    )


def _on_seasons(periodic: Periodic, from_start: bool) -> str:
    opening = f"under rates that repeat every {periodic.period:.6g}"
    if periodic.growth is None:
        return f"{opening}, it is not judged whether a few cases die out: no periodic R0 could be found"
    text = f"{opening}, the disease-free state is {described(periodic)}"
    if periodic.R0 is not None and periodic.instability:
        number = f"the periodic R0 {_is(periodic.R0, periodic.error, False)}"
        return f"{text}, though not through infection; so {number} need not tell whether infection can invade"
    if periodic.R0 is not None:
        text += f" (periodic R0 {_is(periodic.R0, periodic.error, periodic.verdict == 'marginal')})"
    if from_start or periodic.instability or not periodic.judged:
        return text
    outcome = {
        "stable": "a few cases die out over the seasons",
        "unstable": "a few cases grow from one period to the next",
        "marginal": "the linear analysis cannot decide",
    }
    return f"{text}, so {outcome[periodic.verdict]}"


def _on_equilibria(result: Stability, case: Case, from_start: bool) -> list[str]:
    free = result.disease_free
    shown = [each for each in result.equilibria if free is None or each.piece == free.piece]
    endemic = [each for each in shown if each.kind == "endemic"]
    if free is None:
        text = _several(endemic, "endemic equilibri") if endemic else _none("equilibrium", result, case)
    elif not case.model.infected:
        text = _several(shown, "equilibri")
    else:
        others = (
            _several(endemic, "endemic equilibri") if endemic else _none("endemic equilibrium", result, case)
        )
        text = f"{_on_disease_free(free, result, _which(free, shown), from_start)}; {others}"
    sentences = [
        f"on the piece of the domain with the largest R0, {text}" if _pieces_differ(result) else text
    ]
    safe = free is not None and free.verdict == "stable"
    if safe and any(each.verdict == "stable" for each in endemic):
        sentences.append("so a small outbreak dies out, but a large one can persist")
    if safe and not from_start and (result.initial_R or 0) > 1 + 1e-9 > (result.R0 or 0):
        sentences.append(
            "but this case starts far from that state, with a reproduction number of up to "
            f"{result.initial_R:.4g}, so an outbreak can come first"
        )
    if free and free.instability == "oscillatory" and result.R0 is not None:
        sentences.append(
            "if the population cycles around that state, R0 need not tell whether infection can invade"
        )
    if any(each.verdict == "marginal" and each.judged for each in shown):
        sentences.append("marginal means that the linear analysis cannot decide")
    return sentences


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
    return f" with {listed(present, _MOST_NAMED) or 'nobody in it'} (one of {_count(count)})"


def _on_disease_free(free: Equilibrium, result: Stability, which: str, from_start: bool) -> str:
    text = f"the disease-free state{which} is {described(free)}"
    if (value := result.R0) is None:
        return text
    text += f" (R0 {_is(value, result.R0_doubt, free.verdict == 'marginal')})"
    if np.isinf(value) or (from_start and free.verdict == "stable"):
        return text
    if free.verdict == "stable" and value > 1:
        return f"{text}, but only because the population itself dies out"
    if free.verdict == "stable":
        return f"{text}, so a few cases die out"
    if free.verdict == "unstable" and value > 1:
        return f"{text}, so a few cases {'can ' * ((result.dying_out or 0) >= _LIKELY)}start an outbreak"
    if free.verdict == "unstable" and value < 1 and free.well_mixed != "unstable":
        return f"{text}, which R0 does not show"
    if free.verdict == "unstable" and value < 1:
        return f"{text}, though not through infection"
    return text


def _is(value: float, error: float, marginal: bool) -> str:
    return "is infinite" if np.isinf(value) else f"= {_shown(value, error, marginal)}"


def _shown(value: float, error: float, marginal: bool) -> str:
    """Writes a number with the digits that are known, and with more if those cannot tell it from 1."""
    if float(text := rounded(value, error)) != 1 or abs(value - 1) <= error:
        return text
    return next((more for d in range(4, 10 if marginal else 13) if (more := f"{value:.{d}g}") != "1"), "1")


def described(state: Equilibrium | Periodic) -> str:
    """Returns the verdict as words to follow "is"."""
    if not state.judged:
        return "not judged"
    if state.verdict == "stable":
        return "stable on this domain but not on all" if getattr(state, "unstable_bands", ()) else "stable"
    return {
        "Turing": "unstable to spatial patterns (a Turing instability)",
        "wave": "unstable to oscillating patterns (a wave, or oscillatory Turing, instability)",
        "oscillatory": "unstable to growing oscillations",
    }.get(state.instability or "", state.verdict)


def _several(equilibria: list[Equilibrium], stem: str) -> str:
    if len(equilibria) == 1:
        return f"the {stem}um is {described(equilibria[0])}"
    counts = Counter(map(described, equilibria))
    if len(counts) == 1:
        return f"the {_count(len(equilibria))} {stem}a are {next(iter(counts))}"
    *first, last = (f"{_count(n)} {'is' if n == 1 else 'are'} {words}" for words, n in counts.items())
    return f"of the {_count(len(equilibria))} {stem}a, {', '.join(first)} and {last}"


def _none(what: str, result: Stability, case: Case) -> str:
    """Says that there is no such state.

    A complete list holds only constant ones, and a pattern may be steady.
    """
    if says(result.remarks, Why.BURNS_OUT) or (result.complete and case.mesh is None):
        return f"there is no {what}"
    return f"there is no constant {what}" if result.complete else f"no {what} was found"


def _count(number: int) -> str:
    return _COUNTS[number] if number < len(_COUNTS) else str(number)
