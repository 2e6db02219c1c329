"""A spreading speed, or the reason why there is none."""

from dataclasses import dataclass
from enum import Enum, auto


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
    """The linear spreading speed. If it varies in space, `local` is set, and the rest is of the median place.

    Attributes:
        speed: the speed in the fastest direction; under seasons, its mean over a period.
        width: the distance in which the front's leading edge falls by the factor e.
        crossing_time: the time to go `distance`, the longest straight way across a piece of the domain.
        directions: the front that faces each way; empty if the speed is the same in all.
        local: the speeds that a tenth and nine tenths of the area lie below, where the infection can grow.
        sentence: all this in words.
        drift: the mean speed at which slopes draw the infected this way and that, which `speed` leaves out.
    """

    speed: float
    width: float
    distance: float
    crossing_time: float | None
    directions: tuple[Heading, ...] = ()
    local: tuple[float, float] | None = None
    sentence: str = ""
    drift: float = 0.0


class Reason(Enum):
    """Why there is no linear spreading speed. `wording.why_none` explains each."""

    NO_DISTANCES = auto()
    NO_GROWTH = auto()
    NO_MOVEMENT = auto()
    NONLINEAR_MOVEMENT = auto()
    STEEP_INCIDENCE = auto()
    DISTANT_COUPLING = auto()
    FAT_TAIL = auto()
    OSCILLATING_EDGE = auto()
    TERM_LEFT_OUT = auto()
    DRIFT = auto()
    PATCHY_LAND = auto()
    CURVED_DOMAIN = auto()


class NoSpeed(Exception):
    """There is no speed for this `reason`. `subject` is the key or the coupling at fault, if one is."""

    def __init__(self, reason: Reason, subject: str = "") -> None:
        super().__init__(reason, subject)
        self.reason, self.subject = reason, subject
