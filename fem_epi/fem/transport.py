"""Diffusion as fluxes along the edges of the mesh, in a form that keeps densities from going negative.

A stiffness matrix has zero row sums, so -(K u)_i = Σ_j w_ij (u_j - u_i) with w_ij = -K_ij.
Where w_ij is negative (opposite obtuse angles) the edge pulls people out of an empty node.
On those edges alone the difference is held within ±LIMIT·min(u_i, u_j). The flux stays
antisymmetric, so nobody is created or lost, and a resolved positive solution is not touched.

Diffusion relative to a density ρ is the same flux of u/ρ, with each weight times the harmonic mean of ρ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.terms import edge

LIMIT = edge.LIMIT
UNLIMITED = 1e200  # what a fixed node's density counts as in the limiter
_ONE = np.ones((1, 1))
# Of the largest density: less would overflow the preconditioner's single precision.
_THINNEST = 1e-24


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
        entries: for each other term that acts along edges, the (rows, edges) numbers that its flux reads.
        density: what each compartment is divided by before differences are taken, on nodes and ghosts.
        reserve: UNLIMITED where an unknown is fixed and else 0, on nodes and ghosts.
    """

    indptr: Indices
    indices: Indices
    weights: Floats
    scale: Floats
    mobility: tuple[sympy.Expr, ...] | None
    entries: tuple[Floats, ...] = ()
    density: Floats | None = None
    reserve: Floats | None = None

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
        return self.picked(edges.data, edges.indptr, edges.indices)

    def picked(self, edges: Indices, indptr: Indices, indices: Indices) -> "Transport":
        weights, entries = (
            self.weights.take(edges, axis=0),
            tuple(e.take(edges, axis=1) for e in self.entries),
        )
        return replace(self, indptr=indptr, indices=indices, weights=weights, entries=entries)

    def relative_to(self, density: Floats) -> "Transport":
        """`density` is at most 1, and has one column or one for each compartment."""
        empty, density = density <= 0, np.maximum(density, _THINNEST)
        here, there = density[self.rows], density[self.indices]
        mean = np.where(empty[self.rows] | empty[self.indices], 0.0, 2 * (here * there) / (here + there))
        divisor = np.broadcast_to(np.where(empty, 1.0, density), (len(density), len(self.scale)))
        return replace(self, weights=self.weights * mean, density=np.ascontiguousarray(divisor))

    def holding(self, fixed: Mask) -> "Transport":
        return replace(self, reserve=UNLIMITED * fixed)

    def potential(self, state: Floats) -> Floats:
        return state if self.density is None else state / self.density.reshape(state.shape)

    def differences(self, potential: Floats) -> tuple[Floats, Floats, Floats]:
        """The limited p_j - p_i on each edge, and its derivatives by p_i and by p_j."""
        here, there = potential.take(self.rows, axis=0), potential.take(self.indices, axis=0)
        difference = there - here
        if not self.limited:
            return difference, -_ONE, _ONE
        edges, columns = limited = self._repelling
        by_here, by_there = np.full(difference.shape, -1.0), np.ones(difference.shape)
        plain, own, other = difference[limited], here[limited], there[limited]
        if self.reserve is not None:
            own += self.reserve[self.rows[edges], columns]
            other += self.reserve[self.indices[edges], columns]
        least = np.maximum(np.minimum(own, other), 0)
        by_difference, by_least = limiter_slopes(plain, least)
        difference[limited] = by_difference * plain + by_least * least
        by_here[limited] = by_least * (own < other) - by_difference
        by_there[limited] = by_least * (other < own) + by_difference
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
