"""The Newton residual and its exact Jacobian product, with one pass over the edges for all compartments.

Both are multiplied by the mass. They follow `fem.transport`, whose NumPy version the tests compare.
`gain` is c times each compartment's scale; `columns` is as long as the weights are wide; `limit` is None
if no weight is negative.
"""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.transport import LIMIT, Transport
from fem_epi.stepping.compiled.edges import AHEAD, Edges, edges_of
from fem_epi.stepping.compiled.jit import Kernel, inlined
from fem_epi.stepping.compiled.lanes import (
    Like,
    at,
    fetch,
    greater,
    if_negative,
    lanes_of,
    lesser,
    put,
    rolled,
    times,
    total,
    zero,
)


def edge_arguments(edges: Transport) -> tuple[Like, Edges, float | None]:
    """`columns`, `edges` and `limit`. Each node's limited edges come last, which makes them predictable."""
    negative = (edges.weights < 0).any(axis=1)
    order = (
        np.argsort(2 * edges.rows.astype(np.int64) + negative, kind="stable")
        if negative.any()
        else slice(None)
    )
    arrays = edges_of(edges.indptr, edges.indices[order], edges.weights[order])
    return (0.0,) * edges.weights.shape[1], arrays, LIMIT if negative.any() else None


@inlined
def _slopes(limit: float, weight: Any, difference: Any, least: Any) -> tuple[Any, Any]:
    """`fem.transport.limiter_slopes`, in the lanes whose weight is negative."""
    nothing = lesser(0.0, least - least)
    size = greater(difference, nothing - difference)
    bend = lesser(1.0, greater(0.0, size / (greater(limit * least, 0.5 * size) + 1e-307) - 0.5))
    bend = if_negative(weight, bend, nothing)
    by_least = 0.5 * limit * bend * (1.0 + bend)
    return 1.0 - bend, if_negative(difference, nothing - by_least, by_least)


@Kernel
def residual(
    low: int, high: int, gain: Like, columns: Like, edges: Edges, limit: float | None,
    mobility: Floats | None, mass: Floats, c: float, state: Floats, base: Floats, out: Floats,
) -> None:  # fmt: skip
    """`out` holds the sources at first."""
    starts, others, weights = edges
    for node in range(low, high):
        fetch(state, node + AHEAD, gain)
        here, flux = at(state, node, gain), zero(gain)
        for edge in range(starts[node], starts[node + 1]):
            rolled()
            weight, there = at(weights, edge, columns), at(state, others[edge], gain)
            difference = there - here
            if limit is not None and total(lesser(0.0, weight)) < 0.0:
                least = lesser(here, there)
                by_difference, by_least = _slopes(limit, weight, difference, least)
                difference = by_difference * difference + by_least * least
            if mobility is not None:
                difference *= 0.5 * (at(mobility, node, gain) + at(mobility, others[edge], gain))
            flux += weight * difference
        kept = mass[node] * (at(base, node, gain) - here)
        put(out, node, kept + c * at(out, node, gain) + lanes_of(gain) * flux)


@Kernel
def product(
    low: int, high: int, gain: Like, columns: Like, edges: Edges, limit: float | None,
    mobility: Floats | None, mass: Floats, c: float, state: Floats, blocks: Floats,
    mobility_change: Floats | None, vector: Floats, out: Floats,
) -> None:  # fmt: skip
    starts, others, weights = edges
    for node in range(low, high):
        fetch(vector, node + AHEAD, gain)
        if limit is not None:
            fetch(state, node + AHEAD, gain)
        here, own, flux = at(state, node, gain), at(vector, node, gain), zero(gain)
        for edge in range(starts[node], starts[node + 1]):
            rolled()
            other, weight = others[edge], at(weights, edge, columns)
            there, far = at(state, other, gain), at(vector, other, gain)
            difference, change = there - here, far - own
            if limit is not None and total(lesser(0.0, weight)) < 0.0:
                least = lesser(here, there)
                by_difference, by_least = _slopes(limit, weight, difference, least)
                change = by_difference * change + by_least * if_negative(difference, far, own)
                difference = by_difference * difference + by_least * least
            if mobility is not None:
                change *= 0.5 * (at(mobility, node, gain) + at(mobility, other, gain))
            if mobility_change is not None:
                change += (
                    0.5 * (at(mobility_change, node, gain) + at(mobility_change, other, gain)) * difference
                )
            flux += weight * change
        put(out, node, mass[node] * own - c * times(blocks, node, own) - lanes_of(gain) * flux)


@Kernel
def block_product(low: int, high: int, like: Like, blocks: Floats, vector: Floats, out: Floats) -> None:
    for node in range(low, high):
        put(out, node, times(blocks, node, at(vector, node, like)))
