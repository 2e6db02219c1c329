"""How a system looks beyond its own nodes, when other processes hold the rest of the mesh."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from fem_epi.arrays import Floats

T = TypeVar("T")


class Communicator:
    """Those of a system that holds the whole mesh: there are none.

    Under MPI each method is collective, so whether it is called must not depend on a part's own values.
    """

    def with_ghosts(self, values: Floats) -> Floats:
        """Nodal values, followed by those of the neighbouring nodes that other parts own."""
        return values

    def largest(self, values: Any) -> Any:
        """A number, a truth or each entry of an array, at its largest over the parts."""
        return values

    def total(self, values: Any) -> Any:
        """A number or each entry of an array, summed over the parts."""
        return values

    def joined(self, values: Any) -> Any:
        """The rows of every part, one part after another."""
        return values

    def own(self, whole: Any) -> Any:
        """This part's rows of nodal values that were `joined`."""
        return whole

    def at_largest(self, key: float, value: T) -> T:
        """The `value` of the part with the largest `key`."""
        return value

    def together(self) -> AbstractContextManager[None]:
        """Around work that involves no other part: an error in any part is raised in all."""
        return nullcontext()
