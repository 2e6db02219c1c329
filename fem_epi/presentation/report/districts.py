"""The table of districts: when each one's epidemic peaked, and how high."""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.output.result import Result
from fem_epi.presentation.figures.curves import peak_index
from fem_epi.presentation.figures.labels import followed, summed

_SPARK_POINTS = 50


@dataclass(frozen=True)
class District:
    """A row of the table.

    Attributes:
        peak_time: None if the district never had any infection.
        rising: whether the peak is merely the last output, so that the true one may come later.
        share: the peak over the district's population at that time.
        spark: the curve as the points of an SVG polyline in a box of 100 by 20.
    """

    name: str
    population: float
    peak: float
    peak_time: float | None
    rising: bool
    share: float
    final: float
    spark: str


def districts(result: Result) -> list[District]:
    """The earliest peak first."""
    rows = [district(name, totals, result) for name, totals in result.regions.items()]
    return sorted(rows, key=lambda row: (row.peak_time is None, row.peak_time, -row.peak))


def district(name: str, totals: dict[str, Floats], result: Result) -> District:
    curve, everyone = summed(totals, followed(result)), summed(totals, result.compartments)
    top = peak_index(curve)
    peak = float(curve[top])
    return District(
        name=name,
        population=float(everyone[0]),
        peak=peak,
        peak_time=float(result.times[top]) if peak > 0 else None,
        rising=bool(0 < top == len(curve) - 1),
        share=peak / everyone[top] if peak > 0 else 0.0,
        final=float(curve[-1]),
        spark=_spark(curve / (peak or 1.0)),
    )


def _spark(heights: Floats) -> str:
    highest = [part.max() for part in np.array_split(heights, min(_SPARK_POINTS, len(heights)))]
    places = np.linspace(0, 100, len(highest))
    return " ".join(f"{x:.0f},{19 - 18 * y:.1f}" for x, y in zip(places, highest, strict=True))
