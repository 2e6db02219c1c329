"""[couplings]: named values that are taken from other places or earlier times."""

from fem_epi.case.couplings.coupling import Coupling, as_local, delayed_losses
from fem_epi.case.couplings.reading import in_use, read_couplings

__all__ = ["Coupling", "as_local", "delayed_losses", "in_use", "read_couplings"]
