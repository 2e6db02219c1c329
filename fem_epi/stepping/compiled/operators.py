"""The Newton residual and its exact Jacobian product, with one pass over the edges for all compartments.

Both are multiplied by the mass. They follow `fem.transport`, whose NumPy version the tests compare.
`gain` is c times each compartment's scale; `columns` is as long as the weights are wide.
"""

import numpy as np
from numba import njit

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.transport import limiter_slopes
from fem_epi.stepping.compiled.jit import Kernel, zeros_like
from fem_epi.stepping.compiled.vectors import Lanes

_slopes = njit(error_model="numpy")(limiter_slopes)


@Kernel
def residual(
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, indices: Indices, weights: Floats,
    mobility: Floats | None, mass: Floats, c: float, state: Floats,
    base: Floats, sources: Floats, out: Floats,
) -> None:  # fmt: skip
    m, width = len(gain), len(columns)
    for node in range(low, high):
        flux, row = zeros_like(gain), np.uint64(node)
        for edge in range(indptr[row], indptr[np.uint64(node + 1)]):
            other = indices[edge]
            if mobility is None and width == 1 and weights[edge] >= 0.0:
                for p in range(m):
                    flux[p] += weights[edge] * (
                        state[np.uint64(other * m + p)] - state[np.uint64(node * m + p)]
                    )
                continue
            for p in range(m):
                i, j = np.uint64(node * m + p), np.uint64(other * m + p)
                weight, difference = weights[np.uint64(edge * width + p % width)], state[j] - state[i]
                if weight < 0.0:
                    by_difference, by_least = _slopes(difference, min(state[i], state[j]))
                    difference = by_difference * difference + by_least * min(state[i], state[j])
                if mobility is not None:
                    weight *= 0.5 * (mobility[i] + mobility[j])
                flux[p] += weight * difference
        for p in range(m):
            i = np.uint64(node * m + p)
            out[i] = mass[row] * (base[i] - state[i]) + c * sources[i] + gain[p] * flux[p]


@Kernel
def product(
    low: int, high: int, gain: Lanes, columns: Lanes, indptr: Indices, indices: Indices, weights: Floats,
    mobility: Floats | None, mass: Floats, c: float, state: Floats, blocks: Floats,
    mobility_change: Floats | None, vector: Floats, out: Floats,
) -> None:  # fmt: skip
    m, width = len(gain), len(columns)
    for node in range(low, high):
        flux, row = zeros_like(gain), np.uint64(node)
        for edge in range(indptr[row], indptr[np.uint64(node + 1)]):
            other = indices[edge]
            if mobility is None and width == 1 and weights[edge] >= 0.0:
                for p in range(m):
                    flux[p] += weights[edge] * (
                        vector[np.uint64(other * m + p)] - vector[np.uint64(node * m + p)]
                    )
                continue
            for p in range(m):
                i, j = np.uint64(node * m + p), np.uint64(other * m + p)
                weight, change = weights[np.uint64(edge * width + p % width)], vector[j] - vector[i]
                difference = state[j] - state[i]
                if weight < 0.0:
                    least = i if difference > 0.0 else j
                    by_difference, by_least = _slopes(difference, state[least])
                    change = by_difference * change + by_least * vector[least]
                    difference = by_difference * difference + by_least * state[least]
                if mobility is not None:
                    change *= 0.5 * (mobility[i] + mobility[j])
                if mobility_change is not None:
                    change += 0.5 * (mobility_change[i] + mobility_change[j]) * difference
                flux[p] += weight * change
        for p in range(m):
            reaction = 0.0
            for q in range(m):
                reaction += blocks[np.uint64((node * m + p) * m + q)] * vector[np.uint64(node * m + q)]
            flux[p] = mass[row] * vector[np.uint64(node * m + p)] - c * reaction - gain[p] * flux[p]
        for p in range(m):
            out[np.uint64(node * m + p)] = flux[p]


@Kernel
def block_product(low: int, high: int, lanes: Lanes, blocks: Floats, vector: Floats, out: Floats) -> None:
    m = len(lanes)
    for node in range(low, high):
        for p in range(m):
            total = 0.0
            for q in range(m):
                total += blocks[np.uint64((node * m + p) * m + q)] * vector[np.uint64(node * m + q)]
            out[np.uint64(node * m + p)] = total
