"""A spreading speed, or the lack of one, in words."""

import numpy as np

from fem_epi.analysis.speed.results import NoSpeed, Reason, Speed
from fem_epi.words import rounded

_SHARP = 1e-9  # a front's width, over the domain's length
_WHY = {
    Reason.NO_DISTANCES: "with mixed_by_region, each district is well mixed, so no front crosses it",
    Reason.NO_GROWTH: "a few cases do not grow, so only a large outbreak could push a front",
    Reason.NO_MOVEMENT: "the infected stay where they are and reach no one elsewhere, so no front spreads",
    Reason.NONLINEAR_MOVEMENT: "{} carries no infection while there is little of it, so the linear speed "
    "does not apply. A front can still spread: run the case to measure it",
    Reason.STEEP_INCIDENCE: "the incidence is infinitely steep at zero infection, so any trace grows at "
    "once, and the linear speed does not apply",
    Reason.DISTANT_COUPLING: "the coupling {} carries the infection to distant places at once, so no front "
    "sets the pace",
    Reason.FAT_TAIL: "the kernel of {} falls off more slowly than any exponential, so the front keeps "
    "accelerating",
    Reason.OSCILLATING_EDGE: "the leading edge of a front would oscillate",
    Reason.TERM_LEFT_OUT: "it would leave out {}",
    Reason.DRIFT: "{} draws the infected up or down a slope that is steep beside the front's width. Run the "
    "case for arrival times",
    Reason.PATCHY_LAND: "the land varies within the width of a front, so the rates of no one place set its "
    "pace. Run the case for arrival times",
    Reason.CURVED_DOMAIN: "with a flow or a tensor on a curved domain, it has no fixed directions to go by",
}


def why_none(missing: NoSpeed) -> str:
    """Returns the sentence that says why there is no speed."""
    return f"No spreading speed is given: {_WHY[missing.reason].format(missing.subject)}."


def in_words(found: Speed, unit: str, length: str, curved: bool) -> str:
    """Describes a front in the `unit` of time and of `length`. On a `curved` domain no way is straight."""
    sharp = found.width < _SHARP * found.distance
    front = "The front is sharp" if sharp else f"The front's edge is {_amount(found.width, 2, length)} wide"
    if found.crossing_time is not None:
        way, time = _amount(found.distance, 3, length), _amount(found.crossing_time, 2, unit)
        how = f"({way} straight across) in at least" if curved else f"({way} long) in about"
        front += f", and crosses the domain {how} {time}"
    if found.drift:
        front += f". Slopes of the land add or take about {_amount(found.drift, 2)} from place to place"
    return (
        f"Spreading speed: {_how_fast(found, unit, length)}. {front}. This is the linear speed, which a "
        "pushed front can exceed."
    )


def _how_fast(found: Speed, unit: str, length: str) -> str:
    digits = 2 if found.local else 4
    text = ("about " if found.local else "") + _amount(found.speed, digits, length)
    if unit or length:
        text += f" per {unit.removesuffix('s') or 'unit of time'}"
    if axes := [each for each in found.directions if np.count_nonzero(each.direction) == 1]:
        towards = ", ".join(f"{_amount(each.speed, digits)} towards {each.name}" for each in axes)
        text += f" in the fastest direction ({towards})"
    low, high = (_amount(speed, digits) for speed in found.local or (0, 0))
    if low != high:
        text += f"; it varies with place, mostly from {low} to {high} where the infection can grow"
    return text


def _amount(value: float, digits: int, unit: str = "") -> str:
    return f"{rounded(value, most=digits)} {unit}".strip()
