"""The general preconditioner: a multigrid V-cycle on the coupled system, only as deep as its stiffness needs.

Stopping early also keeps the cycle local, so that its error cannot land far ahead of a front.
"""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled import smoothing, transfers
from fem_epi.stepping.compiled.lanes import Row
from fem_epi.stepping.compiled.levels import Coarsening, Level

_MILD = 1.0  # diffusion over mass on the diagonal, below which two sweeps remove nine tenths of the error


class Multigrid:
    def __init__(self, finest: Level) -> None:
        self.finest, self._run = finest, finest.team.run
        self._coarsenings: list[Coarsening] = []
        self._inverses: list[Floats] = []

    def prepare(self, diffusion: Row, c: float, blocks: Floats, thorough: bool) -> None:
        """`blocks` is the reactions' Jacobian times the mass. `thorough` goes as deep as any node needs."""
        self._diffusion, self._coarsenings, level = diffusion, [], self.finest
        while True:
            self._invert(level, c, blocks)
            if (
                np.max(diffusion * level.stiffness[int(thorough)]) <= _MILD
                or (step := level.coarsening) is None
            ):
                return
            self._coarsenings.append(step)
            level = step.level
            self._run(transfers.restrict_blocks, level.spans, diffusion, step.down, blocks, level.blocks)
            level.collect(blocks := level.blocks)

    def _invert(self, level: Level, c: float, blocks: Floats) -> None:
        depth, sweeps = len(self._coarsenings), level.sweeps
        if depth == len(self._inverses):
            self._inverses.append(level.new_inverse())
        arrays = level.mass, sweeps.degree, c, blocks, self._inverses[depth]
        self._run(smoothing.invert_blocks, level.spans, self._diffusion, level.columns, *arrays)

    def solve(self, right: Floats, out: Floats, depth: int = 0) -> None:
        level = self._coarsenings[depth - 1].level if depth else self.finest
        sweeps, inverse = level.sweeps, self._inverses[depth]
        layout = self._diffusion, level.columns
        for spans in sweeps.stages:
            self._run(smoothing.sweep_up, spans, *layout, sweeps.earlier, inverse, right, out)
        level.share(out)
        if depth == len(self._coarsenings):
            for spans in reversed(sweeps.stages):
                self._run(smoothing.sweep_back, spans, *layout, sweeps.later, inverse, out)
            return
        self._run(smoothing.remainder, level.spans, *layout, sweeps.later, out, level.spare)
        self._correct(level, out, depth)
        level.share(out)
        for spans in reversed(sweeps.stages):
            self._run(smoothing.sweep_down, spans, *layout, sweeps.earlier, sweeps.later, inverse, right, out)

    def _correct(self, level: Level, out: Floats, depth: int) -> None:
        """From the next grid, for the residual in `level.spare`."""
        step = self._coarsenings[depth]
        coarse = step.level
        self._run(transfers.restrict, coarse.spans, self._diffusion, step.down, level.spare, coarse.right)
        coarse.collect(coarse.right)
        self.solve(coarse.right, coarse.solution, depth + 1)
        arrays = step.up, level.node_stiffness, coarse.solution, out
        self._run(transfers.interpolate, level.spans, self._diffusion, level.columns, *arrays)
