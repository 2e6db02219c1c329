"""The Newton residual and its exact Jacobian product, with one pass over the edges for all compartments:

    r_i = m_i·(base_i - u_i) + c·m_i·f_i + diffusion·Σ_j w_ij·(mean mobility)·(p_j - p_i),

where the `potential` p is u over its density. They follow `fem.transport`, whose NumPy version the tests
compare. `diffusion` is c times each compartment's scale; `columns` is as long as the weights are wide.
A node's edges with a negative weight come last, from `limited` on, which is None if there are none. The
limiter costs three times as much as the rest, but only acts where the potential is steep. So the residual
notes in `acting` the edge from which it may act at each node, and the product takes that as its `limited`.
"""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.transport import LIMIT, Transport
from fem_epi.stepping.compiled.edges import Edges, edges_of
from fem_epi.stepping.compiled.jit import Kernel, inlined
from fem_epi.stepping.compiled.lanes import (
    Row,
    at,
    far,
    greater,
    if_negative,
    lanes_of,
    lesser,
    put,
    rolled,
    row_of,
    tile,
    tiles,
    times,
    total,
    zero,
)

_STEEP = 1 + LIMIT / 2  # the ratio of an edge's potentials at which the limiter sets in


def edge_arguments(edges: Transport) -> tuple[Row, Edges, Indices | None, Floats | None]:
    """`columns`, `edges`, `limited` and `reserve`."""
    negative, columns = (edges.weights < 0).any(axis=1), row_of(np.zeros(edges.weights.shape[1]))
    if not negative.any():
        return columns, edges_of(edges.indptr, edges.indices, edges.weights), None, None
    order = np.argsort(2 * edges.rows.astype(np.int64) + negative, kind="stable")
    limited = edges.indptr[1:] - np.bincount(edges.rows[negative], minlength=len(edges.indptr) - 1)
    return (
        columns,
        edges_of(edges.indptr, edges.indices[order], edges.weights[order]),
        limited.astype(np.uint32),
        None if edges.reserve is None else edges.reserve.ravel(),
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
def _mean(values: Floats | None, node: int, other: int, like: Row) -> Any:
    """On an edge; 1 without values."""
    if values is None:
        return zero(like) + 1.0
    return 0.5 * (at(values, node, like) + at(values, other, like))


@inlined
def _held(potential: Any, reserve: Floats | None, node: int, like: Row) -> Any:
    """As the limiter counts it."""
    if reserve is None:
        return potential
    return potential + at(reserve, node, like)


@Kernel
def residual(
    low: int, high: int, diffusion: Row, columns: Row, edges: Edges, limited: Indices | None,
    reserve: Floats | None, mobility: Floats | None, mass: Floats, c: float, potential: Floats,
    acting: Indices | None, state: Floats, base: Floats, out: Floats,
) -> None:  # fmt: skip
    """`out` holds m·f at first."""
    starts, others, weights = edges
    for node in range(low, high):
        end = acts_from = starts[node + 1]
        for k in range(tiles(diffusion)):
            like, across = tile(diffusion, k), tile(columns, k)
            lowest = highest = here = at(potential, node, like)
            flux = zero(like)
            for edge in range(starts[node], end):
                rolled()
                other = others[edge]
                there = far(potential, other, like)
                flux += at(weights, edge, across) * ((there - here) * _mean(mobility, node, other, like))
                lowest, highest = lesser(there, lowest), greater(there, highest)
            steepness = greater(highest - _STEEP * here, here - _STEEP * lowest)
            if limited is not None and limited[node] < end and total(greater(0.0, steepness)) > 0:
                # Afresh, since taking an excess off would swamp a nearly empty node in rounding errors.
                flux = bends = zero(like)
                for edge in range(starts[node], end):
                    rolled()
                    other, weight = others[edge], at(weights, edge, across)
                    there = far(potential, other, like)
                    difference = there - here
                    if edge >= limited[node]:
                        least = lesser(_held(here, reserve, node, like), _held(there, reserve, other, like))
                        by_difference, by_least = _slopes(weight, difference, least)
                        difference = by_difference * difference + by_least * least
                        bends += 1.0 - by_difference
                    flux += weight * (difference * _mean(mobility, node, other, like))
                if total(bends) > 0:
                    acts_from = limited[node]
            kept = mass[node] * (at(base, node, like) - at(state, node, like))
            put(out, node, kept + c * at(out, node, like) + lanes_of(like) * flux, like)
        if acting is not None:
            acting[node] = acts_from


@Kernel
def product(
    low: int, high: int, diffusion: Row, columns: Row, edges: Edges, limited: Indices | None,
    reserve: Floats | None, mobility: Floats | None, mass: Floats, c: float, potential: Floats,
    blocks: Floats | None, reacted: Floats | None, mobility_change: Floats | None, potential_change: Floats,
    vector: Floats, out: Floats,
) -> None:  # fmt: skip
    """-∂r/∂u times `vector`, which brings about the two changes.

    The reactions' part is the product with their `blocks`, or else is given as `reacted`.
    """
    starts, others, weights = edges
    for node in range(low, high):
        for k in range(tiles(diffusion)):
            like, across = tile(diffusion, k), tile(columns, k)
            own, flux = at(potential_change, node, like), zero(like)
            plain_end = starts[node + 1] if limited is None else limited[node]
            for edge in range(starts[node], plain_end):
                rolled()
                other = others[edge]
                change = (far(potential_change, other, like) - own) * _mean(mobility, node, other, like)
                if mobility_change is not None:
                    difference = far(potential, other, like) - at(potential, node, like)
                    change += difference * _mean(mobility_change, node, other, like)
                flux += at(weights, edge, across) * change
            for edge in range(plain_end, starts[node + 1]):
                rolled()
                other, weight = others[edge], at(weights, edge, across)
                here, there = at(potential, node, like), far(potential, other, like)
                first, second = _held(here, reserve, node, like), _held(there, reserve, other, like)
                theirs, least = far(potential_change, other, like), lesser(first, second)
                by_difference, by_least = _slopes(weight, there - here, least)
                change = by_difference * (theirs - own) + by_least * if_negative(second - first, theirs, own)
                change *= _mean(mobility, node, other, like)
                if mobility_change is not None:
                    difference = by_difference * (there - here) + by_least * least
                    change += difference * _mean(mobility_change, node, other, like)
                flux += weight * change
            step = at(vector, node, like)
            result = mass[node] * step - lanes_of(like) * flux
            if blocks is not None:
                result -= c * times(blocks, node, step)
            if reacted is not None:
                result -= c * at(reacted, node, like)
            put(out, node, result, like)


@Kernel
def block_product(low: int, high: int, like: Row, blocks: Floats, vector: Floats, out: Floats) -> None:
    for node in range(low, high):
        put(out, node, times(blocks, node, at(vector, node, like)), like)
