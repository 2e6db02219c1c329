"""Newton corrections by sparse LU, for systems so small that compiling would take longer than solving."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from fem_epi.arrays import Floats
from fem_epi.fem import jacobian
from fem_epi.fem.system import BOUNDARY, Product, System
from fem_epi.stepping.factors import by_lu, by_sweeps
from fem_epi.stepping.fixed_nodes import FixedNodes
from fem_epi.stepping.newton import Equation

_RESTART = 20  # of GMRES, which only couplings need
_TIGHTER = 0.1  # its scaling is not quite the stepper's norm
_FLOOR = 1e-3  # of a compartment's largest value: the least scale of its unknowns


class DirectCorrector:
    name = "sparse LU"
    exact_jacobian = False
    iterations, stiffness = 0, 0.0

    def __init__(self, system: System) -> None:
        self.system = system
        self.exchanges: Floats = np.zeros(3)
        self._fixed = None if system.fixed is None else FixedNodes(system, system.mass)
        self._coupling: Product | None = None
        rows, columns = jacobian.pattern(system)
        size = system.shape[0] * system.shape[1]
        self._matrix = sparse.csc_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (size, size))
        self._entry = self._matrix.data.astype(int) - 1
        self._identity, self._compartment = 1.0 * (rows == columns), rows % system.shape[1]

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        held = self.system.imposed(equation.t, state)
        residual = self._residual(equation, held)
        if refresh and not self._factor(equation, held):
            return None
        found = self._solve(residual.ravel()).reshape(state.shape)
        if self._coupling is not None:
            if (coupled := self._gmres(self._coupling, found, held, reduction)) is None:
                return None
            found = coupled
        if self._fixed is not None:
            self.exchanges[BOUNDARY] += self._fixed.complete(found, held - state) / equation.c
        return found

    def rate(self, t: float, state: Floats) -> Floats:
        return self._residual(Equation(t, 1.0, state), state)

    def _residual(self, equation: Equation, state: Floats) -> Floats:
        system, (t, c, base, decay) = self.system, equation
        system.couple(t, state)
        nodal = system.nodal("sources_and_exchanges", t, state)
        self.exchanges = system.mass.dot(nodal[:, -3:])
        rate = nodal[:, :-3] + system.diffusion(t, state)
        if system.fluxes:
            rates, exchanged = system.flux_rates(t, state)
            rate += rates / system.mass[:, None]
            self.exchanges += exchanged
        if decay is not None:
            rate -= decay * state
        residual = base - state + c * rate
        if self._fixed is not None:
            self.exchanges[BOUNDARY] += self._fixed.release(residual) / c
        return residual

    def _factor(self, equation: Equation, state: Floats) -> bool:
        system, (t, c, _, decay) = self.system, equation
        blocks = system.blocks("source_derivatives", t, state)
        self.stiffness = c * float(np.abs(blocks.diagonal(0, 1, 2)).max())
        self._c, self._coupling = c, system.coupling_product(t, state)
        diagonal = np.ones(system.shape[1]) if decay is None else 1 + c * decay
        if system.fluxes or system.fixed is not None:
            matrix = sparse.diags_array(np.tile(diagonal, len(state))) - c * system.jacobian(t, state)
        else:  # the same, without SciPy's overhead
            matrix, entries = self._matrix, jacobian.entries(system, blocks, t, state)
            matrix.data[:] = (self._identity * diagonal[self._compartment] - c * entries)[self._entry]
        mesh, matrix = system.case.mesh, matrix.tocsc()
        fills_in = mesh is not None and mesh.dimension > 1
        if (solve := (by_sweeps(matrix) if fills_in else None) or by_lu(matrix)) is not None:
            self._solve = solve
        return solve is not None

    def _gmres(self, coupling: Product, local: Floats, state: Floats, reduction: float) -> Floats | None:
        """Solves  x = local + LU⁻¹·c·coupling(x),  with each unknown on its own scale."""
        if not np.isfinite(local).all():
            return None

        def passed(vector: Floats) -> Floats:
            return self._solve(self._c * coupling(vector.reshape(state.shape)).ravel())

        # What a coupling feeds may still be empty, and has the size of what one pass brings it.
        sizes = state + np.abs(local) + np.abs(passed(local)).reshape(state.shape)
        scale = (sizes + _FLOOR * sizes.max(axis=0) + 1e-300).ravel()
        matrix = LinearOperator((state.size,) * 2, lambda v: v - passed(v * scale) / scale, dtype=float)
        right = local.ravel() / scale
        found, failed = gmres(matrix, right, right, rtol=_TIGHTER * reduction, restart=_RESTART, maxiter=2)
        return None if failed else (found * scale).reshape(state.shape)
