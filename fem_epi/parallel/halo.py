"""Brings a rank the values of its ghost nodes."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.communicator import Communicator
from fem_epi.parallel.petsc import PETSc
from fem_epi.parallel.ranks import Ranks

T = TypeVar("T")


class Halo(Communicator):
    """`sources` has, for each ghost, the rank that owns it and its number there."""

    def __init__(self, ranks: Ranks, owned: int, sources: Indices) -> None:
        self.ranks, self.owned, self.nodes = ranks, owned, owned + len(sources)
        self._first = ranks.world.exscan(owned) or 0
        self._forest = PETSc.SF().create(PETSc.COMM_WORLD)
        self._forest.setGraph(owned, None, np.ascontiguousarray(sources, PETSc.IntType).ravel())
        self._forest.setUp()

    def fill(self, values: Floats) -> None:
        """In place, in a contiguous array with room for the ghosts."""
        rows = values.reshape(self.nodes, -1)
        exchange = _row_type(rows.shape[1]), rows[: self.owned], rows[self.owned :], MPI.REPLACE
        self._forest.bcastBegin(*exchange)
        self._forest.bcastEnd(*exchange)

    def with_ghosts(self, values: Floats) -> Floats:
        extended = np.empty((len(values) // self.owned * self.nodes, *values.shape[1:]))
        extended[: len(values)] = values
        self.fill(extended)
        return extended

    def largest(self, values: Any) -> Any:
        return self.ranks.largest(values)

    def total(self, values: Any) -> Any:
        return self.ranks.total(values)

    def joined(self, values: Any) -> Any:
        return np.concatenate(self.ranks.objects.allgather(values))

    def own(self, whole: Any) -> Any:
        return whole[self._first : self._first + self.owned]

    def together(self) -> AbstractContextManager[None]:
        return self.ranks.together()

    def at_largest(self, key: float, value: T) -> T:
        return max(self.ranks.world.allgather((key, value)), key=lambda pair: pair[0])[1]


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
