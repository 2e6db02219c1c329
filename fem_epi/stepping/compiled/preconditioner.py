"""Chooses between multigrid and incomplete factors, by the stiffness and by how steady the step is."""

from functools import cached_property

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled.blocks import Blocks
from fem_epi.stepping.compiled.incomplete import IncompleteFactors
from fem_epi.stepping.compiled.lanes import HANDFUL, Row
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.multigrid import Multigrid

_MILD = 8.0  # diffusion over mass on the diagonal, up to which the factors beat multigrid
_MOST_ERROR = 0.35  # of the factors, at any node
_MOST_NEIGHBOURS = 7  # on average; tetrahedra have twice as many, and their factors would be too dense
_REFACTOR, _STALE = 2e-3, 0.05  # changes of the step at which factors are renewed, and given up
_HUB = 40  # neighbours of one node, whose fill grows with their square


class Preconditioner:
    """`solve` is that of the one chosen by the last `prepare`.

    Attributes:
        error: as in `IncompleteFactors`; infinite while multigrid is in use.
    """

    def __init__(self, level: Level, pattern: Blocks, may_factor: bool, solid: bool = False) -> None:
        self.level, self.multigrid, self.error = level, Multigrid(level, pattern, solid), np.inf
        few_edges = len(level.edges[1]) <= _MOST_NEIGHBOURS * level.nodes
        self._sparse = (
            may_factor and level.width <= HANDFUL and few_edges and np.diff(level.edges[0]).max() <= _HUB
        )
        self._factored: Row = (np.inf,) * level.width

    @cached_property
    def _factors(self) -> IncompleteFactors:
        return IncompleteFactors(self.level)

    def prepare(self, diffusion: Row, c: float, blocks: Floats, steady: bool, thorough: bool) -> None:
        """Factoring costs as much as a step, so it is only done for a `steady` diffusion."""
        pairs = zip(diffusion, self._factored, strict=True)
        moved = max(abs(new - old) / (new + 1e-300) for new, old in pairs) if self._sparse else np.inf
        if (
            steady
            and moved > _REFACTOR
            and self._sparse
            and np.max(diffusion * self.level.stiffness[0]) <= _MILD
        ):
            self._factors.factor(diffusion)
            self._factored, moved = diffusion, 0.0
        if moved <= _STALE and self._factors.error <= _MOST_ERROR:
            self._factors.prepare(c, blocks)
            self.solve, self.error = self._factors.solve, self._factors.error + moved
        else:
            self.multigrid.prepare(diffusion, c, blocks, thorough)
            self.solve, self.error = self.multigrid.solve, np.inf
