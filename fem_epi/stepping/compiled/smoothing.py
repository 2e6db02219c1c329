"""Gauss-Seidel sweeps that solve each node's dense block exactly, in the order of `Sweeps`."""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled.edges import Edges, weighted_sum
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, lanes_of, put, square, tile, tiles, times


@Kernel
def invert_blocks(
    low: int, high: int, diffusion: Row, columns: Row, mass: Floats, degree: Floats,
    c: float, blocks: Floats, inverse: Floats,
) -> None:  # fmt: skip
    """Gauss-Jordan without pivoting, which keeps zeros exact and does not depend on units."""
    m, width = len(diffusion), len(columns)
    for node in range(low, high):
        a = square(diffusion)
        for k in range(m * m):
            a[k] = -c * blocks[np.uint64(node * m * m + k)]
        for p in range(m):
            a[p * m + p] += mass[node] + diffusion[p] * degree[node, p % width]
        for p in range(m):
            pivot, a[p * m + p] = 1.0 / a[p * m + p], 1.0
            for q in range(m):
                a[p * m + q] *= pivot
            for r in range(m):
                if r != p:
                    factor, a[r * m + p] = a[r * m + p], 0.0
                    for q in range(m):
                        a[r * m + q] -= factor * a[p * m + q]
        for k in range(m * m):
            inverse[np.uint64(node * m * m + k)] = a[k]


@Kernel
def sweep_up(
    low: int, high: int, diffusion: Row, columns: Row, earlier: Edges,
    inverse: Floats, right: Floats, x: Floats,
) -> None:  # fmt: skip
    """From x = 0."""
    for node in range(low, high):
        inflow = lanes_of(diffusion) * weighted_sum(earlier, columns, node, x, diffusion)
        put(x, node, times(inverse, node, at(right, node, diffusion) + inflow))


@Kernel
def sweep_back(
    low: int, high: int, diffusion: Row, columns: Row, later: Edges, inverse: Floats, x: Floats
) -> None:
    """Straight after `sweep_up`, whose result already holds the right side and the earlier edges."""
    for node in range(high - 1, low - 1, -1):
        inflow = lanes_of(diffusion) * weighted_sum(later, columns, node, x, diffusion)
        put(x, node, at(x, node, diffusion) + times(inverse, node, inflow))


@Kernel
def sweep_down(
    low: int, high: int, diffusion: Row, columns: Row, earlier: Edges, later: Edges,
    inverse: Floats, right: Floats, x: Floats,
) -> None:  # fmt: skip
    for node in range(high - 1, low - 1, -1):
        inflow = weighted_sum(earlier, columns, node, x, diffusion) + weighted_sum(
            later, columns, node, x, diffusion
        )
        put(
            x,
            node,
            times(inverse, node, at(right, node, diffusion) + lanes_of(diffusion) * inflow),
            diffusion,
        )


@Kernel
def remainder(
    low: int, high: int, diffusion: Row, columns: Row, later: Edges, x: Floats, out: Floats
) -> None:
    """The residual after `sweep_up`: just the edges that it left out."""
    for node in range(low, high):
        for k in range(tiles(diffusion)):
            like, across = tile(diffusion, k), tile(columns, k)
            put(out, node, lanes_of(like) * weighted_sum(later, across, node, x, like), like)
