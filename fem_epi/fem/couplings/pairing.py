"""Decides for each pair of boxes whether it is summed directly, by a polynomial, by its children or not."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.case.couplings.kernels import Profile, distances
from fem_epi.errors import InputError
from fem_epi.fem.couplings.boxes import DEPTH, Boxes, in_batches, members_in_pairs
from fem_epi.fem.couplings.expansions import Basis

TAIL = 1e-6  # below this share of the kernel's peak, an error counts against that share
_SLACK = 0.02  # of the largest weight between two boxes
_LIGHT = 9.0  # the ratio is 8 for an exponential, and 2.8 for a Gaussian
_FEW = 32  # pairs of points, which are summed directly
_BATCH = 2_000_000  # pairs
_ENTRY_BYTES = 12
_HIDDEN_PEAK = 1.1  # a kernel that rises so far above its samples has a feature between them


class Pairing:
    """Walks down the tree from the whole cube, in which `points` lie and distances are measured.

    Attributes:
        near: matrices that add up to the upper triangle of the direct sums, with half the diagonal.
        far: by level, lists of the first and of the second boxes of the pairs that have an expansion.
    """

    def __init__(self, points: Floats, root: Boxes, profile: Profile, basis: Basis, tolerance: float) -> None:
        self._axes, self._profile, self._basis, self._tolerance = points.T.copy(), profile, basis, tolerance
        self._radii = distances(points)
        self._table = profile(self._radii)
        self._floor = tolerance * TAIL * self._table.max()
        self._expansions: dict[tuple[int, ...], Floats | None] = {}
        self._room = limits.memory_bytes() / 2
        self._pending: list[tuple[Floats, Indices, Indices]] = []
        self.near: list[sparse.csr_array] = []
        self.far: dict[int, list[tuple[Indices, Indices]]] = defaultdict(list)
        self._visit(root, np.zeros(1, np.int32), np.zeros(1, np.int32))
        self._flush()

    def _visit(self, boxes: Boxes, first: Indices, second: Indices) -> None:
        pairs = boxes.counts[first] * boxes.counts[second]
        terms = np.zeros(len(first), int)  # 0 where no polynomial will do
        matters = np.zeros(len(first), bool)
        offsets = np.sort(np.abs(boxes.corners[first] - boxes.corners[second]), axis=1)
        for offset, members in by_offset(offsets):
            matters[members] = counts = self._peak(boxes, offset) > self._floor
            if counts and pairs[members].max() > _FEW:
                expansion = self.expansion(boxes, offset)
                terms[members] = 0 if expansion is None else len(expansion)
        far = (terms > 0) & (pairs > _cost(terms))
        split = matters & (terms == 0) & (pairs > _FEW) & (boxes.level < DEPTH)
        near = matters & ~far & ~split
        self.far[boxes.level].append((first[far], second[far]))
        self._spend(2 * np.count_nonzero(far))
        for batch in in_batches(pairs[near], _BATCH):
            self._add_near(
                *members_in_pairs(boxes.starts, boxes.counts, first[near][batch], second[near][batch])
            )
        if split.any():
            (starts, counts), first, second = boxes.children, first[split], second[split]
            for batch in in_batches(counts[first] * counts[second], _BATCH):
                self._visit(boxes.finer, *members_in_pairs(starts, counts, first[batch], second[batch]))

    def _peak(self, boxes: Boxes, offset: Indices) -> float:
        """The kernel's largest value between two boxes, from the table's entries just around that range."""
        nearest, farthest = (boxes.side * np.linalg.norm(np.maximum(offset + way, 0)) for way in (-1, 1))
        low, high = np.searchsorted(self._radii, [nearest, farthest], side="right")
        return float(self._table[low - 1 : high + 1].max())

    def expansion(self, boxes: Boxes, offset: Indices) -> Floats | None:
        """For an offset with entries of 0 or more in rising order."""
        key = (boxes.level, *offset.tolist())
        if key not in self._expansions:
            # Corners of boxes may be farther apart than any two points, where the kernel was not checked.
            values = self._profile(boxes.side * self._basis.distances(key[1:]))
            seen = np.isfinite(values).all() and self._peak(boxes, offset) <= _HIDDEN_PEAK * values.max()
            self._expansions[key] = self._basis.expansion(values, self._allowed(values)) if seen else None
        return self._expansions[key]

    def _allowed(self, values: Floats) -> Floats:
        """In 3D a box has too many neighbours to give each weight of the tail all its digits."""
        if self._basis.dimension < 3:
            sizes = values
        elif self._has_light_tail:
            sizes = np.sqrt(np.maximum(values, 0) * self._table.max())
        else:
            sizes = values + _SLACK * values.max()
        return self._tolerance * sizes + self._floor

    @cached_property
    def _has_light_tail(self) -> bool:
        """As an exponential has, and a power has not: then the tail is a small part of any even sum."""
        shares, r = np.maximum(self._table, 0) / self._table.max(), self._radii
        return bool(np.trapezoid(np.sqrt(shares) * r**2, r) < _LIGHT * np.trapezoid(shares * r**2, r))

    def _add_near(self, rows: Indices, columns: Indices) -> None:
        values = self._profile(np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in self._axes)))
        kept = values > self._floor
        values[rows == columns] /= 2
        self._spend(np.count_nonzero(kept))
        self._pending.append((values[kept], rows[kept], columns[kept]))
        if sum(len(values) for values, _, _ in self._pending) > 2 * _BATCH:
            self._flush()

    def _flush(self) -> None:
        if self._pending:
            values, rows, columns = map(np.concatenate, zip(*self._pending, strict=True))
            self.near.append(sparse.csr_array((values, (rows, columns)), (self._axes.shape[1],) * 2))
            self._pending = []

    def _spend(self, entries: int | np.integer) -> None:
        self._room -= _ENTRY_BYTES * int(entries)
        if self._room < 0:
            raise InputError(
                "the kernel needs more than half of the memory here, since too many pairs of nodes must be "
                "summed one by one. Smooth a sharp edge, as in 1/(1 + exp((r - 5)/0.5)) for r < 5, or use "
                "a looser time.tolerance, fewer nodes or `range`."
            )


def by_offset(offsets: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Each distinct row, and where it occurs."""
    keys = np.zeros(len(offsets), np.int64)
    for axis in offsets.T:
        keys = (keys << (DEPTH + 1)) | (axis + 2**DEPTH)
    order = np.argsort(keys)
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        yield offsets[members[0]], members


def _cost(terms: Indices) -> Floats:
    """How many pairs of points take as long as one expansion, halved since they also take memory."""
    return terms**2 / 25 + terms
