"""A case's semi-discrete system with its coefficients held at one time."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.analysis.equilibria.finding import Roots, find_roots
from fem_epi.analysis.spatial.linear import Layout
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import conservation_laws

_ALGEBRA = 3.0  # seconds of CPU time for the averaged model


class Frozen:
    """States are (nodes, compartments) arrays in the mesh's own order."""

    def __init__(self, case: Case, t: float) -> None:
        assert case.mesh is not None
        self.case, self.mesh, self.t = case, case.mesh, t
        self.system = System(case)
        self.nodes = np.arange(len(self.mesh.points))
        self.width = len(case.compartments)
        self.infected = case.model.infected_indices
        self.uninfected = [index for index in range(self.width) if index not in self.infected]

    def rate(self, state: Floats) -> Floats:
        return self.system.rate(self.t, state)

    def jacobian(self, state: Floats) -> sparse.csr_array:
        return self.system.jacobian(self.t, state)

    def reaction_jacobians(self, state: Floats) -> Floats:
        return self.system.blocks("source_derivatives", self.t, state)

    def values(self, state: Floats, names: set[str]) -> dict[str, Value]:
        return self.case.parameters.at(self.t, names) | dict(
            zip(self.case.compartments, state.T, strict=True)
        )

    def diffusion(self, state: Floats) -> Floats:
        values = self.values(state, set(names_in(*self.case.diffusion)))
        return Program(self.case.diffusion).stacked(values, (len(state),))

    def layout(self, width: int, nodes: Indices | slice = slice(None)) -> Layout:
        return Layout(self.mesh.node_measures[nodes], width, self.mesh.dimension)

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

    @cached_property
    def piece_nodes(self) -> list[Indices]:
        order = np.argsort(self.mesh.pieces, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.mesh.pieces))[:-1])

    def peaks(self, values: Floats) -> Floats:
        """At each node, each column's largest magnitude on the node's connected piece."""
        return np.array([np.abs(values[nodes]).max(axis=0) for nodes in self.piece_nodes])[self.mesh.pieces]

    def pace(self, state: Floats) -> float:
        """A typical rate of the reactions; that of diffusion across the domain if there are none."""
        diagonals = np.abs(np.einsum("nii->ni", self.reaction_jacobians(state))).max(axis=1)
        diagonals = diagonals[(diagonals > 0) & (diagonals < 1e50)]  # S/N has no slope on empty land
        if len(diagonals):
            return float(np.quantile(diagonals, 0.9))
        return float(self.diffusion(state).max() / np.sum(np.ptp(self.mesh.points, axis=0) ** 2)) or 1.0
