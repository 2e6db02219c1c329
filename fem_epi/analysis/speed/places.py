"""A case's linear equations at the disease-free state, as they are at each node."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.delays.linearisation import linearised_with
from fem_epi.analysis.speed.leading_edge import LeadingEdge, NoSpeed
from fem_epi.analysis.speed.tails import Transform
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.terms.advection import Advection
from fem_epi.case.terms.cross_diffusion import CrossDiffusion
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Value, evaluate

_SAMPLE = 2000  # nodes, whose coefficients are compared; those that vary most are added
_ALIKE = 1e-7


class Places:
    """Matrices have a first axis for `nodes`, a sample that is even by area, or of 1 if nothing varies.

    Attributes:
        strains: each set of compartments that feed each other and hold an infected one.
    """

    def __init__(self, case: Case, mesh: Mesh, t: float, state: Floats) -> None:
        self.case, self.axes = case, max(mesh.dimension, 1 + int(np.flatnonzero(mesh.points.any(axis=0))[-1]))
        values = case.parameters.at(t, names_in(*case.expressions))
        values = values | dict(zip(case.compartments, state.T, strict=True))
        self.nodes = _sample(mesh, state, values)
        values = {name: np.broadcast_to(v, len(mesh.points))[self.nodes] for name, v in values.items()}
        size = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        self._kernels = {
            coupling.name: Transform(coupling.profile(case.parameters.constants), mesh.dimension, size)
            for coupling in case.couplings
            if coupling.kind == "kernel"
        }
        gains = {name: transform(0.0) for name, transform in self._kernels.items()}
        self._local, self._parts = linearised_with(case, values, gains)
        self._diffusion, self._velocity = self._movement(values)
        sizes = sum((np.abs(part.matrix) for part in self._parts), np.abs(self._local))
        links = sizes.any(axis=0) | self._diffusion.any(axis=(0, 3, 4))
        labels = connected_components(links, connection="strong")[1]
        self.strains = [np.flatnonzero(labels == label) for label in set(labels[case.model.infected_indices])]

    def _movement(self, values: Mapping[str, Value]) -> tuple[Floats, Floats]:
        names, axes = self.case.compartments, self.axes
        diffusion = np.zeros((len(self.nodes), len(names), len(names), axes, axes))
        velocity = np.zeros((len(self.nodes), len(names), axes))

        def at(expression: sympy.Expr) -> Floats:
            return np.broadcast_to(
                evaluate(as_local(expression, self.case.couplings), values), len(self.nodes)
            )

        for term in self.case.terms:
            row = names.index(term.compartment)
            if isinstance(term, Diffusion):
                tensor = sympy.eye(axes) if term.tensor is None else sympy.Matrix(term.tensor)
                entries = [at(term.rate * entry) for entry in tensor]
                diffusion[:, row, row] += np.transpose(entries).reshape(-1, axes, axes)
            elif isinstance(term, Advection):
                velocity[:, row] += np.transpose([at(component) for component in term.velocity])
            elif isinstance(term, CrossDiffusion):
                for name, slope in term.slopes(names).items():
                    diffusion[:, row, names.index(name)] += at(slope)[:, None, None] * np.eye(axes)
        return diffusion, velocity

    def require_front(self, strain: Indices) -> None:
        case = self.case
        for part in (part for part in self._parts if part.matrix[:, strain][:, :, strain].any()):
            for coupling in (c for c in part.couplings if c.kind in ("domain", "region", "commuting")):
                raise NoSpeed(
                    f"The coupling {coupling.name} carries the infection to distant places at once, so "
                    "no front sets the pace."
                )
        for term in (term for index in strain for term in case.terms_of(case.compartments[index])):
            steered = isinstance(term, CrossDiffusion) and names_in(term.driver) & case.parameters.spatial
            if steered or term.balance == "outflow":
                raise NoSpeed(f"No spreading speed is given, since it would leave out {term.key}.")

    def edges(self, strain: Indices) -> list[tuple[LeadingEdge, float]]:
        """The distinct ones, each with its share of the sample."""
        block = np.ix_(np.arange(len(self.nodes)), strain, strain)
        local, diffusion, velocity = self._local[block], self._diffusion[block], self._velocity[:, strain]
        parts = [replace(part, matrix=part.matrix[block]) for part in self._parts if part.matrix[block].any()]
        arrays = [local, diffusion, velocity, *(part.matrix for part in parts)]
        numbers = np.hstack([array.reshape(len(local), -1) for array in arrays])
        scaled = (numbers - numbers[0]) / (np.abs(numbers).max(axis=0) + 1e-300)
        _, firsts, counts = np.unique(
            np.round(scaled / _ALIKE), axis=0, return_index=True, return_counts=True
        )

        def edge(at: int) -> LeadingEdge:
            own = tuple(replace(part, matrix=part.matrix[at]) for part in parts)
            return LeadingEdge(local[at], own, diffusion[at], velocity[at], self._kernels)

        return [(edge(at), count / len(local)) for at, count in zip(firsts, counts, strict=True)]


def _sample(mesh: Mesh, state: Floats, values: Mapping[str, Value]) -> Indices:
    """Of the inhabited nodes. Each field's extremes are in it, so that a small odd place is noticed."""
    inhabited = np.broadcast_to(state.any(axis=-1) | ~state.any(), len(mesh.points))
    nodes = np.flatnonzero(inhabited)
    fields = [value[nodes] for value in values.values() if isinstance(value, np.ndarray) and value.ndim]
    if not fields:
        return nodes[:1]
    weights = mesh.node_measures[nodes]
    even = np.random.default_rng(0).choice(len(nodes), _SAMPLE, p=weights / weights.sum())
    return nodes[np.r_[even, [pick(field) for field in fields for pick in (np.argmin, np.argmax)]]]
