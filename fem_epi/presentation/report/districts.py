"""The table of districts: when the infection came to each, when it peaked, and how many it reached."""

from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.output.result import Result
from fem_epi.presentation.outcome import Course, course

_SPARK_POINTS = 50


class District(NamedTuple):
    name: str
    course: Course
    spark: str  # the curve as the points of an SVG polyline in a box of 100 by 20


def districts(result: Result) -> list[District]:
    """In the order in which the infection arrived."""
    courses = {name: course(result, name) for name in result.regions}
    rows = [District(name, each, _spark(each.curve / (each.peak or 1.0))) for name, each in courses.items()]
    return sorted(rows, key=lambda row: (row.course.arrival is None, row.course.arrival, -row.course.peak))


def _spark(heights: Floats) -> str:
    highest = [part.max() for part in np.array_split(heights, min(_SPARK_POINTS, len(heights)))]
    places = np.linspace(0, 100, len(highest))
    return " ".join(f"{x:.0f},{19 - 18 * y:.1f}" for x, y in zip(places, highest, strict=True))
