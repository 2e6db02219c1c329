"""A case's semi-discrete system with its coefficients held at one time."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy
from scipy import sparse

from fem_epi.analysis.equilibria.finding import Roots, find_roots
from fem_epi.analysis.spatial.operators import Layout, Operator, block_diagonal
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import conservation_laws

_ALGEBRA = 3.0  # seconds of CPU time for the averaged model
BOUNDLESS = 1e40  # a slope this steep is that of a root at zero, or of S/N on empty land


class Frozen:
    """States are (nodes, compartments) arrays in the mesh's own order."""

    def __init__(self, case: Case, t: float) -> None:
        assert case.mesh is not None
        self.case, self.mesh, self.t = case, case.mesh, t
        self.system = System(case)
        self.width = len(case.compartments)
        self.infected = case.model.infected_indices
        self.uninfected = [index for index in range(self.width) if index not in self.infected]
        nodes, columns = np.divmod(np.arange(case.initial.size), self.width)
        self._every = Layout(nodes, columns, self.system.mass[nodes], self.mesh.dimension)
        self.dissipates = not names_in(*case.diffusion) & {*case.compartments, *case.parameters.temporal}

    def rate(self, state: Floats) -> Floats:
        return self.system.rate(self.t, state)

    def jacobian(self, state: Floats, columns: Sequence[int] | None = None) -> Operator:
        """For the compartments in `columns`, by default all."""
        return self.linearised(self.case.sources, state, columns)

    def linearised(
        self, rates: Sequence[sympy.Expr], state: Floats, columns: Sequence[int] | None, moving: bool = True
    ) -> Operator:
        """The derivative of `rates`, one for each compartment, and of movement."""
        local = block_diagonal(self.slopes(rates, state))
        movement = self._movement(state) if moving else sparse.csr_array(local.shape)
        whole = Operator(self._every, local, movement, None, self.pace(state))
        return whole.restricted(self._every.having(range(self.width) if columns is None else columns))

    def _movement(self, state: Floats) -> sparse.csr_array:
        entries, mass = self.system.jacobian(self.t, state).tocoo(), self._every.mass
        apart = (entries.row // self.width != entries.col // self.width) & (entries.data != 0)
        rows, columns, data = entries.row[apart], entries.col[apart], entries.data[apart]
        donors = columns - columns % self.width + rows % self.width
        places = np.concatenate([rows, donors]), np.tile(columns, 2)
        values = np.concatenate([data, -data * mass[rows] / mass[donors]])
        return sparse.csr_array((values, places), entries.shape)

    def slopes(self, rates: Sequence[sympy.Expr], state: Floats, infinite: float = 0.0) -> Floats:
        """(nodes, rates, compartments) derivatives at each node, with a stand-in for the `infinite`."""
        program = _slopes(tuple(rates), tuple(self.case.model.symbols))
        entries = np.nan_to_num(self.evaluated(program, state), posinf=infinite, neginf=-infinite)
        return entries.reshape(len(state), len(rates), self.width)

    def evaluated(self, program: Program, state: Floats) -> Floats:
        """A column for each of its expressions."""
        values: dict[str, Value] = self.case.parameters.at(self.t, program.inputs)
        return program.stacked(
            values | dict(zip(self.case.compartments, state.T, strict=True)), (len(state),)
        )

    def diffusion(self, state: Floats) -> Floats:
        return self.evaluated(Program(self.case.diffusion), state)

    def mean(self, state: Floats) -> Floats:
        return self.mesh.node_measures @ state / self.mesh.measure

    @cached_property
    def averaged(self) -> Kinetics:
        """The reactions with each coefficient's mean over the domain."""
        model = self.case.model
        names = names_in(*model.reactions, *(model.new_infections or ())).difference(model.compartments)
        values = self.case.parameters.at(self.t, names).items()
        return Kinetics(model, {n: float(self.mean(np.asarray(v)) if np.ndim(v) else v) for n, v in values})

    @cached_property
    def averaged_roots(self) -> Roots:
        return find_roots(self.averaged, self.mean(self.case.initial), _ALGEBRA)

    @cached_property
    def laws(self) -> Floats:
        """The combinations of compartments that the reactions and the boundary leave unchanged."""
        return conservation_laws(self.case.sources, self._uniform_values)

    @cached_property
    def reaction_laws(self) -> Floats:
        return conservation_laws(self.case.model.reactions, self._uniform_values)

    @cached_property
    def _uniform_values(self) -> dict[str, float]:
        values = self.case.parameters.at(self.t, names_in(*self.case.sources))
        return {name: float(np.max(value)) for name, value in values.items() if np.ptp(value) == 0}

    @property
    def pieces(self) -> Indices:
        """The piece of the domain that each node is analysed with."""
        return self.mesh.pieces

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
