"""A calculation on rows of lanes, as a graph in which nothing is computed twice."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse

from fem_epi.model.program import Program
from fem_epi.stepping.batch.machine import FULL, MAX, MUL, POINTWISE, SPARSE

GIVEN = -1  # the operation of a node whose value is written from outside
_MOST_FACTORS = 16
_FULL_SHARE = 0.25  # of its entries; from this on a matrix is quicker stored whole


class Unsupported(Exception):
    """The case has something that only the implicit stepper can do."""


class Node(NamedTuple):
    """`rows` is 1 for a value that is the same everywhere. It is `moving` if it reads the state or time."""

    operation: int
    arguments: tuple[int, ...]
    rows: int
    moving: bool
    matrix: int = 0  # its first row among those of all matrices


class Graph:
    """Nodes are numbered, each after its arguments.

    Attributes:
        addresses: the first row in the memory of each node that has a lasting place.
        size: the rows of memory that are taken.
    """

    def __init__(self, reserved: int) -> None:
        self.nodes: list[Node] = []
        self.addresses: dict[int, int] = {}
        self.constants: dict[float, int] = {}
        self.matrices: list[sparse.csr_array] = []
        self.size, self._numbers = reserved, dict[Node, int]()
        self._matrix_rows, self._next_row = dict[tuple[bytes, ...], int](), 0

    def reserve(self, rows: int) -> int:
        """Takes so many rows of memory, and returns the first."""
        self.size += rows
        return self.size - rows

    def given(self, rows: int, moving: bool = False, address: int | None = None) -> int:
        """A new node whose value is written from outside."""
        self.nodes.append(Node(GIVEN, (), rows, moving))
        self.addresses[len(self.nodes) - 1] = self.reserve(rows) if address is None else address
        return len(self.nodes) - 1

    def constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = self.given(1)
        return self.constants[value]

    def apply(self, operation: int, *arguments: int) -> int:
        """The node of a pointwise operation."""
        return self._node(operation, arguments, max(self.nodes[each].rows for each in arguments))

    def along(self, operation: int, matrix: sparse.csr_array, *arguments: int) -> int:
        """The node of an operation with a matrix."""
        key = matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()
        if key not in self._matrix_rows:  # groups and compartments share theirs, and so the cache
            self._matrix_rows[key], self._next_row = self._next_row, self._next_row + matrix.shape[0]
            self.matrices.append(matrix)
        return self._node(operation, arguments, matrix.shape[0], self._matrix_rows[key])

    def times(self, matrix: sparse.csr_array, node: int) -> int:
        """The node of a matrix times a vector."""
        matrix = sparse.csr_array(matrix)
        rows, columns = matrix.shape
        if matrix.nnz < _FULL_SHARE * rows * columns:
            return self.along(SPARSE, matrix, node)
        whole = matrix.toarray().ravel(), np.tile(np.arange(columns), rows), columns * np.arange(rows + 1)
        return self.along(FULL, sparse.csr_array(whole, matrix.shape), node)

    def product(self, factors: Sequence[int]) -> int:
        """Multiplies what stays apart from what moves, so that both ends of a flow share the latter."""
        ordered = sorted(factors, key=lambda each: (self.nodes[each].rows, each))
        kinds = ([each for each in ordered if self.nodes[each].moving == moving] for moving in (False, True))
        return reduce(self._multiply, [reduce(self._multiply, kind) for kind in kinds if kind])

    def expressions(
        self, expressions: Iterable[sympy.Expr], named: Callable[[str], int], guarded: bool = True
    ) -> list[int]:
        """The node of each expression. `named` gives those of the names, and `guarded` is as in `Program`."""
        program = Program(expressions, guarded)
        factors: dict[int, tuple[int, ...]] = {slot: (named(name),) for name, slot in program.inputs.items()}
        factors |= {slot: (self.constant(value),) for slot, value in program.constants.items()}
        for slot, operation, slots in program.steps:
            if operation == "mul" and sum(len(factors[each]) for each in slots) <= _MOST_FACTORS:
                factors[slot] = factors[slots[0]] + factors[slots[1]]
            else:
                factors[slot] = (self._step(operation, [self.product(factors[each]) for each in slots]),)
        return [self.product(factors[slot]) for slot in program.outputs]

    def _step(self, operation: str, arguments: list[int]) -> int:
        if operation == "abs":
            return self.apply(MAX, self._multiply(self.constant(-1.0), *arguments), *arguments)
        if operation not in POINTWISE:
            raise Unsupported(operation)
        return self.apply(POINTWISE.index(operation), *arguments)

    def _multiply(self, first: int, second: int) -> int:
        return self.apply(MUL, first, second)

    def _node(self, operation: int, arguments: tuple[int, ...], rows: int, matrix: int = 0) -> int:
        node = Node(operation, arguments, rows, any(self.nodes[each].moving for each in arguments), matrix)
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]
