"""The part of a node's reactions that the preconditioner solves exactly, and its sweeps with that part.

A handful of compartments have a dense block, which is inverted. A wide model has a sparse one, which is
factored by a list of steps that is worked out once and is the same at every node.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled import smoothing
from fem_epi.stepping.compiled.edges import Edges, weighted_sum
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, lanes_of, put, rolled, tile, tiles
from fem_epi.stepping.compiled.levels import Level

Place = tuple[int, int]  # a row and a column
_MOST_FILL = 12  # entries for each compartment that elimination may add; further ones are dropped
_INVERT, _SCALE = -1, -2  # in place of the last operand of a step of the factorisation


class DenseBlocks:
    """Stored column by column.

    Attributes:
        rows, columns: the place of each entry.
        diagonal: picks the diagonal's entries, in order.
        stored: how many numbers `invert` keeps for a node.
    """

    def __init__(self, width: int) -> None:
        self.columns, self.rows = np.divmod(np.arange(width**2), width)
        self.diagonal, self.stored = slice(None, None, width + 1), width**2

    def invert(self, level: Level, diffusion: Row, c: float, entries: Floats, out: Floats) -> None:
        """Inverts mass + diffusion's diagonal - c·`entries` at each node."""
        arrays = level.mass, level.sweeps.degree, c, entries, out
        level.team.run(smoothing.invert_blocks, level.spans, diffusion, level.columns, *arrays)

    def sweep_up(self, level: Level, diffusion: Row, inverse: Floats, right: Floats, x: Floats) -> None:
        """A Gauss-Seidel sweep from x = 0."""
        for spans in level.sweeps.stages:
            arrays = level.sweeps.earlier, inverse, right, x
            level.team.run(smoothing.sweep_up, spans, diffusion, level.columns, *arrays)

    def sweep_down(
        self, level: Level, diffusion: Row, inverse: Floats, right: Floats, x: Floats, corrected: bool
    ) -> None:
        """A sweep in the opposite order. Half the edges serve, unless x has been `corrected` since."""
        sweeps, layout = level.sweeps, (diffusion, level.columns)
        for spans in reversed(sweeps.stages):
            if corrected:
                arrays = sweeps.earlier, sweeps.later, inverse, right, x
                level.team.run(smoothing.sweep_down, spans, *layout, *arrays)
            else:
                level.team.run(smoothing.sweep_back, spans, *layout, sweeps.later, inverse, x)


class SparseBlocks:
    """Has the attributes and methods of `DenseBlocks`. `places` starts with the whole diagonal, in order."""

    def __init__(self, width: int, places: Sequence[Place]) -> None:
        self.rows, self.columns = np.array(places).T
        self.diagonal = slice(0, width)
        numbers = {place: number for number, place in enumerate(places)}
        steps, lower, upper = [], [], []
        for pivot, below, beside in _elimination(width, numbers):
            steps.append((pivot, pivot, _INVERT))
            steps += [(numbers[pivot, q], pivot, _SCALE) for q in beside]
            changed = [(p, q) for p in below for q in beside if (p, q) in numbers]
            steps += [(numbers[p, q], numbers[p, pivot], numbers[pivot, q]) for p, q in changed]
            steps += [(numbers[p, pivot], pivot, _SCALE) for p in below]
            lower += [(p, numbers[p, pivot], pivot) for p in below]
            upper += [(pivot, numbers[pivot, q], q) for q in beside]
        self.stored, self._steps = len(numbers), np.array(steps, np.int32)
        self._solving = tuple(np.array(part, np.uint32).reshape(-1, 3) for part in (lower, upper[::-1]))

    def invert(self, level: Level, diffusion: Row, c: float, entries: Floats, out: Floats) -> None:
        by_node = entries.reshape(level.nodes, len(self.rows)), out.reshape(level.nodes, self.stored)
        arrays = diffusion, level.mass, level.sweeps.degree, c, self._steps, *by_node
        level.team.run(_factor, level.spans, np.empty((len(level.spans), self.stored + 16)), *arrays)

    def sweep_up(self, level: Level, diffusion: Row, inverse: Floats, right: Floats, x: Floats) -> None:
        self._sweep(level, False, diffusion, inverse, right, x)

    def sweep_down(
        self, level: Level, diffusion: Row, inverse: Floats, right: Floats, x: Floats, corrected: bool
    ) -> None:
        self._sweep(level, True, diffusion, inverse, right, x)

    def _sweep(
        self, level: Level, down: bool, diffusion: Row, inverse: Floats, right: Floats, x: Floats
    ) -> None:
        sweeps, factors = level.sweeps, inverse.reshape(level.nodes, self.stored)
        arrays = diffusion, level.columns, sweeps.earlier, sweeps.later, *self._solving, factors, right, x
        for spans in sweeps.stages[:: -1 if down else 1]:
            level.team.run(_sweep, spans, down, *arrays)


