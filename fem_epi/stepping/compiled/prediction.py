"""The kernels that begin a step: its prediction, and the weights of its error norm."""

from typing import Any

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.jit import Kernel, inlined
from fem_epi.stepping.compiled.lanes import Row, at, greater, lesser, put, tiled, zero

TERMS = 7  # of a prediction at the highest order; a lower one is padded with zeros


@inlined
def _weight(first: Any, second: Any, shift: Any, floor: Any) -> tuple[Any, Any]:
    """Before norming; and how much the node counts as active."""
    size = greater(first, second) + floor
    weight = 1.0 / (size + shift)
    return weight, (size * weight) * (size * weight)


@inlined
def _predict_nodes(
    first: int, count: int, wide: Row, terms: Any, sizes: Any, out: Any, found: Floats
) -> None:
    """For `count` groups of nodes, from the number `first` on. A group's numbers fill the lanes of `wide`."""
    (states, rows, p, b), (trial, base, weights) = terms, (out[0][first:], out[1][first:], out[2][first:])
    s0, s1, s2 = states[rows[0], first:], states[rows[1], first:], states[rows[2], first:]
    s3, s4, s5 = states[rows[3], first:], states[rows[4], first:], states[rows[5], first:]
    s6 = states[rows[6], first:]
    shift, floor, norming = tiled(sizes[0], wide), tiled(sizes[1], wide), tiled(sizes[2], wide)
    largest = counted = dips = zero(wide)
    for i in range(count):
        u0, u1, u2, u3 = at(s0, i, wide), at(s1, i, wide), at(s2, i, wide), at(s3, i, wide)
        u4, u5, u6 = at(s4, i, wide), at(s5, i, wide), at(s6, i, wide)
        signed = p[0] * u0 + p[1] * u1 + p[2] * u2 + p[3] * u3 + p[4] * u4 + p[5] * u5 + p[6] * u6
        put(base, i, b[0] * u0 + b[1] * u1 + b[2] * u2 + b[3] * u3 + b[4] * u4 + b[5] * u5)
        value = greater(signed, zero(wide))
        weight, active = _weight(value, u0, shift, floor)
        put(trial, i, value)
        put(weights, i, norming * weight)
        dip = weight * lesser(signed, zero(wide))
        largest, counted, dips = greater(value, largest), counted + active, dips + dip * dip
    put(found[0], 0, largest)
    put(found[1], 0, counted)
    put(found[2], 0, dips)


@Kernel
def predict(
    low: int, high: int, share: int, found: Floats, like: Row, starts: Indices, wide: Row, scratch: Floats,
    terms: Any, shifts: Floats, floors: Floats, normings: Floats, out: Any,
) -> None:  # fmt: skip
    """Finds the maxima, the counts of active nodes, and the weighted squares of what was negative.

    Whole groups of nodes fill the registers best; the nodes left over go one by one.
    """
    m, group, parts = len(like), len(wide) // len(like), scratch[share]
    for piece in range(len(starts) - 1):
        first = max(low, starts[piece])
        groups, rest = divmod(max(min(high, starts[piece + 1]) - first, 0), group)
        sizes = at(shifts, piece, like), at(floors, piece, like), at(normings, piece, like)
        _predict_nodes(first * m, groups, wide, terms, sizes, out, parts[0])
        _predict_nodes((first + groups * group) * m, rest, like, terms, sizes, out, parts[1])
        largest, counted, dips = at(parts[1, 0], 0, like), at(parts[1, 1], 0, like), at(parts[1, 2], 0, like)
        for k in range(group):
            largest = greater(largest, at(parts[0, 0], k, like))
            counted, dips = counted + at(parts[0, 1], k, like), dips + at(parts[0, 2], k, like)
        put(found[share, 0], piece, largest)
        put(found[share, 1], piece, counted)
        put(found[share, 2], piece, dips)


@Kernel
def weigh(
    low: int, high: int, share: int, counts: Floats, like: Row, starts: Indices,
    first: Floats, second: Floats, shifts: Floats, floors: Floats, normings: Floats, weights: Floats,
) -> None:  # fmt: skip
    for piece in range(len(starts) - 1):
        shift, floor, count = at(shifts, piece, like), at(floors, piece, like), zero(like)
        for node in range(max(low, starts[piece]), min(high, starts[piece + 1])):
            weight, active = _weight(at(first, node, like), at(second, node, like), shift, floor)
            put(weights, node, at(normings, piece, like) * weight)
            count += active
        put(counts[share], piece, count)
