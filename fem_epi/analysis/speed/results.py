"""A spreading speed, and how it is said."""

from dataclasses import dataclass

import numpy as np

_SHARP = 1e-9  # of the domain's length


@dataclass(frozen=True)
class Heading:
    """A plane front that faces `direction`. Its speed is negative if a flow pushes it back."""

    name: str
    direction: tuple[float, ...]
    speed: float
    width: float
    crossing_time: float | None


@dataclass(frozen=True)
class Speed:
    """If the speed varies in space, `local` is set, and the other numbers are those of the median place.

    Attributes:
        speed: in the fastest direction.
        width: the distance in which the front's leading edge falls by the factor e.
        crossing_time: to go `distance`, the longest straight way across a piece of the domain.
        directions: empty if the speed is the same in all.
        local: the speeds that a tenth and nine tenths of the area lie below, where the infection can grow.
    """

    speed: float
    width: float
    distance: float
    crossing_time: float | None
    directions: tuple[Heading, ...] = ()
    local: tuple[float, float] | None = None
    sentence: str = ""


def in_words(found: Speed, unit: str, length: str, curved: bool) -> str:
    """`unit` is that of time. On a `curved` domain no front can take the straight way."""
    sharp = found.width < _SHARP * found.distance
    front = "The front is sharp" if sharp else f"The front's edge is {_rounded(found.width, 2, length)} wide"
    if found.crossing_time is not None:
        way, time = _rounded(found.distance, 3, length), _rounded(found.crossing_time, 2, unit)
        how = f"({way} straight across) in at least" if curved else f"({way} long) in about"
        front += f", and crosses the domain {how} {time}"
    return (
        f"Spreading speed: {_how_fast(found, unit, length)}. {front}. This is the linear speed, which a "
        "pushed front can exceed."
    )


def _how_fast(found: Speed, unit: str, length: str) -> str:
    digits = 2 if found.local else 4
    text = ("about " if found.local else "") + _rounded(found.speed, digits, length)
    if unit or length:
        text += f" per {unit.removesuffix('s') or 'unit of time'}"
    if axes := [each for each in found.directions if np.count_nonzero(each.direction) == 1]:
        towards = ", ".join(f"{_rounded(each.speed, digits)} towards {each.name}" for each in axes)
        text += f" in the fastest direction ({towards})"
    if found.local:
        low, high = (_rounded(speed, digits) for speed in found.local)
        text += f"; it varies with place, mostly from {low} to {high} where the infection can grow"
    return text


def _rounded(value: float, digits: int, unit: str = "") -> str:
    return f"{float(f'{value:.{digits}g}'):g} {unit}".strip()
