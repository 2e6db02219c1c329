"""Continuous polynomials of degree 1 to 3 on any simplices, in a hierarchical basis.

In a cell's barycentric coordinates the basis is a (corners), 4ab (edges), and then ab(a - b)
(edges) and abc (faces). Each space's unknowns therefore begin with those of the one below, and
the first are the values at the nodes. scikit-fem has no cubic tetrahedron, so the matrices
follow from exact integrals of monomials.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np
from scipy import sparse

from fem_epi.analysis.linear.ordering import elimination_ranks
from fem_epi.analysis.spectrum.medium import Medium
from fem_epi.arrays import Floats, Indices, Mask

Polynomial = dict[tuple[int, ...], float]  # the coefficient of each product of barycentric coordinates
_CHUNK_ENTRIES = 2_000_000  # of the cell matrices held at once
_ADDED = ((), (2,), (2, 2, 3))  # by degree, the number of corners of each kind of unknown but the nodes


class Space:
    """`size` unknowns, of which the first are the values at `nodes`, the nodes that are not fixed.

    `unknowns` holds those of each cell. Any that is fixed at 0 has the number `size`.
    """

    def __init__(self, medium: Medium, degree: int) -> None:
        self.medium, self.degree, mesh = medium, degree, medium.mesh
        self.cells = np.sort(mesh.cells, axis=1)  # neighbours then agree on the direction of an edge
        count, columns, held = len(mesh.points), [self.cells], [_on_facets(self.cells, 1, medium.facets)]
        for corners in _ADDED[degree - 1]:
            if corners <= self.cells.shape[1]:
                columns.append(count + _numbered(self.cells, corners, len(mesh.points)))
                held.append(_on_facets(self.cells, corners, medium.facets))
                count = int(columns[-1].max()) + 1
        unknowns, free = np.hstack(columns), np.ones(count, bool)
        free[unknowns[np.hstack(held)]] = False
        self.size, self.nodes = int(free.sum()), np.flatnonzero(free[: len(mesh.points)])
        self.unknowns = np.where(free, np.cumsum(free) - 1, self.size).astype(np.int32)[unknowns]
        self._stiffness, self._mass = _integrals(mesh.dimension, degree)
        self.weights = mesh.cell_measures * (1.0 if medium.density is None else medium.density)

    def elimination_order(self) -> Indices:
        """Orders the unknowns for sparse factors. An edge or a face goes just before its first corner."""
        turns, width = elimination_ranks(self.medium.mesh)[self.cells], self.cells.shape[1]
        columns = [
            3 * turns[:, list(combinations(range(width), corners))].min(axis=2) - corners
            for corners in (1, *_ADDED[self.degree - 1])
            if corners <= width
        ]
        keys = np.zeros(self.size + 1, np.int64)
        keys[self.unknowns] = np.hstack(columns)
        return np.argsort(keys[:-1], kind="stable")

    @cached_property
    def _gradients(self) -> Floats:
        """Each cell's ∫ ρ ∇a·D∇b for its pairs of barycentric coordinates."""
        slopes, tensor = self.medium.slopes, self.medium.tensor
        products = slopes @ slopes.mT if tensor is None else slopes @ tensor @ slopes.mT
        return self.weights[:, None] * products.reshape(len(slopes), -1)

    def _cell_matrices(self, stiffness: float, mass: float) -> Iterator[tuple[Indices, Floats]]:
        width = self.unknowns.shape[1]
        step = _CHUNK_ENTRIES // width**2
        tables = np.vstack([stiffness * self._stiffness, mass * self._mass])
        for start in range(0, len(self.cells), step):
            chunk = slice(start, start + step)
            weights = np.column_stack([self._gradients[chunk], self.weights[chunk]])
            yield self.unknowns[chunk], (weights @ tables).reshape(-1, width, width)

    def matrix(self, stiffness: float, mass: float) -> sparse.csr_array:
        """Assembles the matrix of stiffness·∫ρ∇u·D∇v + mass·∫ρuv."""
        blocks = []
        for unknowns, local in self._cell_matrices(stiffness, mass):
            width = unknowns.shape[1]
            places = np.repeat(unknowns, width, axis=1).ravel(), np.tile(unknowns, width).ravel()
            blocks.append(sparse.csr_array((local.ravel(), places), (self.size + 1,) * 2))
        while len(blocks) > 1:
            blocks = [sum(blocks[i + 1 : i + 2], blocks[i]) for i in range(0, len(blocks), 2)]
        return blocks[0][:-1, :-1]

    def diagonal(self, stiffness: float, mass: float) -> Floats:
        total = np.zeros(self.size + 1)
        for unknowns, local in self._cell_matrices(stiffness, mass):
            np.add.at(total, unknowns, np.einsum("kii->ki", local))
        return total[:-1]

    def apply(self, stiffness: float, mass: float, vectors: Floats) -> Floats:
        """Returns `matrix(stiffness, mass) @ vectors`, without storing the matrix."""
        vectors = np.pad(vectors, ((0, 1), (0, 0)))
        result = np.zeros_like(vectors, order="C")
        for unknowns, local in self._cell_matrices(stiffness, mass):
            touched, rows = np.unique(unknowns, return_inverse=True)
            count = unknowns.size
            gather = sparse.csc_array((np.ones(count), rows.ravel(), np.arange(count + 1)))
            result[touched] += gather @ (local @ vectors[unknowns]).reshape(count, -1)
        return result[:-1]

    def energies(self, vectors: Floats) -> Floats:
        """Returns ∫ρ∇u·D∇u of each column. Taking each cell's constant off first avoids cancellation."""
        total, corners = np.zeros(vectors.shape[1]), self.cells.shape[1]
        vectors = np.pad(vectors, ((0, 1), (0, 0)))
        for unknowns, local in self._cell_matrices(1, 0):
            for start in range(0, len(total), 16):
                values = vectors[unknowns, start : start + 16]
                values[:, :corners] -= values[:, :1].copy()
                by_cell = np.einsum("kij,kij->jk", values, local @ values)
                total[start : start + 16] += np.ascontiguousarray(by_cell).sum(axis=1)  # summed pairwise
        return total


