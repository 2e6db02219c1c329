"""The preconditioner: a multigrid V-cycle on the coupled system, only as deep as its stiffness needs.

Stopping early also keeps the cycle local, so that its error cannot land far ahead of a front.
"""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.stepping.compiled import smoothing
from fem_epi.stepping.compiled.levels import Coarsening, Level
from fem_epi.stepping.compiled.team import Team

_MILD = 1.0  # diffusion over mass on the diagonal, below which two sweeps remove nine tenths of the error


class Multigrid:
    def __init__(self, finest: Level, team: Team) -> None:
        self.finest, self.team = finest, team
        self._coarsenings: list[Coarsening] = []

    def prepare(self, c: float, scale: Floats, blocks: Floats, thorough: bool) -> None:
        """`blocks` is the reactions' Jacobian times the mass. `thorough` goes as deep as any node needs."""
        self._gain, self._coarsenings, level = tuple((c * scale).tolist()), [], self.finest
        while True:
            arrays = level.mass, level.degree, c, blocks, level.inverse
            self.team.run(smoothing.invert_blocks, level.nodes, self._gain, level.columns, *arrays)
            stiffness = np.max(c * scale * level.stiffness[int(thorough)])
            if stiffness <= _MILD or (coarsening := level.coarsening) is None:
                return
            self._coarsenings.append(coarsening)
            blocks = (coarsening.restriction @ blocks.reshape(level.nodes, -1)).ravel()
            level = coarsening.level
            level.collect(blocks)

    def cycle(self, right: Floats, out: Floats, depth: int = 0) -> None:
        level = self._coarsenings[depth - 1].level if depth else self.finest
        run, nodes, shapes = self.team.run, level.nodes, (self._gain, level.columns)
        edges = level.indptr, level.split, level.indices, level.weights
        run(smoothing.sweep_up, nodes, *shapes, *edges, level.inverse, right, out)
        level.share(out)
        if depth < len(self._coarsenings):
            step = self._coarsenings[depth]
            coarse = step.level
            run(smoothing.remainder, nodes, *shapes, *edges, out, level.spare)
            run(smoothing.restrict, coarse.nodes, self._gain, *step.down, level.spare, coarse.right)
            coarse.collect(coarse.right)
            self.cycle(coarse.right, coarse.solution, depth + 1)
            run(
                smoothing.interpolate,
                nodes,
                *shapes,
                *step.up,
                level.mass,
                level.degree,
                coarse.solution,
                out,
            )
            level.share(out)
        for border in self.team.borders(nodes, level.bandwidth):
            shared = slice(border.start * level.width, border.stop * level.width)
            level.spare[shared] = out[shared]
        arrays = level.indptr, level.indices, level.weights, level.inverse, right, level.spare, out
        run(smoothing.sweep_down, nodes, *shapes, *arrays)
