"""The grids of the multigrid hierarchy.

They come from diffusion alone, so one hierarchy serves every compartment and every step size.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled.coarsening import find_interpolation, galerkin
from fem_epi.stepping.compiled.edges import Edges, edges_of
from fem_epi.stepping.compiled.lanes import row_of
from fem_epi.stepping.compiled.sweeps import Sweeps
from fem_epi.stepping.compiled.team import Team

_FEW = 200  # nodes, below which even a grid that is hardly smaller costs nothing


class Level:
    """Edges as in `fem.transport`, with the arrays that a cycle works in.

    Attributes:
        node_stiffness: diffusion over mass on the diagonal, for each node and column of weights.
        stiffness: that of most nodes, and the largest. The sweeps alone usually settle a few tiny cells.
    """

    def __init__(self, edges: Edges, mass: Floats, width: int, team: Team) -> None:
        self.edges, self.mass, self.width, self.team = edges, mass, width, team
        self.nodes, self.columns = len(mass), row_of(np.zeros(edges[2].shape[1]))
        self.spans, self.sweeps = team.spans(self.nodes), Sweeps(edges, team)
        self.node_stiffness = ratio = self.sweeps.degree / mass[:, None]
        sample = np.sort(ratio[:: 1 + self.nodes // 5000], axis=0)
        self.stiffness = np.array([sample[9 * len(sample) // 10], ratio.max(axis=0)])
        self.right, self.solution, self.spare = (np.empty(self.nodes * width) for _ in range(3))

    def share(self, values: Floats) -> None:
        """Under MPI, fetches the ghost nodes of `values`."""

    def collect(self, values: Floats) -> None:
        """Under MPI, completes `values` that were just restricted to this level."""

    @cached_property
    def coarsening(self) -> "Coarsening | None":
        """None once every piece is down to a node or so."""
        found = find_interpolation(self.edges, self.team)
        most = self.nodes - 1 if self.nodes < _FEW else 0.9 * self.nodes
        return Coarsening(self, found) if 0 < found.shape[1] <= most else None


class Coarsening:
    def __init__(self, fine: Level, interpolation: sparse.csr_array) -> None:
        restriction = interpolation.T.tocsr()
        self.down, self.up = (edges_of(m.indptr, m.indices, m.data) for m in (restriction, interpolation))
        self.level = self._coarse_level(fine, restriction @ fine.mass)

    def _coarse_level(self, fine: Level, mass: Floats) -> Level:
        return Level(galerkin(fine.edges, self.down, self.up, fine.team), mass, fine.width, fine.team)
