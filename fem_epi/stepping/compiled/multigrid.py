"""The general preconditioner: a multigrid V-cycle on the coupled system, only as deep as its stiffness needs.

Stopping early also keeps the cycle local, so that its error cannot land far ahead of a front.
"""

import itertools

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled import smoothing, transfers
from fem_epi.stepping.compiled.blocks import Blocks
from fem_epi.stepping.compiled.lanes import Row, singles
from fem_epi.stepping.compiled.levels import Coarsening, Level

_MILD = 1.0  # diffusion over mass on the diagonal, below which two sweeps remove nine tenths of the error
# On tetrahedra the coarse grids are dense and treble a cycle's cost. Up to this they save fewer iterations.
_MILD_IN_SOLIDS = 16.0


class Multigrid:
    """`solid` says that the finest grid is a mesh of tetrahedra."""

    def __init__(self, finest: Level, pattern: Blocks, solid: bool = False) -> None:
        self._first_mild = _MILD_IN_SOLIDS if solid else _MILD
        self.finest, self.pattern, self._run = finest, pattern, finest.team.run
        self._coarsenings: list[Coarsening] = []
        self._inverses: list[Floats] = []
        self._coarse_blocks: list[Floats] = []

    def prepare(self, diffusion: Row, c: float, blocks: Floats, thorough: bool) -> None:
        """`blocks` is the reactions' Jacobian times the mass. `thorough` goes as deep as any node needs."""
        self._diffusion, self._coarsenings, level = diffusion, [], self.finest
        entries = np.zeros(len(self.pattern.rows))
        for depth in itertools.count():
            if depth == len(self._inverses):
                self._inverses.append(singles(level.nodes * self.pattern.stored))
            self.pattern.invert(level, diffusion, c, blocks, self._inverses[depth])
            mild = np.max(diffusion * level.stiffness[int(thorough)]) <= (
                _MILD if depth else self._first_mild
            )
            if mild or (step := level.coarsening) is None:
                return
            self._coarsenings.append(step)
            level = step.level
            if depth == len(self._coarse_blocks):
                self._coarse_blocks.append(np.empty(level.nodes * len(entries)))
            self._run(transfers.restrict, level.spans, entries, step.down, blocks, self._coarse_blocks[depth])
            level.collect(blocks := self._coarse_blocks[depth])

    def solve(self, right: Floats, out: Floats, depth: int = 0) -> None:
        level = self._coarsenings[depth - 1].level if depth else self.finest
        sweep = level, self._diffusion, self._inverses[depth], right, out
        self.pattern.sweep_up(*sweep)
        level.share(out)
        if corrected := depth < len(self._coarsenings):
            arrays = level.sweeps.later, out, level.spare
            self._run(smoothing.remainder, level.spans, self._diffusion, level.columns, *arrays)
            self._correct(level, out, depth)
            level.share(out)
        self.pattern.sweep_down(*sweep, corrected)

    def _correct(self, level: Level, out: Floats, depth: int) -> None:
        """From the next grid, for the residual in `level.spare`."""
        step = self._coarsenings[depth]
        coarse = step.level
        self._run(transfers.restrict, coarse.spans, self._diffusion, step.down, level.spare, coarse.right)
        coarse.collect(coarse.right)
        self.solve(coarse.right, coarse.solution, depth + 1)
        arrays = step.up, level.node_stiffness, coarse.solution, out
        self._run(transfers.interpolate, level.spans, self._diffusion, level.columns, *arrays)
