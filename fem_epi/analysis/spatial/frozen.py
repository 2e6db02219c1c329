"""A case's semi-discrete system with its coefficients held at one time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fem_epi.analysis.equilibria.finding import Roots, find_roots
from fem_epi.analysis.spatial.operators import Layout, Operator, block_diagonal
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.domain.sites import linked
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import conservation_laws

_ALGEBRA = 3.0  # seconds of CPU time for the averaged model
BOUNDLESS = 1e40  # a slope this steep is that of a root at zero, or of S/N on empty land
Columns = Sequence[int] | Indices | None


class Frozen:
    """States are (nodes, compartments) arrays in the mesh's own order."""

    def __init__(self, case: Case, t: float, system: System | None = None) -> None:
        assert case.mesh is not None
        self.case, self.mesh, self.t = case, case.mesh, t
        self.system = system or System(case)
        self.width = len(case.compartments)
        self.infected = case.model.infected_indices
        self.uninfected = [index for index in range(self.width) if index not in self.infected]
        nodes, columns = np.divmod(np.arange(case.initial.size), self.width)
        self._every = Layout(nodes, columns, self.system.mass[nodes], self.mesh.dimension, self.mesh)
        self._growth = 0.0
        self._last: tuple[Floats, sparse.csr_array] | None = None

    def fading(self, growth: float) -> "Frozen":
        """As a disturbance sees it that has been growing at that rate, and so was smaller a delay ago."""
        other = copy(self)
        other._growth = growth
        return other

    def rate(self, state: Floats) -> Floats:
        return self.system.rate(self.t, state)

    def imposed(self, state: Floats, columns: Sequence[int]) -> Floats:
        """With the boundary's fixed values of those compartments."""
        return np.where(np.isin(range(self.width), columns), self.system.imposed(self.t, state), state)

    def jacobian(self, state: Floats, columns: Columns = None) -> Operator:
        """For the unknowns that are not fixed, of the compartments in `columns`; by default of all."""
        return self.linearised(self.case.sources, state, columns)

    def linearised(
        self, rates: Sequence[sympy.Expr], state: Floats, columns: Columns, moving: bool = True
    ) -> Operator:
        """The derivative of `rates`, one for each compartment, and of movement."""
        local = block_diagonal(self.slopes(rates, state))
        movement = self._movement(state) if moving else sparse.csr_array(local.shape)
        whole = Operator(self._every, local, movement, self._distant(rates, state), self.pace(state))
        kept = self._every.having(range(self.width) if columns is None else columns)
        return whole.restricted(kept if self.system.fixed is None else kept[~self.system.fixed.ravel()[kept]])

    def _movement(self, state: Floats) -> sparse.csr_array:
        """Several operators are asked for at one state, so the last is kept."""
        last = self._last  # which another thread may replace
        if last is None or not np.array_equal(last[0], state):
            movement = self.system.transport_jacobian(self.t, state)
            movement.eliminate_zeros()
            self._last = last = state.copy(), movement
        return last[1]

    def _distant(self, rates: Sequence[sympy.Expr], state: Floats) -> LinearOperator | None:
        couplings, names = self.system.couplings, [each.name for each in self.case.couplings]
        if couplings is None or (changes := couplings.linearised(self.t, state, self._growth)) is None:
            return None
        slopes = self.slopes(rates, state, by=[sympy.Symbol(name) for name in names])
        if not slopes.any():
            return None
        by_name = dict(zip(names, np.moveaxis(slopes, 2, 0), strict=True))
        transposed = couplings.transposed(self.t, state, self._growth)

        def product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            return sum(by_name[name] * z[:, None] for name, z in changes(vector.reshape(state.shape)).items())

        def transposed_product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return transposed_product(vector.real) + 1j * transposed_product(vector.imag)
            return transposed({n: (s * vector.reshape(state.shape)).sum(axis=1) for n, s in by_name.items()})

        return LinearOperator((state.size, state.size), product, transposed_product, dtype=float)

    @property
    def dissipates(self) -> bool:
        """Whether movement is diffusion with a stiffness matrix, which can only even things out."""
        changing = {*self.case.compartments, *self.case.parameters.temporal}
        return not self.system.fluxes and not names_in(*self.case.diffusion) & changing

    def resting_density(self, layout: Layout) -> Floats | None:
        """At those unknowns, the density that `relative_to` leaves in place; None if there is none."""
        density = self.system.transport.density
        return None if density is None else layout.gathered(np.broadcast_to(density, self.case.initial.shape))

    def drifts(self, layout: Layout) -> bool:
        """Whether more than diffusion moves any of those unknowns."""
        return any(flux.row in layout.columns for flux in self.system.fluxes)

    def upwinded(self, operator: Operator, state: Floats) -> Operator:
        """With the fluxes of first order, which never draw on an empty node."""
        whole, upwind = (self.system.jacobian(self.t, state, monotone) for monotone in (False, True))
        kept = operator.layout.nodes * self.width + operator.layout.columns
        return replace(operator, movement=operator.movement + (upwind - whole)[kept][:, kept])

    def slopes(
        self,
        rates: Sequence[sympy.Expr],
        state: Floats,
        by: Sequence[sympy.Symbol] | None = None,
        infinite: float = 0.0,
    ) -> Floats:
        """(nodes, rates, compartments or `by`) derivatives, with a stand-in for those that are `infinite`."""
        program = _slopes(tuple(rates), tuple(by or self.case.model.symbols))
        entries = np.nan_to_num(self.evaluated(program, state), posinf=infinite, neginf=-infinite)
        return entries.reshape(len(state), len(rates), -1)

    def as_local(self, rates: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """With each coupling taken on the spot, which shows what feeds what."""
        return [as_local(rate, self.case.couplings) for rate in rates]

    def evaluated(self, program: Program, state: Floats) -> Floats:
        """A column for each of its expressions."""
        values: dict[str, Value] = self.case.parameters.at(self.t, program.inputs)
        values.update(zip(self.case.compartments, state.T, strict=True))
        if self.system.couplings is not None and program.inputs.keys() - values.keys():
            values.update(self.system.couplings.values(self.t, state))
        return program.stacked(values, (len(state),))

    def diffusion(self, state: Floats) -> Floats:
        return self.evaluated(Program(self.case.diffusion), state)

    def mean(self, state: Floats) -> Floats:
        return self.mesh.node_measures @ state / self.mesh.measure

    @cached_property
    def averaged(self) -> Kinetics:
        """The reactions with each coefficient's mean over the domain."""
        model = self.case.model
        if self.case.couplings:
            new = model.new_infections and tuple(self.as_local(model.new_infections))
            model = replace(
                model, flows=(), reactions=tuple(self.as_local(model.reactions)), new_infections=new
            )
        names = names_in(*model.reactions, *(model.new_infections or ())).difference(model.compartments)
        values = self.case.parameters.at(self.t, names).items()
        return Kinetics(model, {n: float(self.mean(np.asarray(v)) if np.ndim(v) else v) for n, v in values})

    @cached_property
    def averaged_roots(self) -> Roots:
        return find_roots(self.averaged, self.mean(self.case.initial), _ALGEBRA)

    @cached_property
    def laws(self) -> Floats:
        """The combinations of compartments that the reactions and the boundary leave unchanged."""
        leaky = {term.compartment for term in self.case.terms if term.balance and term.source == 0}
        leaks = [sympy.Symbol(f"{name}.leak") * int(name in leaky) for name in self.case.compartments]
        return conservation_laws([*map(sympy.Add, self.case.sources, leaks)], self._uniform_values)

    @cached_property
    def reaction_laws(self) -> Floats:
        return conservation_laws(self.case.model.reactions, self._uniform_values)

    @cached_property
    def _uniform_values(self) -> dict[str, float]:
        values = self.case.parameters.at(self.t, names_in(*self.case.sources))
        return {name: float(np.max(value)) for name, value in values.items() if np.ptp(value) == 0}

    @cached_property
    def pieces(self) -> Indices:
        """Each node's piece of the domain. Those that a coupling joins count as one."""
        pieces, couplings = self.mesh.pieces, self.system.couplings
        if couplings is None or not any(each.joins_pieces for each in self.case.couplings):
            return pieces
        state, change = np.random.default_rng(0).uniform(1, 2, (2, *self.case.initial.shape))
        changes = couplings.linearised(self.t, state * (self.case.initial.max() or 1.0))
        pairs = [(0, 0)]
        for piece in range(self.mesh.components if self.mesh.components > 1 else 0):
            for felt in changes(change * (pieces == piece)[:, None]).values() if changes else ():
                pairs += [(piece, other) for other in np.unique(pieces[felt != 0])]
        first, second = np.transpose(pairs)
        return linked(first, second, self.mesh.components)[pieces]

    def by_piece(self, layout: Layout) -> list[Indices]:
        """The unknowns on each piece."""
        return self._split(self.pieces[layout.nodes])

    @cached_property
    def piece_nodes(self) -> list[Indices]:
        return self._split(self.pieces)

    def _split(self, pieces: Indices) -> list[Indices]:
        counts = np.bincount(pieces, minlength=self.pieces.max() + 1)
        return np.split(np.argsort(pieces, kind="stable"), np.cumsum(counts)[:-1])

    def peaks(self, values: Floats) -> Floats:
        """At each node, each column's largest magnitude on the node's piece."""
        return np.array([np.abs(values[nodes]).max(axis=0) for nodes in self.piece_nodes])[self.pieces]

    def pace(self, state: Floats, columns: Indices | slice = slice(None)) -> float:
        """A typical rate of the reactions of `columns`; if they have none, that of crossing the domain.

        Boundary fluxes are left out, as a hostile boundary is as fast as one cares to make it.
        """
        blocks = self.slopes(self.case.model.reactions, state)
        diagonals = np.abs(np.einsum("nii->ni", blocks)[:, columns]).max(axis=1)
        diagonals = diagonals[(diagonals > 0) & (diagonals < BOUNDLESS)]
        if len(diagonals):
            return float(np.quantile(diagonals, 0.9))
        extent = np.sum(np.ptp(self.mesh.points, axis=0) ** 2)
        return float(self.diffusion(state)[:, columns].max() / extent) or 1.0


@lru_cache(maxsize=64)
def _slopes(rates: tuple[sympy.Expr, ...], symbols: tuple[sympy.Symbol, ...]) -> Program:
    return Program(derivatives(rates, symbols))
