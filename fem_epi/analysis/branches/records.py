"""What following branches returns."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

from fem_epi.arrays import Floats

R0_ONE = "R0=1"
SEASONAL = "seasonal cycle"  # the label of a branch of cycles that follow the seasons
Direction = Literal["supercritical", "subcritical"]


@dataclass(frozen=True)
class Threshold:
    """A value of the swept parameter at which something changes in kind.

    Attributes:
        kind: "R0=1", "fold", "transcritical", "Hopf", "Turing", "wave", "Turing band", "branch point",
            "cycle fold", "period doubling", "torus" or "other".
        state: each compartment's mean density there.
        direction: "supercritical" if what branches off lies on the side where its parent has lost stability,
            "subcritical" if it lies on the other, and None if that was not worked out.
    """

    value: float
    kind: str
    description: str
    state: dict[str, float] | None = None
    direction: Direction | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """A steady state or a cycle at one value of the parameter.

    Attributes:
        stable: whether every small disturbance dies out.
        growth: the rate of the fastest disturbance; for a cycle, log(multiplier)/period.
        mean, least, largest: each compartment's density, over space or over a period.
        state: (sites, compartments) densities, with one row if they are uniform. A cycle has a row for each
            of equally spaced times.
        multiplier: a cycle's largest Floquet multiplier in modulus, apart from the trivial one.
    """

    value: float
    stable: bool
    growth: float
    mean: dict[str, float]
    least: dict[str, float]
    largest: dict[str, float]
    state: Floats = field(repr=False)
    period: float | None = None
    multiplier: float | None = None


class End(Enum):
    """Why a branch goes no further."""

    RANGE = "it leaves the range"
    BORN = "it branches off another"
    EMPTY = "a compartment dies out, where it meets another branch"
    MEETS = "it meets another branch"
    SHRINKS = "it shrinks to a steady state"
    CLOSED = "it closes on itself"
    UNBOUNDED = "a density grows without bound"
    ENDLESS_PERIOD = "its period grows without bound, as at a homoclinic orbit"
    STUCK = "it could not be followed further, and may go on"
    TOO_LONG = "it took too many steps, and goes on"


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of steady states or of cycles.

    Attributes:
        kind: "steady" or "cycle".
        uniform: whether its states are the same everywhere.
        label: a few words for what it is, such as "endemic" or "pattern of mode 1".
        points: one for each time that it passes one of the swept values, in order along it.
        path: those and all others that were computed, in order along it.
        ends: why it stops, at its first point and at its last.
    """

    kind: Literal["steady", "cycle"]
    uniform: bool
    label: str
    points: tuple[Point, ...]
    path: tuple[Point, ...] = field(repr=False)
    ends: tuple[End, End]


@dataclass(frozen=True, eq=False)
class Boundary:
    """A curve in the plane of two parameters, at whose `points`, rows of two values, `kind` happens."""

    kind: str
    points: Floats


@dataclass(frozen=True)
class Special:
    """A point where two things happen: "Bogdanov-Takens", "Bautin", "cusp" or "Turing-Hopf"."""

    kind: str
    at: tuple[float, float]
