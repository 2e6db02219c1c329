"""What the infection is doing in the population that a run has left."""

from fem_epi.analysis.reproduction.effective import EffectiveNumber
from fem_epi.arrays import Floats
from fem_epi.case.case import Case

_LEVEL = 0.005  # a number this near to 1 is printed as 1.00


def last_day(case: Case, t: float, state: Floats) -> str:
    """Returns a sentence on the effective reproduction number, or "" where that is not defined."""
    if (number := EffectiveNumber(case)(t, state)) is None:
        return ""
    course = "too few to keep the infection going" if number < 1 else "enough for the infection to grow"
    if abs(number - 1) < _LEVEL:
        course = "just enough to hold the infection level"
    causes = "causes" if state[:, case.model.infected_indices].any() else "would cause"
    return (
        f"At t = {t:g}, with the population and the rates as they are then, a case {causes} "
        f"{number:#.3g} more on average: {course}."
    )
