"""What every kind of coupling does in space."""

from collections.abc import Sequence
from typing import NamedTuple

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.communicator import Communicator


class Layout(NamedTuple):
    """The sites that a system holds: entry i of a field is site order[i] of the mesh."""

    mass: Floats
    order: Indices | slice = slice(None)
    comm: Communicator = Communicator()


class Gathering:
    """A linear map W of nodal fields, with no negative entry. This one, the identity, gathers nothing.

    W is self-adjoint in the inner product of the nodal masses. `gain` is W·1.
    """

    gain: Floats | float = 1.0

    def __call__(self, field: Floats) -> Floats:
        return field

    def value(self, inputs: Sequence[Floats]) -> Floats:
        """The coupling, from its `Coupling.inputs`."""
        return self(inputs[0])

    def slopes(self, inputs: Sequence[Floats]) -> Sequence["Gathering"]:
        """The derivative of `value` by each input."""
        return (self,)
