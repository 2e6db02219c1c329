"""Newton corrections by GMRES with exact Jacobian products, preconditioned on the left."""

import math
from functools import partial

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import BOUNDARY, System
from fem_epi.stepping.compiled import edge_programs, operators
from fem_epi.stepping.compiled.edges import edges_of
from fem_epi.stepping.compiled.lanes import HANDFUL, row_of
from fem_epi.stepping.compiled.least_residual import LeastResidual
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.local_part import LocalPart
from fem_epi.stepping.compiled.reactions import CompiledReactions
from fem_epi.stepping.compiled.richardson import Richardson
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.compiled.wide import WideReactions
from fem_epi.stepping.fixed_nodes import FixedNodes
from fem_epi.stepping.newton import Equation

_MOST_ITERATIONS = 16
# Iterations for each solve, beyond which some zone must be stiffer than the grids allow for. Solids are
# meant to take more, and cheaper ones.
_SLOW, _SLOW_IN_SOLIDS = 3, 6


class KrylovCorrector:
    name = "GMRES with multigrid"
    exact_jacobian = True

    def __init__(self, system: System, vectors: CompiledVectors) -> None:
        self.system, self.vectors, self.team = system, vectors, vectors.team
        self.iterations = self._iterations_before = self._solves = 0
        self._richardson, self._thorough = Richardson(), False
        self.exchanges: Floats = np.zeros(3)
        # Equations are divided by this, so that single precision holds their inverses in any unit of length.
        self._unit = 2.0 ** round(math.log2(system.comm.largest(system.mass.max())))
        self.mass, self._scale = system.mass / self._unit, system.transport.scale / self._unit
        kind = CompiledReactions if system.shape[1] <= HANDFUL else WideReactions
        self.reactions, self.stiffness = kind(system, self.mass, self.team), 0.0
        self._columns, self._edges, self._limited, self._reserve = operators.edge_arguments(system.transport)
        self._acting = None if self._limited is None else self._limited.copy()
        self._spans = self.team.spans(system.shape[0])
        self.preconditioner = LocalPart(system, self.reactions.pattern, self._unit, self._new_level)
        self._fixed = (
            None if system.fixed is None else FixedNodes(system, np.full(len(self.mass), self._unit))
        )
        if system.fluxes:
            system.on_edges = partial(edge_programs.on_edges, self.team)
        self._basis = np.empty((_MOST_ITERATIONS + 1, *system.shape))  # memory is only taken when touched
        self._right = np.empty(system.shape)
        self._mobility_change: Floats | None = (
            np.empty(self._right.size) if self.reactions.mobility_varies else None
        )

    def _new_level(self, weights: Floats, mass: Floats) -> Level:
        system, edges = self.system, self.system.transport
        return Level(edges_of(edges.indptr, edges.indices, weights), mass, system.shape[1], self.team)

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        held = self.system.imposed(equation.t, state)
        found = self._solve(equation, held, refresh, reduction)
        if found is not None and self._fixed is not None:
            self.exchanges[BOUNDARY] += self._fixed.complete(found, held - state) / equation.c
        return found

    def _solve(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        refresh = self._richardson.begin(equation.c, refresh)
        self.residual(equation, state, self._right, linearise=refresh or not self._richardson.suffices)
        if refresh:
            self.prepare(equation, state)
        self.preconditioner.solve(self._right.ravel(), self._basis[0].ravel())
        return self._basis[0] if self._richardson.suffices else self._gmres(reduction)

    def rate(self, t: float, state: Floats) -> Floats:
        """`System.rate` would take several arrays the size of all the edges."""
        self.residual(Equation(t, 1.0, state), state, self._right, linearise=False)
        return self._right / self.mass[:, None]

    def prepare(self, equation: Equation, state: Floats) -> None:
        """Renews the preconditioner, at the point of the last `residual`."""
        slow = _SLOW_IN_SOLIDS if self.preconditioner.solid else _SLOW
        self._thorough |= self.iterations - self._iterations_before > slow * self._solves
        self._iterations_before, self._solves = self.iterations, 0
        point = equation, state, self.reactions.blocks(), self._mobility
        self.preconditioner.prepare(*point, self._richardson.steady, self._thorough)
        self.stiffness = equation.c * self.reactions.fastest()
        self._richardson.renewed(self.preconditioner.error, self.stiffness)

    def residual(self, equation: Equation, state: Floats, out: Floats, linearise: bool = True) -> None:
        """With `linearise`, also fixes the point for `product` and `prepare`."""
        self._solves += 1
        system, (t, c, base, decay) = self.system, equation
        system.couple(t, state)
        self.exchanges = self._unit * self.reactions.evaluate(t, state, decay, out.ravel(), linearise)
        if system.fluxes:
            rates, exchanged = system.flux_rates(t, state)
            out += rates / self._unit
            self.exchanges += exchanged
        diffusion = row_of(c * self._scale)
        with_ghosts, mobility = system.comm.with_ghosts, self.reactions.mobility
        self._mobility = None if mobility is None else with_ghosts(mobility)
        potential = system.transport.potential(with_ghosts(state.ravel()))
        graph, rest = (
            (diffusion, self._columns, self._edges),
            (self._reserve, self._mobility, self.mass, c, potential),
        )
        arrays = self._acting, state.ravel(), base.ravel(), out.ravel()
        self.team.run(operators.residual, self._spans, *graph, self._limited, *rest, *arrays)
        self._point = *graph, self._acting, *rest
        if self._fixed is not None:
            self.exchanges[BOUNDARY] += self._fixed.release(out) / c
        if linearise:
            self._c, self._derivatives = c, system.flux_derivatives(t, state)

    def product(self, vector: Floats, out: Floats) -> None:
        system, spans, change, reactions = self.system, self._spans, self._mobility_change, self.reactions
        with_ghosts = system.comm.with_ghosts
        if change is not None:
            reactions.mobility_change(vector, change)
            change = with_ghosts(change)
        whole = with_ghosts(vector)
        changes = (
            *reactions.for_product(vector),
            change,
            system.transport.potential(whole.ravel()),
            vector.ravel(),
        )
        self.team.run(operators.product, spans, *self._point, *changes, out.ravel())
        for row, column, outer, inner in self._derivatives:
            values = whole[:, column] if inner is None else with_ghosts(inner(whole[:, column]))
            out[:, row] -= self._c / self._unit * outer(values)
        if self._fixed is not None:
            places = self._fixed.places
            out.flat[places] = self.mass[places // system.shape[1]] * vector.flat[places]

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
                self._richardson.measured(1 + (products[1] - 2 * products[0]) / first)
            if not math.isfinite(sum(products)):
                return None
            before, along = fit.left, fit.extend([product / first for product in products])
            if fit.left <= reduction:
                # While the cycle works well, the preconditioned residual is itself a good correction.
                vectors.combine(basis, range(last + 1), fit.solution(fit.left < 0.5 * before), basis[last])
                return basis[last]
            vectors.combine(basis, range(last + 1), [-part for part in along] + [1.0], basis[last])
        return None
