"""Intervals, rectangles and boxes, cut so that no angle is obtuse and diffusion keeps densities positive."""

import math
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError

_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_EXAMPLES = {
    1: "interval = [0, 10] with cells = 200",
    2: "rectangle = [[0, 0], [2, 1]] with cells = [40, 20]",
    3: "box = [[0, 0, 0], [1, 1, 1]] with cells = [10, 10, 10]",
}


def interval(ends: Sequence[float], cells: int | Sequence[int]) -> Mesh:
    return _grid([[end] for end in ends], cells, 1)


def rectangle(corners: Sequence[Sequence[float]], cells: int | Sequence[int]) -> Mesh:
    """Two right triangles to each of the `cells`, between the lowest and the highest corner."""
    return _grid(corners, cells, 2)


def box(corners: Sequence[Sequence[float]], cells: int | Sequence[int]) -> Mesh:
    """Six Kuhn tetrahedra to each of the `cells`, between the lowest and the highest corner."""
    return _grid(corners, cells, 3)


def _grid(corners: Sequence[Sequence[float]], cells: int | Sequence[int], dimension: int) -> Mesh:
    counts = _counts(cells, dimension)
    axes = _axes(corners, counts)
    numbers = np.arange(math.prod(map(len, axes))).reshape([len(axis) for axis in axes], order="F")
    points = np.zeros((numbers.size, 3))
    for column, coordinate in enumerate(np.meshgrid(*axes, indexing="ij", sparse=True)):
        points[numbers, column] = coordinate
    boundaries = {
        name: kuhn_simplices(np.take(numbers, [end], axis).squeeze(axis))
        for axis, names in enumerate(_SIDES[dimension])
        for name, end in zip(names, (0, -1), strict=True)
    }
    return Mesh(points, kuhn_simplices(numbers), boundaries=boundaries)


def kuhn_simplices(numbers: Indices) -> Indices:
    """One positively oriented simplex for each path along the edges across each cube of a grid of nodes."""
    simplices = []
    for path in permutations(range(numbers.ndim)):
        corners = []
        for steps in range(numbers.ndim + 1):
            window = (slice(1, None) if axis in path[:steps] else slice(-1) for axis in range(numbers.ndim))
            corners.append(np.ravel(numbers[tuple(window)], order="F"))
        if sum(first > second for first, second in combinations(path, 2)) % 2:
            corners[-2:] = corners[-1], corners[-2]
        simplices.append(np.column_stack(corners))
    return np.stack(simplices, axis=1).reshape(-1, numbers.ndim + 1)


def _counts(cells: int | Sequence[int], dimension: int) -> list[int]:
    counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells] * dimension
    whole = all(isinstance(count, int | np.integer) and not isinstance(count, bool) for count in counts)
    if len(counts) != dimension or not whole or min(counts) < 1:
        raise InputError(
            f"cells needs a whole number above 0 for each direction. Write, say, {_EXAMPLES[dimension]}."
        )
    limits.require_memory(math.prod(min(int(count), 10**50) + 1.0 for count in counts), dimension)
    return counts


def _axes(corners: Sequence[Sequence[float]], counts: list[int]) -> list[Floats]:
    example = f"Write, say, {_EXAMPLES[len(counts)]}."
    try:
        low, high = np.array(corners, float).reshape(np.shape(corners))
        spans = list(zip("xyz"[: len(counts)], low, high, counts, strict=True))
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"needs two ends or corners of {len(counts)} number(s) each. {example}") from error
    for name, start, stop, count in spans:
        if not (abs(start) < 1e50 and abs(stop) < 1e50):
            raise InputError(f"{name} runs from {start:g} to {stop:g}; both must be finite. {example}")
        if start >= stop:
            raise InputError(f"{name} runs from {start:g} to {stop:g}; the lower end comes first. {example}")
        if (stop - start) / count < max(1e-12 * max(abs(start), abs(stop)), 1e-50):
            raise InputError(
                f"the cells along {name} are lost in rounding. Shift the origin or change units."
            )
    return [np.linspace(start, stop, count + 1) for _, start, stop, count in spans]
