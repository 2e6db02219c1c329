"""The matrix kernel(|x_i - x_j|) as a fast multipole method that works for any kernel.

Between boxes that are far apart beside their size, the kernel is a polynomial. Its errors shrink with
the weights, down to the kernel's far tail, which is dropped. So unlike the
rounding of an FFT, no error of a large source reaches places that the source itself does not.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.case.couplings.kernels import Profile
from fem_epi.fem.couplings.boxes import Boxes, in_batches, sorted_into_boxes
from fem_epi.fem.couplings.expansions import Basis
from fem_epi.fem.couplings.pairing import Pairing, by_offset

_BATCH = 2_000_000  # values of the basis


class _Transfer(NamedTuple):
    """Coefficients go from the `second` boxes to the `first` by `matrix`, and back by its transpose."""

    first: Indices
    second: Indices
    matrix: Floats


class Multipole:
    """A symmetric matrix. Only boxes that take part in an expansion, or hold one that does, get a row."""

    def __init__(self, points: Floats, profile: Profile, tolerance: float) -> None:
        extent = np.ptp(points, axis=0)
        unit = (points - points.min(axis=0))[:, extent > 0] / extent.max()
        self._order, root = sorted_into_boxes(unit)
        unit, basis = unit[self._order], Basis(unit.shape[1], _degree(unit.shape[1], tolerance))
        pairing = Pairing(unit, root, lambda r: profile(r * extent.max()), basis, tolerance)
        levels = [root]
        while len(levels) < len(pairing.far):
            levels.append(levels[-1].finer)
        rows = _rows(levels, pairing)
        self._near = pairing.near
        self._far = [each for boxes in levels for each in _far(boxes, rows[boxes.level], pairing, basis)]
        terms = max((len(each.matrix) for each in self._far), default=1)
        self._shape = max(int(each.max()) for each in rows) + 1, terms
        self._down = [each for boxes in levels[:-1] for each in _down(boxes, rows, basis, terms)]
        self._at_points = _at_points(unit, levels, rows, basis, self._shape)

    def __matmul__(self, vector: Floats) -> Floats:
        loads = vector[self._order]
        sums = self._far_sums(loads)
        for block in self._near:
            sums += block @ loads
            sums += block.T @ loads
        result = np.empty_like(sums)
        result[self._order] = sums
        return result

    def _far_sums(self, loads: Floats) -> Floats:
        moments = (self._at_points.T @ loads).reshape(self._shape)
        for children, parents, matrix in reversed(self._down):
            moments[parents] += moments[children] @ matrix
        local = np.zeros(self._shape)
        for first, second, matrix in self._far:
            terms = len(matrix)
            local[first, :terms] += moments[second, :terms] @ matrix.T
            if first[0] != second[0]:
                local[second, :terms] += moments[first, :terms] @ matrix
        for children, parents, matrix in self._down:
            local[children] += local[parents] @ matrix.T
        return self._at_points @ local.ravel()


def _degree(dimension: int, tolerance: float) -> int:
    """The highest that is tried. It only sets the cost: where it is too low, boxes are split."""
    digits = max(math.ceil(-math.log10(tolerance)), 3)
    return {1: 2 * digits + 6, 2: min(2 * digits + 3, 16), 3: 8}[dimension]


def _rows(levels: list[Boxes], pairing: Pairing) -> list[Indices]:
    """By level, each box's row, or -1. The whole cube has one."""
    needed = [np.full(len(boxes.starts), boxes.level == 0) for boxes in levels]
    for boxes in reversed(levels):
        for pair in pairing.far[boxes.level]:
            needed[boxes.level][np.concatenate(pair)] = True
        if boxes is not levels[-1]:
            needed[boxes.level] |= np.logical_or.reduceat(needed[boxes.level + 1], boxes.children[0])
    before = np.cumsum([0, *map(np.count_nonzero, needed[:-1])])
    return [
        np.where(mask, start + np.cumsum(mask) - 1, -1) for mask, start in zip(needed, before, strict=True)
    ]


def _far(boxes: Boxes, rows: Indices, pairing: Pairing, basis: Basis) -> list[_Transfer]:
    """One for each offset, so that no box occurs twice in it."""
    first, second = map(np.concatenate, zip(*pairing.far[boxes.level], strict=True))
    transfers = []
    for offset, members in by_offset(boxes.corners[first] - boxes.corners[second]):
        expansion = pairing.expansion(boxes, np.sort(np.abs(offset)))
        assert expansion is not None
        members = np.sort(members)
        transfers.append(
            _Transfer(rows[first[members]], rows[second[members]], basis.turned(expansion, offset))
        )
    return transfers


def _down(boxes: Boxes, rows: list[Indices], basis: Basis, terms: int) -> list[_Transfer]:
    """From these boxes to their children."""
    parents, children = np.repeat(rows[boxes.level], boxes.children[1]), rows[boxes.level + 1]
    parents, corners, children = (each[children >= 0] for each in (parents, boxes.finer.corners, children))
    return [
        _Transfer(children[members], parents[members], basis.in_child(position)[:terms, :terms].copy())
        for position, members in by_offset(corners % 2)
    ]


def _at_points(
    points: Floats, levels: list[Boxes], rows: list[Indices], basis: Basis, shape: tuple[int, int]
) -> sparse.csr_array:
    """Evaluates at each point the polynomial of the smallest box around it that has a row."""
    row, places = np.zeros(len(points), np.int32), np.zeros_like(points)
    for boxes in levels:
        box = np.repeat(np.arange(len(boxes.starts)), boxes.counts)
        inside = rows[boxes.level][box] >= 0
        row[inside] = rows[boxes.level][box[inside]]
        places[inside] = 2 * (points[inside] / boxes.side - boxes.corners[box[inside]]) - 1
    terms = shape[1]
    values = np.empty((len(points), terms))
    for batch in in_batches(np.full(len(points), len(basis.powers)), _BATCH):
        values[batch] = basis.at(places[batch])[:, :terms]
    columns = terms * row[:, None] + np.arange(terms, dtype=np.int32)
    starts = np.arange(0, values.size + 1, terms, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(points), math.prod(shape)))
