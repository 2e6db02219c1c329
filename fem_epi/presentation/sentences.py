"""A run in words and round numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

from fem_epi.output.result import Result
from fem_epi.presentation.figures.labels import Labels, infected
from fem_epi.presentation.outcome import Course, course, people
from fem_epi.words import typeset


def percent(share: float | None, digits: int = 3) -> str:
    if share is None:
        return "–"
    return "under 0.0001%" if 0 < share < 1e-6 else f"{typeset(100 * share, digits)}%"


def what_happened(result: Result, labels: Labels) -> Iterator[str]:
    if not infected(result):
        return
    whole, group = course(result), people(result)
    yield _peak(whole, f"The infection ({group.infection})", group.known, labels)
    if group.once and whole.attack:
        ever = f"{typeset(whole.attack * whole.population)} of {typeset(whole.population)}"
        yield f"{percent(whole.attack)} of the population were ever infected: {ever}."
    elif whole.infections:
        yield f"New infections came to {typeset(whole.infections)}{_compared(whole.infections, whole)}."


def _compared(infections: float, whole: Course) -> str:
    if whole.attack is None:
        return ""
    ratio = infections / whole.population
    size = f"{typeset(ratio, 3)} times" if ratio > 1.005 else f"as many as {percent(ratio)} of"
    return f", {size} the population at the start"


def _peak(whole: Course, subject: str, with_share: bool, labels: Labels) -> str:
    if whole.peak_time is None:
        return f"{subject} was 0 throughout."
    size = typeset(whole.peak) + f", or {percent(whole.share)} of the population" * with_share
    if whole.rising:
        return f"{subject} was at its highest when the run ended: {size}."
    when = f"peaked at {labels.moment(whole.peak_time)}" if whole.peak_time else "was highest at the start"
    return f"{subject} {when}: {size}. It ended at {typeset(whole.final)}."


def error_estimate(estimate: Mapping[str, Any]) -> str:
    """A released run has no parts."""
    sources = {"time": "the time steps", "mesh": "the mesh"}
    given = [key for key in sources if estimate.get(key) is not None]
    parts = ", ".join(f"{percent(estimate[key], 2)} from {sources[key]}" for key in given)
    return f"The estimated error is {percent(estimate['error'], 2)}{parts and ': '}{parts}."
