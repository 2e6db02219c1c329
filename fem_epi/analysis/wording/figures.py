"""Names that have moved."""

from fem_epi.words import listed, rounded

first_few = listed
__all__ = ["first_few", "rounded"]
