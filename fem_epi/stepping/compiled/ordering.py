"""An order of the nodes in which a sweep need not wait for its last result.

In a banded order most nodes depend on the one before. Here a few rows of the mesh take turns instead.
Neighbours keep their order, so a sweep computes just the same, but sooner.
"""

import numpy as np

from fem_epi.arrays import Indices
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.edges import edges_of
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.sweeps import sweep_stages
from fem_epi.stepping.compiled.team import Team

_ROWS, _WIDEST = 3, 4096  # the rows that take turns, and the most nodes in them; more would outgrow the cache


def interleaved(system: System, team: Team) -> Indices:
    """No node leaves its connected piece, nor its span or seam of `Sweeps`."""
    edges, nodes = system.transport, len(system.mass)
    starts, others, _ = edges_of(edges.indptr, edges.indices, edges.weights)
    spans = sweep_stages(starts, others, team)[0]
    bounds = np.union1d(spans, np.searchsorted(system.pieces, np.arange(system.piece_count))).astype(np.int64)
    turn, last_dependent = np.zeros((2, nodes), np.int64)
    team.run(_find_turns, team.alone(len(bounds) - 1), bounds, starts, others, turn, last_dependent)
    return np.argsort(turn, kind="stable")


@Kernel
def _find_turns(
    low: int, high: int, bounds: Indices, starts: Indices, others: Indices, turn: Indices, dependent: Indices
) -> None:
    """A node's turn follows those of its earlier neighbours, and of their other later ones so far.

    Incomplete factors make it depend on those too. `dependent` is the last such turn, for each node.
    """
    for part in range(low, high):
        first = end = bounds[part]
        for node in range(bounds[part], bounds[part + 1]):
            edges = others[starts[node] : starts[node + 1]]
            if node >= end:
                row = 1
                for other in edges:
                    row = max(row, node - other)
                first, end = node, node + min(_ROWS * max(row, 64), _WIDEST)
            own = first
            for other in edges:
                own = max(own, dependent[other] + 1 if first <= other < node else 0)
            turn[node] = dependent[node] = own
            for other in edges:
                if other < node:
                    dependent[other] = own
