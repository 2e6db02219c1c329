"""A linearised operator, in the three parts that need different care."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.mesh import Mesh

EPSILON = float(np.finfo(float).eps)
_UNHARMED = 1e-11  # of the reactions' pace: the rounding that an assembled matrix may carry


@dataclass(frozen=True, eq=False)
class Layout:
    """The site, compartment and measure of each unknown. A coarse grid has no `mesh`."""

    nodes: Indices
    columns: Indices
    mass: Floats
    dimension: int
    mesh: Mesh | None = None

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def weights(self) -> Floats:
        return self.mass / self.mass.mean()

    def __getitem__(self, kept: Indices) -> "Layout":
        return Layout(self.nodes[kept], self.columns[kept], self.mass[kept], self.dimension, self.mesh)

    def having(self, columns: Sequence[int] | Indices) -> Indices:
        """Returns the unknowns of some compartments."""
        return np.flatnonzero(np.isin(self.columns, columns))

    def spread(self, vector: Any, shape: tuple[int, ...]) -> Any:
        """Returns a (sites, compartments) array with `vector` at these unknowns, and 0 elsewhere."""
        result = np.zeros(shape, vector.dtype)
        result[self.nodes, self.columns] = vector
        return result

    def gathered(self, values: Any) -> Any:
        return values[self.nodes, self.columns]


@dataclass(frozen=True, eq=False)
class Operator:
    """The sum of three parts.

    Attributes:
        local: what acts within a node.
        movement: what acts along edges. It is kept apart, since fast diffusion would round `local` away.
        distant: what couplings add, with no matrix.
        pace: a typical rate of the reactions, beside which rounding is judged.
    """

    layout: Layout
    local: sparse.csr_array
    movement: sparse.csr_array
    distant: LinearOperator | None
    pace: float

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The assembled sum of all but the distant part."""
        return self.local + self.movement

    @cached_property
    def is_stiff(self) -> bool:
        """Whether `matrix` has lost digits of the reactions that matter."""
        return bool(EPSILON * np.abs(self.movement.data).max(initial=0) > _UNHARMED * self.pace)

    def __matmul__(self, vector: Any) -> Any:
        if self.is_stiff:
            fluxes, incidence, rest = self._flux_form
            result = self.local @ vector + (incidence @ (fluxes @ vector) + rest @ vector) / self.layout.mass
        else:
            result = self.matrix @ vector
        return result if self.distant is None else result + self.distant @ vector

    def __mul__(self, factor: complex) -> "Operator":
        distant = None if self.distant is None else self.distant * factor
        return replace(self, local=self.local * factor, movement=self.movement * factor, distant=distant)

    def __sub__(self, other: "Operator") -> "Operator":
        distant = self.distant
        if other.distant is not None:
            distant = -other.distant if distant is None else distant - other.distant
        local, movement = self.local - other.local, self.movement - other.movement
        return replace(self, local=local, movement=movement, distant=distant)

    def dense(self) -> Floats:
        """Returns all of it as an array."""
        return self.assembled().matrix.toarray()

    def assembled(self) -> "Operator":
        """Returns the same operator with the couplings among its local entries, where factors reach them."""
        if self.distant is None:
            return self
        entries = np.column_stack([self.distant @ unit for unit in np.eye(self.layout.size)])
        return replace(self, local=self.local + sparse.csr_array(entries), distant=None)

    def diagonal_operator(self, entries: Any = 1.0) -> "Operator":
        """Returns a diagonal operator on the same unknowns; by default the identity."""
        local = sparse.diags_array(entries * np.ones(self.layout.size), format="csr")
        return replace(self, local=local, movement=sparse.csr_array(local.shape), distant=None)

    def restricted(self, kept: Indices) -> "Operator":
        """Returns the operator on the rising indices `kept`, with all other unknowns held at 0."""
        if len(kept) == self.layout.size:
            return self
        distant = self.distant
        if distant is not None:
            choice = aslinearoperator(sparse.eye_array(self.layout.size, format="csr")[kept])
            distant = choice @ distant @ choice.T
        local, movement = (part[kept][:, kept] for part in (self.local, self.movement))
        if distant is not None and not (distant @ np.random.default_rng(0).uniform(1, 2, len(kept))).any():
            distant = None
        return Operator(self.layout[kept], local, movement, distant, self.pace)

    def in_units(self, units: Floats) -> "Operator":
        """Returns the similar operator for unknowns that are measured in `units`."""
        before, after = sparse.diags_array(1 / units), sparse.diags_array(units)
        distant = self.distant
        if distant is not None:
            distant = aslinearoperator(before) @ distant @ aslinearoperator(after)
        local, movement = ((before @ part @ after).tocsr() for part in (self.local, self.movement))
        return replace(self, local=local, movement=movement, distant=distant)

    def adjoint(self) -> "Operator":
        """Returns the adjoint in the inner product of the sites' measures, where diffusion is symmetric."""
        distant = None if self.distant is None else self.distant.T
        transposed = replace(self, local=self.local.T, movement=self.movement.T, distant=distant)
        return transposed.in_units(self.layout.weights)

    def groups(self) -> list[Indices]:
        """Lists the groups of compartments that make it block triangular, each after those it reads."""
        present = np.flatnonzero(np.bincount(self.layout.columns))
        needs = self._needs()[np.ix_(present, present)]
        for _ in range(len(present).bit_length()):
            needs = needs @ needs
        in_order = np.argsort(needs.sum(axis=1), kind="stable")
        groups = dict.fromkeys(tuple(present[needs[index] & needs[:, index]]) for index in in_order)
        return [np.array(group) for group in groups]

    def _needs(self) -> Mask:
        """Tells whether the compartment of a row reads that of a column."""
        columns = self.layout.columns
        needs = np.eye(columns.max(initial=0) + 1, dtype=bool)
        matrix = self.matrix
        pairs = np.repeat(columns * len(needs), np.diff(matrix.indptr)) + columns[matrix.indices]
        needs |= np.bincount(pairs, matrix.data != 0, needs.size).reshape(needs.shape) > 0
        for column, reached in self._reached():
            needs[columns[reached], column] = True
        return needs

    def links(self) -> sparse.csr_array:
        """Marks which unknowns read which. Couplings pass through one more vertex for each compartment."""
        size, columns = self.layout.size, self.layout.columns
        pairs = [part.nonzero() for part in (self.local, self.movement)]
        for column, reached in self._reached():
            members, hub = np.flatnonzero(columns == column), size + column
            pairs += [(reached, np.full(len(reached), hub)), (np.full(len(members), hub), members)]
        places = tuple(map(np.concatenate, zip(*pairs, strict=True)))
        return sparse.csr_array((np.ones(len(places[0])), places), (size + columns.max() + 1,) * 2)

    def _reached(self) -> Iterator[tuple[int, Indices]]:
        """Yields each compartment, with the unknowns that read it through a coupling."""
        if self.distant is not None:
            columns = self.layout.columns
            probe = np.random.default_rng(0).uniform(1, 2, len(columns))
            for column in np.unique(columns):
                yield column, np.flatnonzero(self.distant @ (probe * (columns == column)))

    @cached_property
    def _flux_form(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """Mass times `movement` as incidence · fluxes + rest, where the rest is what leaves the domain.

        Each edge's flux is worked out once, so its rounding moves people but neither makes nor loses any.
        """
        layout, size = self.layout, self.layout.size
        weighted = (sparse.diags_array(layout.mass) @ self.movement).tocsr()
        entries = weighted.tocoo()
        places = layout.spread(np.arange(1, size + 1), (layout.nodes.max() + 1, layout.columns.max() + 1)) - 1
        donors = places[layout.nodes[entries.col], layout.columns[entries.row]]
        crossing = (donors != entries.row) & (donors >= 0)
        takers, donors = entries.row[crossing].astype(np.int64), donors[crossing]
        keys = np.minimum(takers, donors) * size + np.maximum(takers, donors)
        keys, edges = np.unique(keys, return_inverse=True)
        toward_lower = np.sign(donors - takers) * entries.data[crossing]
        fluxes = sparse.csr_array((toward_lower, (edges, entries.col[crossing])), (len(keys), size))
        ends = np.concatenate(np.divmod(keys, size)), np.tile(np.arange(len(keys)), 2)
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(keys)), ends), (size, len(keys)))
        rest = weighted - incidence @ fluxes
        return fluxes, incidence, rest.multiply(abs(rest) > 32 * EPSILON * (abs(incidence) @ abs(fluxes)))


def block_diagonal(blocks: Any) -> sparse.csr_array:
    count = len(blocks)
    matrix = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix


def renumbered(numbers: Indices) -> tuple[Indices, Indices]:
    """Returns the numbers that occur, and the place of each among them: `np.unique` without its sorting."""
    occurs = np.bincount(numbers) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[numbers]


def node_blocks(matrix: sparse.csr_array, layout: Layout) -> tuple[Any, Indices]:
    """Returns each site's entries as a dense block, 0 for an absent unknown; and each unknown's row there."""
    nodes, columns = (renumbered(each)[1] for each in (layout.nodes, layout.columns))
    width, entries = columns.max() + 1, matrix.tocoo()
    own = nodes[entries.row] == nodes[entries.col]
    rows, others = entries.row[own], entries.col[own]
    blocks = np.zeros((nodes.max() + 1, width, width), matrix.dtype)
    blocks[nodes[rows], columns[rows], columns[others]] = entries.data[own]
    return blocks, nodes * width + columns
