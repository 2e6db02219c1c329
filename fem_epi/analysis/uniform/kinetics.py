"""Names that have moved."""

from fem_epi.analysis.problem.kinetics import Kinetics, programs

__all__ = ["Kinetics", "programs"]
