"""Names that have moved."""

from fem_epi.analysis.linear.exclusion import CHANCE

__all__ = ["CHANCE"]