Blocks = DenseBlocks | SparseBlocks


def _elimination(width: int, numbers: dict[Place, int]) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yields each pivot, with the rows below it and the columns beside it. Adds the fill to `numbers`.

    The pivot is the one on the diagonal that can fill least (Markowitz, Management Science 3, 1957).
    """
    rows: dict[int, set[int]] = {p: set() for p in range(width)}
    columns: dict[int, set[int]] = {p: set() for p in range(width)}
    for p, q in list(numbers)[width:]:
        rows[p].add(q)
        columns[q].add(p)
    most = len(numbers) + _MOST_FILL * width
    while rows:
        pivot = min(rows, key=lambda p: len(rows[p]) * len(columns[p]))
        below, beside = sorted(columns.pop(pivot)), sorted(rows.pop(pivot))
        for q in beside:
            columns[q].remove(pivot)
        for p in below:
            rows[p].remove(pivot)
            for q in beside:
                if (p, q) not in numbers and len(numbers) < most:
                    numbers[p, q] = len(numbers)
                    rows[p].add(q)
                    columns[q].add(p)
        yield pivot, below, beside


@Kernel
def _factor(
    low: int, high: int, share: int, scratch: Floats, diffusion: Floats, mass: Floats, degree: Floats,
    c: float, steps: Indices, entries: Floats, factors: Floats,
) -> None:  # fmt: skip
    """L·D·U, with ones on the diagonals of L and U. The inverse of D takes their place."""
    a, size, last = scratch[share], entries.shape[1], degree.shape[1] - 1
    for node in range(low, high):
        for k in range(factors.shape[1]):
            rolled()
            a[k] = -c * entries[node, k] if k < size else 0.0
            if k < len(diffusion):
                a[k] += mass[node] + diffusion[k] * degree[node, k if last else 0]
        for step in range(len(steps)):
            target, first, second = np.uint32(steps[step, 0]), np.uint32(steps[step, 1]), steps[step, 2]
            if second == _INVERT:
                a[target] = 1.0 / a[target]
            elif second == _SCALE:
                a[target] *= a[first]
            else:
                a[target] -= a[first] * a[np.uint32(second)]
        for k in range(factors.shape[1]):
            rolled()
            factors[node, k] = a[k]


@Kernel
def _sweep(
    low: int, high: int, down: bool, diffusion: Row, columns: Row, earlier: Edges, later: Edges,
    lower: Indices, upper: Indices, factors: Floats, right: Floats, x: Floats,
) -> None:  # fmt: skip
    """A row of `lower` or `upper` names the unknown that changes, a factor, and the unknown it takes."""
    for turn in range(low, high):
        node = np.int64(high) - 1 + low - turn if down else np.int64(turn)
        for k in range(tiles(diffusion)):
            like, across = tile(diffusion, k), tile(columns, k)
            inflow = weighted_sum(earlier, across, node, x, like)
            if down:
                inflow += weighted_sum(later, across, node, x, like)
            put(x, node, at(right, node, like) + lanes_of(like) * inflow, like)
        own, factor = x[node * len(diffusion) :], factors[node]
        for step in range(len(lower)):
            rolled()
            own[lower[step, 0]] -= factor[lower[step, 1]] * own[lower[step, 2]]
        for k in range(tiles(diffusion)):
            like = tile(diffusion, k)
            put(own, 0, at(own, 0, like) * at(factor, 0, like), like)
        for step in range(len(upper)):
            rolled()
            own[upper[step, 0]] -= factor[upper[step, 1]] * own[upper[step, 2]]
