"""Names that have moved."""

from fem_epi.analysis.problem.next_generation import split, without_infection

__all__ = ["split", "without_infection"]
