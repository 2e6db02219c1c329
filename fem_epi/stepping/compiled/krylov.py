"""Newton corrections by GMRES with exact Jacobian products, preconditioned on the left."""

import math

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.compiled import operators
from fem_epi.stepping.compiled.edges import edges_of
from fem_epi.stepping.compiled.least_residual import LeastResidual
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.preconditioner import Preconditioner
from fem_epi.stepping.compiled.reactions import Reactions
from fem_epi.stepping.compiled.trust import Trust
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.newton import Equation

_MOST_ITERATIONS = 16
_SLOW = 3  # iterations for each solve, beyond which some zone must be stiffer than the grids allow for


class KrylovCorrector:
    name = "GMRES with multigrid"
    exact_jacobian = True

    def __init__(self, system: System, vectors: CompiledVectors) -> None:
        self.system, self.vectors, self.team = system, vectors, vectors.team
        self.iterations = self._iterations_before = self._solves = 0
        self._trust, self._thorough = Trust(), False
        self.exchanges: Floats = np.zeros(3)
        # Equations are divided by this, so that single precision holds their inverses in any unit of length.
        self._unit = 2.0 ** round(math.log2(system.comm.largest(system.mass.max())))
        self.mass, self._scale = system.mass / self._unit, (system.transport.scale / self._unit).tolist()
        self.reactions, self.stiffness = Reactions(system, self.mass, self.team), 0.0
        self._edges = operators.edge_arguments(system.transport)
        self._spans = self.team.spans(system.shape[0])
        self.preconditioner = Preconditioner(self._new_level(system.transport.weights))
        self._frozen_mobility: Floats | None = None
        self._basis = np.empty((_MOST_ITERATIONS + 1, *system.shape))  # memory is only taken when touched
        self._right = np.empty(system.shape)
        self._mobility_change: Floats | None = (
            None if self.reactions.slopes is None else np.empty(self._right.size)
        )

    def _new_level(self, weights: Floats) -> Level:
        system, edges = self.system, self.system.transport
        return Level(edges_of(edges.indptr, edges.indices, weights), self.mass, system.shape[1], self.team)

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        refresh = self._trust.begin(equation.c, refresh)
        self.residual(equation, state, self._right, linearise=refresh or not self._trust.given)
        if refresh:
            self.prepare(equation.c)
        self.preconditioner.solve(self._right.ravel(), self._basis[0].ravel())
        return self._basis[0] if self._trust.given else self._gmres(reduction)

    def rate(self, t: float, state: Floats) -> Floats:
        """`System.rate` would take several arrays the size of all the edges."""
        self.residual(Equation(t, 1.0, state), state, self._right)
        return self._right / self.mass[:, None]

    def prepare(self, c: float) -> None:
        """Renews the preconditioner, at the point of the last `residual`."""
        gain = tuple((c * np.array(self._scale) * self._freeze_mobility()).tolist())
        self._thorough |= self.iterations - self._iterations_before > _SLOW * self._solves
        self._iterations_before, self._solves = self.iterations, 0
        self.preconditioner.prepare(gain, c, self.reactions.blocks, self._trust.steady, self._thorough)
        self.stiffness = c * self.reactions.fastest()
        self._trust.renewed(self.preconditioner.error if self._mobility is None else math.inf, self.stiffness)

    def residual(self, equation: Equation, state: Floats, out: Floats, linearise: bool = True) -> None:
        """With `linearise`, also fixes the point for `product` and `prepare`."""
        self._solves += 1
        t, c, base, decay = equation
        self.exchanges = self._unit * self.reactions.evaluate(t, state, decay, out.ravel(), linearise)
        gain = tuple([c * scale for scale in self._scale])
        with_ghosts, mobility = self.system.comm.with_ghosts, self.reactions.mobility
        self._mobility = None if mobility is None else with_ghosts(mobility)
        self._point = gain, *self._edges, self._mobility, self.mass, c, with_ghosts(state.ravel())
        self.team.run(operators.residual, self._spans, *self._point, base.ravel(), out.ravel())

    def product(self, vector: Floats, out: Floats) -> None:
        spans, change, reactions = self._spans, self._mobility_change, self.reactions
        if change is not None:
            self.team.run(
                operators.block_product, spans, self._point[0], reactions.slopes, vector.ravel(), change
            )
            change = self.system.comm.with_ghosts(change)
        flat = self.system.comm.with_ghosts(vector.ravel())
        self.team.run(operators.product, spans, *self._point, reactions.blocks, change, flat, out.ravel())

    def _freeze_mobility(self) -> Floats | float:
        """Rebuild the hierarchy if the mobility has changed its shape in space. Returns its size."""
        if self._mobility is None:
            return 1.0
        edges, largest = self.system.transport, self.system.comm.largest
        columns = np.ascontiguousarray(self._mobility.reshape(-1, self.system.shape[1]).T)
        size = largest(np.maximum(columns.max(axis=1), 1e-300))
        shapes = np.maximum(columns, 0) / size[:, None]
        moving = shapes[edges.scale > 0]
        shapes = moving[:1] if len(moving) and not largest((moving != moving[0]).any()) else shapes
        frozen = self._frozen_mobility
        if frozen is None or largest((np.abs(shapes - frozen) > 0.2 * frozen + 1e-3).any()):
            weights = edges.weights * (shapes[:, edges.rows] + shapes[:, edges.indices]).T / 2
            self.preconditioner, self._frozen_mobility = Preconditioner(self._new_level(weights)), shapes
        return size

    def _gmres(self, reduction: float) -> Floats | None:
        """From the first vector. The basis is orthogonal in the error norm; normalising would cost a pass."""
        basis, vectors, fit = self._basis, self.vectors, LeastResidual()
        for last in range(1, len(basis)):
            self.iterations += 1
            self.product(basis[last - 1], self._right)
            self.preconditioner.solve(self._right.ravel(), basis[last].ravel())
            products = vectors.products(basis, [(k, last) for k in range(last + 1)] + [(0, 0)] * (last == 1))
            if last == 1:
                if not 0 < (first := products.pop()) < math.inf:
                    return basis[0]
                self._trust.measured(1 + (products[1] - 2 * products[0]) / first)
            if not math.isfinite(sum(products)):
                return None
            before, along = fit.left, fit.extend([product / first for product in products])
            if fit.left <= reduction:
                # While the cycle works well, the preconditioned residual is itself a good correction.
                vectors.combine(basis, range(last + 1), fit.solution(fit.left < 0.5 * before), basis[last])
                return basis[last]
            vectors.combine(basis, range(last + 1), [-part for part in along] + [1.0], basis[last])
        return None
