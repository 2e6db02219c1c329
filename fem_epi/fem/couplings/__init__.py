"""The values z = W·g(u) of a case's couplings, and their changes, without forming W's product with ∂g/∂u."""

from fem_epi.fem.couplings.fields import Couplings
from fem_epi.fem.couplings.gathering import Layout

__all__ = ["Couplings", "Layout"]