def _on_facets(cells: Indices, corners: int, facets: Indices | None) -> Mask:
    """Whether each node (1 corner), edge (2) or face (3) of each cell is part of one of the facets."""
    parts = cells[:, list(combinations(range(cells.shape[1]), corners))]
    if facets is None:
        return np.zeros(parts.shape[:2], bool)
    held = {part for facet in facets.tolist() for part in combinations(sorted(facet), corners)}
    found = np.asarray(np.isin(parts, facets).all(axis=2))
    found[found] = [tuple(part) in held for part in parts[found].tolist()]
    return found


def _numbered(cells: Indices, corners: int, nodes: int) -> Indices:
    """Numbers each edge (2 corners) or face (3) of each cell, alike between neighbours."""
    parts = cells[:, list(combinations(range(cells.shape[1]), corners))].astype(np.int64)
    numbers = parts[..., 0]
    for corner in range(1, corners):
        numbers = np.unique(numbers * nodes + parts[..., corner], return_inverse=True)[1]
    return numbers.reshape(len(cells), -1)


def _basis(dimension: int, degree: int) -> list[Polynomial]:
    corners = range(dimension + 1)
    basis: list[Polynomial] = [{(a,): 1.0} for a in corners]
    if degree >= 2:
        basis += [{edge: 4.0} for edge in combinations(corners, 2)]
    if degree >= 3:
        basis += [{(a, a, b): 10.0, (a, b, b): -10.0} for a, b in combinations(corners, 2)]
        basis += [{face: 27.0} for face in combinations(corners, 3)]
    return basis


def _derivative(polynomial: Polynomial, by: int) -> Polynomial:
    return {
        term[: term.index(by)] + term[term.index(by) + 1 :]: factor * term.count(by)
        for term, factor in polynomial.items()
        if by in term
    }


def _mean(first: Polynomial, second: Polynomial, dimension: int) -> float:
    """Returns the mean of a product over a simplex."""
    total = 0.0
    for (one, a), (other, b) in product(first.items(), second.items()):
        term = one + other
        powers = math.prod(math.factorial(term.count(corner)) for corner in set(term))
        total += a * b * powers * math.factorial(dimension) / math.factorial(dimension + len(term))
    return total


@cache
def _integrals(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Returns the factors of each ∫ ∇a·∇b in a cell's stiffness matrix, and of its measure in the mass."""
    basis = _basis(dimension, degree)
    slopes = [[_derivative(function, corner) for function in basis] for corner in range(dimension + 1)]
    stiffness = [[_mean(u, v, dimension) for u, v in product(a, b)] for a, b in product(slopes, slopes)]
    return np.array(stiffness), np.array([_mean(u, v, dimension) for u, v in product(basis, basis)])
