"""Names that have moved."""

from fem_epi.analysis.linear.ordering import elimination_ranks

__all__ = ["elimination_ranks"]
