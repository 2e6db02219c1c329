"""[couplings]: named values that are taken from other places or earlier times."""

from fem_epi.case.couplings.coupling import Coupling, as_local, kinks
from fem_epi.case.couplings.reading import read_couplings

__all__ = ["Coupling", "as_local", "kinks", "read_couplings"]
