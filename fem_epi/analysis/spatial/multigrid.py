"""Names that have moved."""

from fem_epi.analysis.linear.multigrid import aggregates, interpolation

__all__ = ["aggregates", "interpolation"]
