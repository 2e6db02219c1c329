"""The kernels that carry values between the grids of a multigrid cycle."""

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled.edges import Edges, weighted_sum
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, if_negative, lanes_of, put, tile, tiles, zero

_STIFF = 0.3  # diffusion over mass on the diagonal, below which the sweeps alone serve


@Kernel
def restrict(low: int, high: int, row: Row, down: Edges, fine: Floats, out: Floats) -> None:
    for node in range(low, high):
        for k in range(tiles(row)):
            like = tile(row, k)
            put(out, node, weighted_sum(down, (0.0,), node, fine, like), like)


@Kernel
def interpolate(
    low: int, high: int, diffusion: Row, columns: Row, up: Edges, stiffness: Floats, coarse: Floats, x: Floats
) -> None:
    """Adds the coarse correction, but only to a compartment whose own diffusion is stiff at that node.

    Otherwise the grids needed for fast S would carry the error of slow I far ahead of its front.
    """
    for node in range(low, high):
        for k in range(tiles(diffusion)):
            like, across = tile(diffusion, k), tile(columns, k)
            margin = _STIFF - lanes_of(like) * at(stiffness, node, across)
            correction = if_negative(margin, weighted_sum(up, (0.0,), node, coarse, like), zero(like))
            put(x, node, at(x, node, like) + correction, like)
