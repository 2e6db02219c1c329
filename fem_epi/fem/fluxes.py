"""The terms that are written as a flux along edges: their rates and their exact derivatives.

Everything here is multiplied by the mass.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.case.terms.edge import Edge, Flux, Slope
from fem_epi.case.terms.term import Term
from fem_epi.fem.adjoint import partials
from fem_epi.fem.discretised import Discretised
from fem_epi.fem.transport import Transport
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import derivative
from fem_epi.model.program import Program


class Stencil(NamedTuple):
    """A matrix on the edges of a system. Its columns include the ghosts."""

    diagonal: Floats
    off: sparse.csr_array

    def __call__(self, values: Floats) -> Floats:
        return self.diagonal * values[: len(self.diagonal)] + self.off @ values

    def matrix(self) -> sparse.csr_array:
        return self.off + sparse.diags_array(self.diagonal, shape=self.off.shape)


class Derivative(NamedTuple):
    """`outer` acts on the compartment `column`, or on its gradient by `inner`, and changes `row`."""

    row: int
    column: int
    outer: Stencil
    inner: Stencil | None = None


def on_edges(program: Program, edges: Transport, nodal: Floats, entries: Floats) -> Floats:
    """(outputs, edges). `compiled.edge_programs` does the same in one pass."""
    values = {}
    for name in program.inputs:
        kind, _, row = name.partition(".")
        ends = edges.rows if kind == "here" else edges.indices
        values[name] = entries[int(row)] if kind == "weights" else nodal[int(row)].take(ends)
    return program.stacked(values, edges.indices.shape).T


class EdgeFlux:
    """One term. Its methods take the system, and the term's own `entries` of that system's edges."""

    def __init__(self, term: Term, flux: Flux, edge: Edge) -> None:
        self.term, self.entries, self.row = term, edge.entries, edge.compartments.index(term.compartment)
        self._flux, self._nodal = flux, edge.nodal
        self._slopes = {k: value.column for k, value in enumerate(edge.nodal) if isinstance(value, Slope)}
        self._formulas = {k: value for k, value in enumerate(edge.nodal) if not isinstance(value, Slope)}
        self._chain = {
            (k, column): derivative(formula, sympy.Symbol(name))
            for k, formula in self._formulas.items()
            for column, name in enumerate(edge.compartments)
            if name in names_in(formula)
        }
        self.names = names_in(*self._formulas.values())

    def rate(self, system: Discretised, entries: Floats, t: float, state: Floats) -> Floats:
        nodal, edges = self._values(system, entries, t, state), system.transport
        return edges.summation @ system.on_edges(_program(self._flux), edges, nodal, entries)[0]

    def derivatives(
        self, system: Discretised, entries: Floats, t: float, state: Floats, monotone: bool
    ) -> list[Derivative]:
        """With `monotone`, only those of that part, which reach no further than the neighbours."""
        edges, nodal = system.transport, self._values(system, entries, t, state)
        varying = (*dict.fromkeys(k for k, _ in self._chain), *(() if monotone else self._slopes))
        program = _derivatives(Flux(self._flux.monotone) if monotone else self._flux, varying)
        found = system.on_edges(program, edges, nodal, entries)
        by_here = {k: edges.summation @ found[2 * index] for index, k in enumerate(varying)}
        by_there = dict(zip(varying, found[1::2], strict=True))

        def stencil(diagonal: Floats, off: Floats) -> Stencil:
            shape = len(diagonal), nodal.shape[1]
            return Stencil(diagonal, sparse.csr_array((off, edges.indices, edges.indptr), shape))

        inner = system.evaluate(tuple(self._chain.values()), t, state)
        inner[~np.isfinite(inner)] = 0.0
        diagonals: dict[int, Any] = defaultdict(float)
        offs: dict[int, Any] = defaultdict(float)
        for (k, column), slope in zip(self._chain, system.comm.with_ghosts(inner).T, strict=True):
            diagonals[column] += by_here[k] * slope[: len(state)]
            offs[column] += by_there[k] * slope[edges.indices]
        result = [Derivative(self.row, column, stencil(diagonals[column], offs[column])) for column in offs]
        for k in () if monotone else self._slopes:
            weights = entries[self._slopes[k]] / system.mass[edges.rows]
            gradient = stencil(-(edges.summation @ weights), weights)
            result.append(Derivative(self.row, self.row, stencil(by_here[k], by_there[k]), gradient))
        return result

    def _values(self, system: Discretised, entries: Floats, t: float, state: Floats) -> Floats:
        """(values, nodes and ghosts), in the order of `Edge.nodal`."""
        edges, values = system.transport, np.empty((len(state), len(self._nodal)))
        values[:, list(self._formulas)] = system.evaluate(tuple(self._formulas.values()), t, state)
        if self._slopes:
            density = system.comm.with_ghosts(np.ascontiguousarray(state[:, self.row]))
            differences = density.take(edges.indices) - density.take(edges.rows)
            for k, column in self._slopes.items():
                values[:, k] = edges.summation @ (entries[column] * differences) / system.mass
        return np.ascontiguousarray(system.comm.with_ghosts(values).T)


@lru_cache(maxsize=64)
def _program(flux: Flux) -> Program:
    return Program([flux.monotone + flux.correction])


@lru_cache(maxsize=64)
def _derivatives(flux: Flux, varying: tuple[int, ...]) -> Program:
    ends = [sympy.Symbol(f"{end}.{k}") for k in varying for end in ("here", "there")]
    return Program(partials(flux.monotone + flux.correction, ends))
