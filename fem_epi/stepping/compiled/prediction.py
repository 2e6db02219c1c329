"""The kernels that begin a step: its prediction, and the weights of its error norm.

They go through the `runs` of `CompiledVectors`, and add what they find to a row for each connected piece.
"""

from typing import Any

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, greater, lesser, put, tile, zero

TERMS = 7  # of a prediction at the highest order; a lower one is padded with zeros


@Kernel
def predict(
    low: int, high: int, share: int, found: Floats, row: Row, runs: Indices, states: Floats, terms: Any,
    shifts: Floats, floors: Floats, normings: Floats, trial: Floats, base: Floats, weights: Floats,
) -> None:  # fmt: skip
    """Finds the maxima, the counts of active nodes, and the weighted squares of what was negative."""
    (rows, p, b), maxima, counts, squares = terms, found[share, 0], found[share, 1], found[share, 2]
    s0, s1, s2, s3 = states[rows[0]], states[rows[1]], states[rows[2]], states[rows[3]]
    s4, s5, s6 = states[rows[4]], states[rows[5]], states[rows[6]]
    for run in range(low, high):
        piece, like = runs[run, 0], tile(row, runs[run, 1])
        shift, floor, norming = at(shifts, piece, like), at(floors, piece, like), at(normings, piece, like)
        largest, count, dips = at(maxima, piece, like), at(counts, piece, like), at(squares, piece, like)
        for i in range(runs[run, 2], runs[run, 3]):
            u0, u1, u2, u3 = at(s0, i, like), at(s1, i, like), at(s2, i, like), at(s3, i, like)
            u4, u5, u6 = at(s4, i, like), at(s5, i, like), at(s6, i, like)
            signed = p[0] * u0 + p[1] * u1 + p[2] * u2 + p[3] * u3 + p[4] * u4 + p[5] * u5 + p[6] * u6
            put(base, i, b[0] * u0 + b[1] * u1 + b[2] * u2 + b[3] * u3 + b[4] * u4 + b[5] * u5, like)
            value = greater(signed, zero(like))
            size = greater(value, u0) + floor
            weight = 1.0 / (size + shift)
            put(trial, i, value, like)
            put(weights, i, norming * weight, like)
            active, dip = size * weight, weight * lesser(signed, zero(like))
            largest, count, dips = greater(value, largest), count + active * active, dips + dip * dip
        put(maxima, piece, largest, like)
        put(counts, piece, count, like)
        put(squares, piece, dips, like)


@Kernel
def weigh(
    low: int, high: int, share: int, counts: Floats, row: Row, runs: Indices,
    first: Floats, second: Floats, shifts: Floats, floors: Floats, normings: Floats, weights: Floats,
) -> None:  # fmt: skip
    for run in range(low, high):
        piece, like = runs[run, 0], tile(row, runs[run, 1])
        shift, floor, count = at(shifts, piece, like), at(floors, piece, like), at(counts[share], piece, like)
        for node in range(runs[run, 2], runs[run, 3]):
            size = greater(at(first, node, like), at(second, node, like)) + floor
            weight = 1.0 / (size + shift)
            put(weights, node, at(normings, piece, like) * weight, like)
            count += (size * weight) * (size * weight)
        put(counts[share], piece, count, like)
