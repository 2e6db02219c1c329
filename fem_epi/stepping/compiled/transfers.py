"""The kernels that carry values between the grids of a multigrid cycle."""

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled.edges import AHEAD, Edges, weighted_sum
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, fetch, if_negative, lanes_of, put, rolled, zero

_STIFF = 0.3  # diffusion over mass on the diagonal, below which the sweeps alone serve


@Kernel
def restrict(low: int, high: int, like: Row, down: Edges, fine: Floats, out: Floats) -> None:
    for node in range(low, high):
        if down[0][node] < len(down[1]):
            fetch(fine, down[1][down[0][node]] + AHEAD, like)
        put(out, node, weighted_sum(down, (0.0,), node, fine, like))


@Kernel
def restrict_blocks(low: int, high: int, like: Row, down: Edges, fine: Floats, out: Floats) -> None:
    starts, others, weights = down
    for node in range(low, high):
        for q in range(len(like)):
            column = zero(like)
            for entry in range(starts[node], starts[node + 1]):
                rolled()
                column += weights[entry] * at(fine, others[entry] * len(like) + q, like)
            put(out, node * len(like) + q, column)


@Kernel
def interpolate(
    low: int, high: int, diffusion: Row, columns: Row, up: Edges, stiffness: Floats, coarse: Floats, x: Floats
) -> None:
    """Adds the coarse correction, but only to a compartment whose own diffusion is stiff at that node.

    Otherwise the grids needed for fast S would carry the error of slow I far ahead of its front.
    """
    for node in range(low, high):
        margin = _STIFF - lanes_of(diffusion) * at(stiffness, node, columns)
        correction = if_negative(margin, weighted_sum(up, (0.0,), node, coarse, diffusion), zero(diffusion))
        put(x, node, at(x, node, diffusion) + correction)
