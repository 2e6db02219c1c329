"""Points sorted into a cube that is halved again and again: a binary tree, a quadtree or an octree."""

from functools import cached_property

import numpy as np

from fem_epi.arrays import Floats, Indices

DEPTH = 20  # three coordinates of so many bits fit one key


class Boxes:
    """The boxes of one level that hold points. The points are in Morton order, so each box has a run.

    Attributes:
        corners: each box's place, in units of its side.
        starts, counts: its run of points.
    """

    def __init__(self, cells: Indices, level: int) -> None:
        """`cells` has each point's box at the level DEPTH."""
        self._cells, self.level, self.side = cells, level, 0.5**level
        corners = cells >> (DEPTH - level)
        self.starts = np.flatnonzero(np.r_[True, (corners[1:] != corners[:-1]).any(axis=1)])
        self.counts = np.diff(self.starts, append=len(cells))
        self.corners = corners[self.starts]

    @cached_property
    def finer(self) -> "Boxes":
        return Boxes(self._cells, self.level + 1)

    @cached_property
    def children(self) -> tuple[Indices, Indices]:
        """Each box's run among the `finer` ones: its start and its length."""
        starts = np.searchsorted(self.finer.starts, self.starts)
        return starts, np.diff(starts, append=len(self.finer.starts))


def sorted_into_boxes(points: Floats) -> tuple[Indices, Boxes]:
    """For points in the unit cube: their Morton order, and the cube as the one box of level 0."""
    cells = np.minimum(points * 2**DEPTH, 2**DEPTH - 1).astype(np.int32)
    keys = np.zeros(len(points), np.int64)
    for bit in reversed(range(DEPTH)):
        for axis in cells.T:
            keys = (keys << 1) | ((axis >> bit) & 1)
    order = np.argsort(keys, kind="stable")
    return order, Boxes(cells[order], 0)


def members_in_pairs(
    starts: Indices, counts: Indices, first: Indices, second: Indices
) -> tuple[Indices, Indices]:
    """Every member of run first[k] with every member of run second[k]; within one run, each pair once."""
    rows = _ranges(starts[first], counts[first])
    partner = np.repeat(second, counts[first])
    begin = np.maximum(starts[partner], rows)
    lengths = starts[partner] + counts[partner] - begin
    return np.repeat(rows, lengths), _ranges(begin, lengths)


def _ranges(starts: Indices, lengths: Indices) -> Indices:
    before = np.cumsum(lengths) - lengths
    return np.repeat((starts - before).astype(np.int32), lengths) + np.arange(lengths.sum(), dtype=np.int32)


def in_batches(sizes: Indices, most: int) -> list[slice]:
    """Runs whose sizes add up to about `most`, which bounds the temporary arrays."""
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // most)) + 1
    return [slice(a, b) for a, b in zip([0, *cuts], [*cuts, len(sizes)], strict=True) if b > a]
