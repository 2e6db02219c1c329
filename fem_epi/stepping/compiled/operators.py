"""The Newton residual and its exact Jacobian product, with one pass over the edges for all compartments.

Both are multiplied by the mass. They follow `fem.transport`, whose NumPy version the tests compare.
`gain` is c times each compartment's scale; `columns` is as long as the weights are wide. A node's edges with
a negative weight come last, from `limited` on, which is None if there are none.
"""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.transport import LIMIT, Transport
from fem_epi.stepping.compiled.edges import AHEAD, Edges, edges_of
from fem_epi.stepping.compiled.jit import Kernel, inlined
from fem_epi.stepping.compiled.lanes import (
    Like,
    at,
    far,
    fetch,
    greater,
    if_negative,
    lanes_of,
    lesser,
    put,
    rolled,
    times,
    zero,
)


def edge_arguments(edges: Transport) -> tuple[Like, Edges, Indices | None]:
    """`columns`, `edges` and `limited`."""
    negative, columns = (edges.weights < 0).any(axis=1), (0.0,) * edges.weights.shape[1]
    if not negative.any():
        return columns, edges_of(edges.indptr, edges.indices, edges.weights), None
    order = np.argsort(2 * edges.rows.astype(np.int64) + negative, kind="stable")
    limited = edges.indptr[1:] - np.bincount(edges.rows[negative], minlength=len(edges.indptr) - 1)
    return (
        columns,
        edges_of(edges.indptr, edges.indices[order], edges.weights[order]),
        limited.astype(np.uint32),
    )


@inlined
def _slopes(weight: Any, difference: Any, least: Any) -> tuple[Any, Any]:
    """`fem.transport.limiter_slopes`, in the lanes whose weight is negative."""
    nothing = lesser(0.0, least - least)
    size = greater(difference, nothing - difference)
    bend = lesser(1.0, greater(0.0, size / (greater(LIMIT * least, 0.5 * size) + 1e-307) - 0.5))
    bend = if_negative(weight, bend, nothing)
    by_least = 0.5 * LIMIT * bend * (1.0 + bend)
    return 1.0 - bend, if_negative(difference, nothing - by_least, by_least)


@inlined
def _mean(values: Floats | None, node: int, other: int, like: Like) -> Any:
    """On an edge; 1 without values."""
    if values is None:
        return zero(like) + 1.0
    return 0.5 * (at(values, node, like) + at(values, other, like))


@Kernel
def residual(
    low: int, high: int, gain: Like, columns: Like, edges: Edges, limited: Indices | None,
    mobility: Floats | None, mass: Floats, c: float, state: Floats, base: Floats, out: Floats,
) -> None:  # fmt: skip
    """`out` holds the sources at first."""
    starts, others, weights = edges
    for node in range(low, high):
        fetch(state, node + AHEAD, gain)
        here, flux = at(state, node, gain), zero(gain)
        plain_end = starts[node + 1] if limited is None else limited[node]
        for edge in range(starts[node], plain_end):
            rolled()
            other = others[edge]
            flux += at(weights, edge, columns) * (
                (far(state, other, gain) - here) * _mean(mobility, node, other, gain)
            )
        for edge in range(plain_end, starts[node + 1]):
            rolled()
            other, weight = others[edge], at(weights, edge, columns)
            there = far(state, other, gain)
            by_difference, by_least = _slopes(weight, there - here, lesser(here, there))
            difference = by_difference * (there - here) + by_least * lesser(here, there)
            flux += weight * (difference * _mean(mobility, node, other, gain))
        kept = mass[node] * (at(base, node, gain) - here)
        put(out, node, kept + c * at(out, node, gain) + lanes_of(gain) * flux)


@Kernel
def product(
    low: int, high: int, gain: Like, columns: Like, edges: Edges, limited: Indices | None,
    mobility: Floats | None, mass: Floats, c: float, state: Floats, blocks: Floats,
    mobility_change: Floats | None, vector: Floats, out: Floats,
) -> None:  # fmt: skip
    starts, others, weights = edges
    for node in range(low, high):
        fetch(vector, node + AHEAD, gain)
        own, flux = at(vector, node, gain), zero(gain)
        plain_end = starts[node + 1] if limited is None else limited[node]
        for edge in range(starts[node], plain_end):
            rolled()
            other = others[edge]
            change = (far(vector, other, gain) - own) * _mean(mobility, node, other, gain)
            if mobility_change is not None:
                difference = far(state, other, gain) - at(state, node, gain)
                change += difference * _mean(mobility_change, node, other, gain)
            flux += at(weights, edge, columns) * change
        for edge in range(plain_end, starts[node + 1]):
            rolled()
            fetch(state, node + AHEAD, gain)
            other, weight = others[edge], at(weights, edge, columns)
            here, there, theirs = at(state, node, gain), far(state, other, gain), far(vector, other, gain)
            by_difference, by_least = _slopes(weight, there - here, lesser(here, there))
            change = by_difference * (theirs - own) + by_least * if_negative(there - here, theirs, own)
            change *= _mean(mobility, node, other, gain)
            if mobility_change is not None:
                difference = by_difference * (there - here) + by_least * lesser(here, there)
                change += difference * _mean(mobility_change, node, other, gain)
            flux += weight * change
        put(out, node, mass[node] * own - c * times(blocks, node, own) - lanes_of(gain) * flux)


@Kernel
def block_product(low: int, high: int, like: Like, blocks: Floats, vector: Floats, out: Floats) -> None:
    for node in range(low, high):
        put(out, node, times(blocks, node, at(vector, node, like)))
