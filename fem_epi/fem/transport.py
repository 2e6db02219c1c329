"""Diffusion as fluxes along the edges of the mesh, in a form that keeps densities from going negative.

A stiffness matrix has zero row sums, so -(K u)_i = Σ_j w_ij (u_j - u_i) with w_ij = -K_ij.
Where w_ij is negative (opposite obtuse angles) the edge pulls people out of an empty node.
On those edges alone the difference is held within ±LIMIT·min(u_i, u_j). The flux stays
antisymmetric, so nobody is created or lost, and a resolved positive solution is not touched.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.soundness import require_diffusion
from fem_epi.fem.forms import stiffness
from fem_epi.model.expressions import names_in

LIMIT = 4.0
_ONE = np.ones((1, 1))
_ROUNDING = 1e-12  # a weight this small beside its row is that of a right angle


def limiter_slopes(difference: Floats, least: Floats) -> tuple[Floats, Floats]:
    """(a, b) such that the limited difference is a·difference + b·least; they are also its derivatives.

    It is the difference itself up to LIMIT/2 times `least`, and bends to LIMIT times `least` at 3/2 of
    that. A sharp corner would cost the stepper its order.
    """
    size = np.abs(difference)
    bend = np.minimum(np.maximum(size / (np.maximum(LIMIT * least, size / 2) + 1e-307) - 0.5, 0.0), 1.0)
    return 1 - bend, np.copysign(LIMIT / 2 * bend * (1 + bend), difference)


@dataclass(frozen=True, eq=False)
class Transport:
    """The flux of compartment c along an edge is  scale[c] · weight · mean mobility · difference.

    Attributes:
        indptr, indices: each node's neighbours, as in a CSR matrix.
        weights: (edges, 1) if the compartments' diffusion has one shape in space, else (edges, compartments).
        scale: each compartment's constant factor.
        mobility: each compartment's factor that depends on the state or on time, or None if all are 1.
    """

    indptr: Indices
    indices: Indices
    weights: Floats
    scale: Floats
    mobility: tuple[sympy.Expr, ...] | None

    @cached_property
    def rows(self) -> Indices:
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def conductance(self) -> Floats:
        return self.weights * self.scale

    def renumbered(self, order: Indices) -> "Transport":
        """The same edges, with old node order[i] as node i. Ghosts, which have no row, keep their numbers."""
        place = np.arange(max(len(order), self.indices.max(initial=0) + 1), dtype=np.int32)
        place[order] = np.arange(len(order))
        numbers = np.arange(len(self.indices), dtype=np.int32)
        edges = sparse.csr_array((numbers, place[self.indices], self.indptr), (len(order), len(place)))[order]
        weights = self.weights.take(edges.data, axis=0)
        return replace(self, indptr=edges.indptr, indices=edges.indices, weights=weights)

    def differences(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """The limited u_j - u_i on each edge, and its derivatives by u_i and by u_j."""
        here, there = state.take(self.rows, axis=0), state.take(self.indices, axis=0)
        difference = there - here
        if not self.limited:
            return difference, -_ONE, _ONE
        edges = self._repelling
        by_here, by_there = np.full(difference.shape, -1.0), np.ones(difference.shape)
        plain, least = difference[edges], np.maximum(np.minimum(here[edges], there[edges]), 0)
        by_difference, by_least = limiter_slopes(plain, least)
        difference[edges] = by_difference * plain + by_least * least
        by_here[edges] = by_least * (plain > 0) - by_difference
        by_there[edges] = by_least * (plain < 0) + by_difference
        return difference, by_here, by_there

    @cached_property
    def _repelling(self) -> tuple[Indices, ...]:
        """The edge and the compartment of each negative weight."""
        return np.nonzero(np.broadcast_to(self.weights < 0, (len(self.weights), len(self.scale))))

    @property
    def limited(self) -> bool:
        return bool(len(self._repelling[0]))

    @cached_property
    def summation(self) -> sparse.csr_array:
        """Sums edge values into the nodes they belong to."""
        edges = len(self.indices)
        return sparse.csr_array(
            (np.ones(edges), np.arange(edges), self.indptr), (len(self.indptr) - 1, edges)
        )


def assemble_transport(case: Case) -> Transport:
    count, mesh = len(case.compartments), case.mesh
    if mesh is None:
        return Transport(
            np.zeros(2, np.int32), np.zeros(0, np.int32), np.zeros((0, 1)), np.zeros(count), None
        )
    fixed, mobility = zip(*(_factors(case, expression) for expression in case.diffusion), strict=True)
    if any(values.size > 1 for values in fixed):
        require_diffusion(case, np.column_stack(np.broadcast_arrays(*fixed)), 0.0, on_cells=True)
    scale = np.array([values.max() for values in fixed])
    shapes = [
        np.maximum(values, 0) / top if top > 0 else None for values, top in zip(fixed, scale, strict=True)
    ]
    moving = [shape for shape in shapes if shape is not None] or [np.ones(1)]
    if all(np.allclose(shape, moving[0], rtol=1e-13, atol=0) for shape in moving):
        shapes = [moving[0]]
    matrices = [stiffness(mesh, None if s is None or s.size == 1 else s) for s in shapes]
    return Transport(*_edge_weights(matrices), scale, None if set(mobility) == {1} else mobility)


def _factors(case: Case, coefficient: sympy.Expr) -> tuple[Floats, sympy.Expr]:
    """The part fixed in time, on cells so that it may jump at a border, and the rest."""
    changing = case.parameters.temporal | set(case.compartments)
    factors = sympy.Mul.make_args(coefficient)
    mobility = sympy.Mul(*(factor for factor in factors if names_in(factor) & changing))
    fixed = sympy.Mul(*(factor for factor in factors if not names_in(factor) & changing))
    values = np.atleast_1d(case.parameters.evaluate(fixed, on_cells=True))
    if mobility != 1 and not (values >= 0).all():
        return np.ones(1), coefficient
    return values, mobility


def _edge_weights(matrices: list[sparse.csr_array]) -> tuple[Indices, Indices, Floats]:
    pattern = sparse.csr_array(matrices[0].shape, dtype=bool)
    for matrix in matrices:
        entries, diagonal = matrix.tocoo(), matrix.diagonal()
        smaller = np.minimum(diagonal[entries.row], diagonal[entries.col])
        kept = (entries.row < entries.col) & (np.abs(entries.data) > _ROUNDING * smaller)
        pattern += sparse.csr_array((kept[kept], (entries.row[kept], entries.col[kept])), matrix.shape)
    pattern = (pattern + pattern.T).tocsr().sorted_indices()
    rows, columns = pattern.nonzero()
    if not len(rows):
        return pattern.indptr, pattern.indices, np.zeros((0, len(matrices)))
    upper = np.minimum(rows, columns), np.maximum(rows, columns)  # both directions get the very same number
    return pattern.indptr, pattern.indices, np.column_stack([-matrix[upper] for matrix in matrices])
