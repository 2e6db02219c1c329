"""The kernels of a multigrid cycle: Gauss-Seidel sweeps that solve each node's reactions exactly.

A thread never reads what another is writing, so results do not depend on timing.
`split` is where each node's edges pass from lower to higher neighbours.
"""

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.jit import Kernel, square_like, zeros_like
from fem_epi.stepping.compiled.vectors import Lanes


@Kernel
def invert_blocks(
    low: int, high: int, gain: Lanes, columns: Lanes, mass: Floats, degree: Floats, c: float,
    blocks: Floats, inverse: Floats,
) -> None:  # fmt: skip
    """Gauss-Jordan without pivoting, which keeps zeros exact and does not depend on units."""
    m, width = len(gain), len(columns)
    for node in range(low, high):
        a = square_like(gain)
        for k in range(m * m):
            a[k] = -c * blocks[np.uint64(node * m * m + k)]
        for p in range(m):
            a[p * m + p] += mass[np.uint64(node)] + gain[p] * degree[np.uint64(node * width + p % width)]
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
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, split: Indices, indices: Indices,
    weights: Floats, inverse: Floats, right: Floats, x: Floats,
) -> None:  # fmt: skip
    """From x = 0, so only the lower neighbours count."""
    m, width = len(gain), len(columns)
    for node in range(low, high):
        total = zeros_like(gain)
        for edge in range(indptr[np.uint64(node)], split[np.uint64(node)]):
            other = indices[edge]
            if other >= low:
                for p in range(m):
                    total[p] += weights[np.uint64(edge * width + p % width)] * x[np.uint64(other * m + p)]
        for p in range(m):
            total[p] = right[np.uint64(node * m + p)] + gain[p] * total[p]
        for p in range(m):
            value = 0.0
            for q in range(m):
                value += inverse[np.uint64((node * m + p) * m + q)] * total[q]
            x[np.uint64(node * m + p)] = value


@Kernel
def remainder(
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, split: Indices, indices: Indices,
    weights: Floats, x: Floats, out: Floats,
) -> None:  # fmt: skip
    """The residual after `sweep_up`: just the edges that it left out."""
    m, width = len(gain), len(columns)
    for node in range(low, high):
        total, first, middle = zeros_like(gain), indptr[np.uint64(node)], split[np.uint64(node)]
        if first < middle and indices[first] < low:
            middle = first
        for edge in range(middle, indptr[np.uint64(node + 1)]):
            other = indices[edge]
            if other > node or other < low:
                for p in range(m):
                    total[p] += weights[np.uint64(edge * width + p % width)] * x[np.uint64(other * m + p)]
        for p in range(m):
            out[np.uint64(node * m + p)] = gain[p] * total[p]


@Kernel
def sweep_down(
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, indices: Indices,
    weights: Floats, inverse: Floats, right: Floats, old: Floats, x: Floats,
) -> None:  # fmt: skip
    """`old` is a copy of `x` near the borders between threads, read in place of another's nodes."""
    m, width = len(gain), len(columns)
    for node in range(high - 1, low - 1, -1):
        total = zeros_like(gain)
        for edge in range(indptr[np.uint64(node)], indptr[np.uint64(node + 1)]):
            other = indices[edge]
            own = low <= other < high
            for p in range(m):
                j = np.uint64(other * m + p)
                total[p] += weights[np.uint64(edge * width + p % width)] * (x[j] if own else old[j])
        for p in range(m):
            total[p] = right[np.uint64(node * m + p)] + gain[p] * total[p]
        for p in range(m):
            value = 0.0
            for q in range(m):
                value += inverse[np.uint64((node * m + p) * m + q)] * total[q]
            x[np.uint64(node * m + p)] = value


@Kernel
def restrict(
    low: int, high: int, lanes: Lanes, indptr: Indices, indices: Indices, weights: Floats,
    fine: Floats, out: Floats,
) -> None:  # fmt: skip
    m = len(lanes)
    for node in range(low, high):
        total = zeros_like(lanes)
        for entry in range(indptr[np.uint64(node)], indptr[np.uint64(node + 1)]):
            for p in range(m):
                total[p] += weights[entry] * fine[np.uint64(indices[entry] * m + p)]
        for p in range(m):
            out[np.uint64(node * m + p)] = total[p]


@Kernel
def interpolate(
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, indices: Indices, weights: Floats,
    mass: Floats, degree: Floats, coarse: Floats, x: Floats,
) -> None:  # fmt: skip
    """Adds the coarse correction, but only to a compartment whose own diffusion is stiff at that node.

    Otherwise the grids needed for fast S would carry the error of slow I far ahead of its front.
    """
    m, width = len(gain), len(columns)
    for node in range(low, high):
        total = zeros_like(gain)
        for entry in range(indptr[np.uint64(node)], indptr[np.uint64(node + 1)]):
            for p in range(m):
                total[p] += weights[entry] * coarse[np.uint64(indices[entry] * m + p)]
        for p in range(m):
            stiff = gain[p] * degree[np.uint64(node * width + p % width)] > 0.3 * mass[np.uint64(node)]
            x[np.uint64(node * m + p)] += total[p] if stiff else 0.0
