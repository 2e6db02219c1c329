"""Which facets the cells share, found by sorting one 64-bit key for each.

A key is the sum of a random number per node, so it ignores the nodes' order and takes a third of the
memory of sorted rows. Two of ten million different facets share a key in one mesh out of 200,000.
"""

from itertools import combinations

import numpy as np

from fem_epi.arrays import Indices, Mask

_SIDE = np.uint64(1)  # the lowest bit of a key is kept free to say on which side of a facet its cell lies


def node_keys(count: int) -> Indices:
    return np.random.PCG64(0).random_raw(count) & ~_SIDE


def set_keys(rows: Indices) -> Indices:
    """A key for each row, equal for rows that hold the same nodes."""
    table, keys = node_keys(int(rows.max(initial=0)) + 1), np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys += table[column]
    return keys


def among(keys: Indices, ordered: Indices) -> Mask:
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return ordered.take(np.searchsorted(ordered, keys), mode="clip") == keys


class FacetTable:
    """If the cells are `oriented` and fill their space, `folds` counts facets with two cells on one side."""

    def __init__(self, cells: Indices, oriented: bool = False) -> None:
        self._cells, self._cell_keys = cells, set_keys(cells)
        self._node_keys = node_keys(int(cells.max()) + 1)
        keys = np.empty(cells.shape[::-1], np.uint64)
        for corner in range(cells.shape[1]):
            keys[corner] = self._opposite(corner)
            if oriented:
                keys[corner] |= self._side(corner)
        self._ordered = keys.ravel()
        self._ordered.sort()
        self.folds = int((self._ordered[1:] == self._ordered[:-1]).sum()) if oriented else 0
        self._ordered &= ~_SIDE

    def holds(self, facets: Indices) -> Mask:
        return among(set_keys(facets), self._ordered)

    def outer(self) -> tuple[Indices, Indices]:
        """The facets of one cell only, and that cell."""
        differs = np.concatenate([[True], self._ordered[1:] != self._ordered[:-1], [True]])
        lone = self._ordered[differs[:-1] & differs[1:]]
        # Most keys are ruled out by their leading bits, far faster than by bisection.
        likely = np.zeros(2**22, bool)
        likely[lone >> 42] = True
        facets, owners = [], []
        for corner in range(self._cells.shape[1]):
            keys = self._opposite(corner)
            candidates = np.flatnonzero(likely[keys >> 42])
            owners.append(candidates[among(keys[candidates], lone)])
            facets.append(np.delete(self._cells[owners[-1]], corner, axis=1))
        return np.concatenate(facets), np.concatenate(owners)

    def _opposite(self, corner: int) -> Indices:
        return self._cell_keys - self._node_keys[self._cells[:, corner]]

    def _side(self, corner: int) -> Mask:
        """The parity of the order in which the cell's orientation runs through the facet's nodes."""
        side = np.full(len(self._cells), corner % 2, bool)
        others = [column for number, column in enumerate(self._cells.T) if number != corner]
        for first, second in combinations(others, 2):
            side ^= first > second
        return side
