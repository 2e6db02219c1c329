"""Newton corrections by GMRES with exact Jacobian products, preconditioned on the left by multigrid."""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.stepping.compiled import operators
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.multigrid import Multigrid
from fem_epi.stepping.compiled.reactions import Reactions
from fem_epi.stepping.compiled.vectors import CompiledVectors

_MOST_ITERATIONS = 16
_SLOW = 3  # iterations for each solve, beyond which some zone must be stiffer than the grids allow for


class KrylovCorrector:
    name = "GMRES with multigrid"
    exact_jacobian = True

    def __init__(self, system: System, vectors: CompiledVectors) -> None:
        self.system, self.vectors, self.team = system, vectors, vectors.team
        self.iterations = self._iterations_before = self._solves = 0
        self._thorough = False
        self.exchanges: Floats = np.zeros(3)
        self.reactions = Reactions(system, self.team)
        self._level = level = self._new_level(system.transport.weights)
        self._edges = level.columns, level.indptr, level.indices, level.weights
        self._mobility = self.reactions.mobility
        self.multigrid = Multigrid(level, self.team)
        self._frozen_mobility: Floats | None = None
        self._basis = np.empty((_MOST_ITERATIONS + 1, *system.shape))  # memory is only taken when touched
        self._right, self._solution = np.empty(system.shape), np.empty(system.shape)
        self._mobility_change: Floats | None = (
            None if self.reactions.slopes is None else np.empty(self._right.size)
        )

    def _new_level(self, weights: Floats) -> Level:
        edges = self.system.transport
        return Level(edges.indptr, edges.indices, weights, self.system.mass, self.system.shape[1])

    def correction(
        self, t: float, c: float, state: Floats, base: Floats, refresh: bool, reduction: float
    ) -> Floats | None:
        self.residual(t, c, state, base, self._right)
        if refresh:
            self.prepare(c)
        return self._gmres(reduction)

    def rate(self, t: float, state: Floats) -> Floats:
        """`System.rate` would take several arrays the size of all the edges."""
        self.residual(t, 1.0, state, state, self._right)
        return self._right / self.system.mass[:, None]

    def prepare(self, c: float) -> None:
        """Renews the preconditioner, at the point of the last `residual`."""
        scale = self._freeze_mobility()
        self._thorough |= self.iterations - self._iterations_before > _SLOW * self._solves
        self._iterations_before, self._solves = self.iterations, 0
        self.multigrid.prepare(c, self.system.transport.scale * scale, self.reactions.blocks, self._thorough)

    def residual(self, t: float, c: float, state: Floats, base: Floats, out: Floats) -> None:
        """Also fixes the point about which `product` linearises."""
        self._solves += 1
        self.exchanges = self.reactions.evaluate(t, state)
        gain = tuple((c * self.system.transport.scale).tolist())
        with_ghosts, mobility = self.system.peers.with_ghosts, self.reactions.mobility
        self._mobility = None if mobility is None else with_ghosts(mobility)
        self._point = gain, *self._edges, self._mobility, self.system.mass, c, with_ghosts(state.ravel())
        self.team.run(
            operators.residual, len(state), *self._point, base.ravel(), self.reactions.sources, out.ravel()
        )

    def product(self, vector: Floats, out: Floats) -> None:
        nodes, change, reactions = len(vector), self._mobility_change, self.reactions
        if change is not None:
            self.team.run(
                operators.block_product, nodes, self._point[0], reactions.slopes, vector.ravel(), change
            )
            change = self.system.peers.with_ghosts(change)
        flat = self.system.peers.with_ghosts(vector.ravel())
        self.team.run(operators.product, nodes, *self._point, reactions.blocks, change, flat, out.ravel())

    def _freeze_mobility(self) -> Floats | float:
        """Rebuild the hierarchy if the mobility has changed its shape in space. Returns its size."""
        if self._mobility is None:
            return 1.0
        edges, largest = self.system.transport, self.system.peers.largest
        columns = np.ascontiguousarray(self._mobility.reshape(-1, self.system.shape[1]).T)
        size = largest(np.maximum(columns.max(axis=1), 1e-300))
        shapes = np.maximum(columns, 0) / size[:, None]
        moving = shapes[edges.scale > 0]
        shapes = moving[:1] if len(moving) and not largest((moving != moving[0]).any()) else shapes
        frozen = self._frozen_mobility
        if frozen is None or largest((np.abs(shapes - frozen) > 0.2 * frozen + 1e-3).any()):
            weights = edges.weights * (shapes[:, edges.rows] + shapes[:, edges.indices]).T / 2
            self.multigrid, self._frozen_mobility = Multigrid(self._new_level(weights), self.team), shapes
        return size

    def _gmres(self, reduction: float) -> Floats | None:
        """The basis is orthogonal in the error norm, but not normalised, which spares a pass each time."""
        basis, vectors = self._basis, self.vectors
        self.multigrid.cycle(self._right.ravel(), basis[0].ravel())
        squares = np.zeros(len(basis))
        squares[0] = vectors.products(basis, 0, 0)[0]
        if not 0 < squares[0] < np.inf:
            return basis[0]
        hessenberg, left = np.eye(len(basis), _MOST_ITERATIONS, -1), 1.0
        for last in range(1, len(basis)):
            self.iterations += 1
            self.product(basis[last - 1], self._right)
            self.multigrid.cycle(self._right.ravel(), basis[last].ravel())
            products = vectors.products(basis, 0, last)
            if not np.isfinite(products).all():
                return None
            along = hessenberg[:last, last - 1] = products[:last] / squares[:last]
            squares[last] = max(products[last] - along @ products[:last], 0.0)
            solution, residual = _least_squares(hessenberg[: last + 1, :last], squares[: last + 1])
            before, left = left, float(np.sqrt(residual**2 @ squares[: last + 1] / squares[0]))
            if left <= reduction:
                # While the cycle works well, the preconditioned residual is itself a good correction.
                factors = np.append(solution, 0.0) + (residual if left < 0.5 * before else 0.0)
                factors[:last] -= factors[last] * along
                vectors.combine(basis, range(last + 1), factors.tolist(), self._solution)
                return self._solution
            vectors.combine(basis, range(last + 1), [*-along, 1.0], basis[last])
        return None


def _least_squares(hessenberg: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """The best combination of the basis, and its residual in that basis."""
    lengths, first = np.sqrt(squares / squares[0]), np.eye(len(squares))[0]
    columns = np.maximum(lengths[:-1], 1e-150)
    matrix = lengths[:, None] * hessenberg / columns
    if len(squares) == 2:  # the usual case, which is not worth a call to LAPACK
        solution = matrix[0] / ((matrix**2).sum() + 1e-300)
    else:
        solution = np.linalg.lstsq(matrix, first)[0] / columns
    return solution, first - hessenberg @ solution
