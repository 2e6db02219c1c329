"""Names that have moved."""

from fem_epi.analysis.problem.tallies import acting_part

__all__ = ["acting_part"]
