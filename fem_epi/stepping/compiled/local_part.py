"""What the preconditioner inverts: each node's reactions, and the edges within each compartment.

Cross-diffusion, the fluxes' corrections, couplings and the mixing of groups are left to GMRES. The unknown is
the change of the potential u/ρ, in which diffusion relative to a density ρ is symmetric and leaves a constant
alone.
"""

from collections.abc import Callable

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.blocks import Blocks
from fem_epi.stepping.compiled.lanes import row_of
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.preconditioner import Preconditioner
from fem_epi.stepping.newton import Equation

# The grids are built anew once a weight is off by this share of itself, and by this much of the largest.
_OFF, _FAINT = 0.2, 1e-3


class LocalPart:
    """Equations are divided by `unit`. `new_level` takes edge weights and masses.

    Attributes:
        error: as in `Preconditioner`; infinite unless the local part is the whole Jacobian.
        solid: whether the mesh is of tetrahedra.
    """

    def __init__(
        self, system: System, pattern: Blocks, unit: float, new_level: Callable[[Floats, Floats], Level]
    ) -> None:
        self._pattern, mesh = pattern, system.case.mesh
        self.solid = mesh is not None and mesh.dimension == 3
        self.system, self._unit, self._new_level, self.error = system, unit, new_level, np.inf
        self._mass = mass = system.mass / unit
        density = system.transport.density
        self._density = None if density is None else density[: len(mass)]
        self._level_mass = mass if self._density is None else mass * self._density.min(axis=1)
        self._alike = self._density is None or not system.comm.largest(np.ptp(self._density, axis=1).any())
        self._directed = bool(system.fluxes) or system.fixed is not None
        self._frozen: Floats | None = None
        if not self._directed and system.transport.mobility is None:
            self._rebuild(system.transport.weights)

    def prepare(
        self, equation: Equation, state: Floats, blocks: Floats, mobility: Floats | None,
        steady: bool, thorough: bool,
    ) -> None:  # fmt: skip
        """`blocks` is the reactions' Jacobian times the mass, in the entries of the pattern."""
        system, c = self.system, equation.c
        if self._directed:
            size = self._freeze_edges(equation.t, state)
        else:
            size = system.transport.scale * (1.0 if mobility is None else self._freeze_mobility(mobility))
        if self._directed or self._density is not None:
            blocks = self._adjusted(blocks, c, size)
        self.cycle.prepare(row_of(c * size / self._unit), c, blocks, steady, thorough)
        whole = not (self._directed or system.case.couplings) and mobility is None
        self.error = self.cycle.error if whole else np.inf

    def solve(self, right: Floats, out: Floats) -> None:
        self.cycle.solve(right, out)
        if self._density is not None:
            out[: self._density.size] *= self._density.ravel()

    def _rebuild(self, weights: Floats) -> None:
        level = self._new_level(weights, self._level_mass)
        self.cycle = Preconditioner(level, self._pattern, self._alike and not self._directed, self.solid)

    def _moved(self, shape: Floats) -> bool:
        frozen = self._frozen
        return frozen is None or self.system.comm.largest(
            (np.abs(shape - frozen) > _OFF * np.abs(frozen) + _FAINT).any()
        )

    def _freeze_mobility(self, mobility: Floats) -> Floats:
        """Follows its shape in space. Returns its size."""
        edges, largest = self.system.transport, self.system.comm.largest
        columns = np.ascontiguousarray(mobility.reshape(-1, self.system.shape[1]).T)
        size = largest(np.maximum(columns.max(axis=1), 1e-300))
        shapes = np.maximum(columns, 0) / size[:, None]
        moving = shapes[edges.scale > 0]
        shapes = moving[:1] if len(moving) and not largest((moving != moving[0]).any()) else shapes
        if (self._frozen is not None and self._frozen.shape != shapes.shape) or self._moved(shapes):
            self._frozen = shapes
            self._rebuild(edges.weights * (shapes[:, edges.rows] + shapes[:, edges.indices]).T / 2)
        return size

    def _freeze_edges(self, t: float, state: Floats) -> Floats:
        """Follows the shape of the directed weights. Returns their size."""
        weights, losses = self._directed_weights(t, state)
        size = self.system.comm.largest(np.maximum(np.ascontiguousarray(losses.T).max(axis=1), 1e-300))
        if self._moved(shape := weights / size):
            self._frozen, self._surplus = shape, self.system.transport.summation @ shape - losses / size
            self._rebuild(shape)
        return size

    def _directed_weights(self, t: float, state: Floats) -> tuple[Floats, Floats]:
        """(a, b) of  Σ_j a_ij·p_j - b_i·p_i,  with the fixed unknowns eliminated."""
        system, edges = self.system, self.system.transport
        weights = np.array(
            np.broadcast_to(system.conductance(t, state), (len(edges.indices), state.shape[1]))
        )
        losses = edges.summation @ weights
        for row, column, outer, _ in system.flux_derivatives(t, state, monotone=True):
            if row == column:
                density = np.ones(outer.off.shape[1]) if edges.density is None else edges.density[:, row]
                weights[:, row] += outer.off.data * density[edges.indices]
                losses[:, row] -= outer.diagonal * density[: len(state)]
        if edges.reserve is not None:
            weights[(edges.reserve[edges.rows] + edges.reserve[edges.indices]) > 0] = 0
            losses[system.fixed] = 0
        return weights, losses

    def _adjusted(self, blocks: Floats, c: float, size: Floats) -> Floats:
        """For the potential, and with all of the diagonal that the level's mass and weights leave out."""
        pattern, blocks = self._pattern, blocks.reshape(len(self._mass), -1)
        columns = (
            slice(1) if self._alike else pattern.columns
        )  # one factor for a whole block is much the quicker
        blocks = (
            blocks.copy()
            if self._density is None
            else np.multiply(blocks, self._density[:, columns], order="C")
        )
        diagonal = blocks[:, pattern.diagonal]
        if self._directed:
            diagonal += self._surplus * size / self._unit
        if self._density is not None and not self._alike:
            diagonal -= (self._mass[:, None] * self._density - self._level_mass[:, None]) / c
        if self.system.fixed is not None:
            blocks[self.system.fixed[:, pattern.rows]] = 0
        return blocks.ravel()
