"""In a first run, a second process compiles the preconditioner's kernels while this one compiles the rest.

Numba compiles on one core. The two meet only in the cache, so if the second fails, only time is lost.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from scipy import sparse

from fem_epi import __version__
from fem_epi.stepping.compiled.cache import kernel_folder

_NODES = 50


@contextmanager
def compiling_ahead(width: int, columns: int) -> Iterator[None]:
    """For so many compartments, and columns of edge weights."""
    child = None
    with suppress(OSError):
        tried = kernel_folder() / f"ahead-{__version__}-{sys.implementation.cache_tag}-{width}-{columns}"
        first = not tried.exists()
        tried.touch()  # in use, so not to be pruned
        if first:
            command = [sys.executable, "-P", "-m", __name__, str(width), str(columns)]
            nowhere = subprocess.DEVNULL
            child = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    try:
        yield
    finally:
        if child is not None:
            child.kill()
            child.wait()


def rehearse(width: int, columns: int) -> None:
    """Calls each of those kernels, on a short line of nodes."""
    from fem_epi.stepping.compiled.blocks import DenseBlocks, SparseBlocks
    from fem_epi.stepping.compiled.edges import edges_of
    from fem_epi.stepping.compiled.lanes import HANDFUL, row_of
    from fem_epi.stepping.compiled.levels import Level
    from fem_epi.stepping.compiled.preconditioner import Preconditioner
    from fem_epi.stepping.compiled.team import Team

    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(_NODES, _NODES), format="csr")
    edges = edges_of(line.indptr, line.indices, np.ones((line.nnz, columns)))
    pattern = DenseBlocks(width) if width <= HANDFUL else SparseBlocks(width, [(p, p) for p in range(width)])
    cycle = Preconditioner(Level(edges, np.ones(_NODES), width, Team(_NODES)), pattern, may_factor=True)
    right, out = np.zeros((2, _NODES * width))
    for diffusion, steady in ((0.1, False), (10.0, False), (0.1, True)):
        cycle.prepare(row_of([diffusion] * width), 1.0, np.zeros(_NODES * len(pattern.rows)), steady, False)
        cycle.solve(right, out)


if __name__ == "__main__":
    rehearse(*map(int, sys.argv[1:]))
