"""The semi-discrete system du/dt = F(t, u), with its exact sparse Jacobian."""

from functools import cached_property

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.fem.communicator import Communicator
from fem_epi.fem.transport import assemble_transport
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import inflow_and_outflow


class System:
    """States are (nodes, compartments) arrays; flattened, a node's compartments are adjacent.

    With `renumber`, nodes are sorted by connected piece and then so that neighbours lie close in
    memory: node i here is node order[i] of the mesh. A well-mixed model is one node of mass 1.
    """

    comm = Communicator()

    def __init__(self, case: Case, renumber: bool = False) -> None:
        self.case = case
        self.transport = assemble_transport(case)
        self.mass = np.ones(1) if case.mesh is None else case.mesh.node_measures
        self.pieces = np.zeros(1, np.int32) if case.mesh is None else case.mesh.pieces
        self.piece_count = int(self.pieces.max()) + 1
        self.order: Indices | slice = slice(None)
        if renumber and case.mesh is not None:
            System.renumber(self, self._compact_order())
        self.shape = case.initial.shape
        self.names = names_in(*case.sources, *self.exchanges, *(self.transport.mobility or ())) - set(
            case.compartments
        )
        self._values: dict[str, Value] = {}

    def renumber(self, order: Indices) -> None:
        """Makes node order[i] node i. Only before the system is used."""
        self.order = order if isinstance(self.order, slice) else self.order[order]
        self.transport = self.transport.renumbered(order)
        self.mass, self.pieces = self.mass[order], self.pieces[order]

    def _compact_order(self) -> Indices:
        edges, nodes = self.transport, len(self.mass)
        graph = sparse.csr_array(
            (np.ones(len(edges.indices), bool), edges.indices, edges.indptr), (nodes, nodes)
        )
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        return order[np.argsort(self.pieces[order], kind="stable")]

    def in_mesh_order(self, state: Floats) -> Floats:
        result = np.empty_like(state)
        result[self.order] = state
        return result

    def mesh_node(self, node: int) -> int:
        return node if isinstance(self.order, slice) else int(self.order[node])

    @cached_property
    def exchanges(self) -> tuple[sympy.Expr, ...]:
        """The densities of inflow, outflow and net flux through the boundary."""
        return (*inflow_and_outflow(self.case.model), sympy.Add(*self.case.influx))

    @cached_property
    def source_derivatives(self) -> list[sympy.Expr]:
        return derivatives(self.case.sources, self.case.model.symbols)

    @cached_property
    def mobility_derivatives(self) -> list[sympy.Expr]:
        return derivatives(self.transport.mobility or (), self.case.model.symbols)

    @cached_property
    def _programs(self) -> dict[str, Program]:
        return {
            "sources": Program(self.case.sources),
            "source_derivatives": Program(self.source_derivatives),
            "mobility": Program(self.transport.mobility or ()),
            "mobility_derivatives": Program(self.mobility_derivatives),
            "sources_and_exchanges": Program([*self.case.sources, *self.exchanges]),
        }

    def coefficients(self, t: float) -> dict[str, Value]:
        """Every value that the system uses but the compartments', in this system's node order."""
        parameters = self.case.parameters
        if not self._values or self._values["t"] != t:
            stale = self.names & parameters.temporal if self._values else self.names
            for name, value in parameters.at(t, stale).items():
                if name in stale or name == "t":
                    self._values[name] = value[self.order] if isinstance(value, np.ndarray) else value
        return self._values

    def nodal(self, what: str, t: float, state: Floats, nodes: Indices | slice = slice(None)) -> Floats:
        """One of the programs above at `nodes`, with a column for each of its expressions."""
        values = {n: v[nodes] if isinstance(v, np.ndarray) else v for n, v in self.coefficients(t).items()}
        chosen = state[nodes]
        values.update(zip(self.case.compartments, chosen.T, strict=True))
        return self._programs[what].stacked(values, (len(chosen),))

    def blocks(self, what: str, t: float, state: Floats, nodes: Indices | slice = slice(None)) -> Floats:
        """A square matrix of derivatives for each node. An infinite slope, as of sqrt at 0, counts as 0."""
        entries = self.nodal(what, t, state, nodes)
        entries[~np.isfinite(entries)] = 0.0
        return entries.reshape(-1, self.shape[1], self.shape[1])

    def rate(self, t: float, state: Floats) -> Floats:
        """F(t, u)."""
        return self.nodal("sources", t, state) + self.diffusion(t, state)

    def diffusion(self, t: float, state: Floats) -> Floats | float:
        """Its part of F(t, u)."""
        if self.case.mesh is None:
            return 0.0
        edges = self.transport
        flux = self._conductance(t, state) * edges.differences(self.comm.with_ghosts(state))[0]
        return edges.summation @ flux / self.mass[:, None]

    def _conductance(self, t: float, state: Floats) -> Floats:
        edges = self.transport
        if edges.mobility is None:
            return edges.conductance
        mobility = self.comm.with_ghosts(self.nodal("mobility", t, state))
        return edges.conductance * (mobility[edges.rows] + mobility[edges.indices]) / 2

    def jacobian(self, t: float, state: Floats) -> sparse.csr_array:
        """∂F/∂u for the flattened state."""
        size = state.size
        return sparse.csr_array((self.jacobian_entries(t, state), self.jacobian_pattern), (size, size))

    @cached_property
    def _coupled(self) -> tuple[Indices, Indices]:
        """The pairs of compartments that an edge couples."""
        count = self.shape[1]
        slopes = [slope != 0 for slope in self.mobility_derivatives] or [False] * count**2
        rows, columns = np.nonzero(np.eye(count, dtype=bool) | np.reshape(slopes, (count, count)))
        return rows, columns

    @cached_property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """The row and column of each of `jacobian_entries`; no pair occurs twice."""
        nodes, count = self.shape
        own = np.arange(nodes * count).reshape(nodes, count)
        rows = [np.repeat(own, count), own[self.transport.rows][:, self._coupled[0]].ravel()]
        columns = [np.tile(own, count).ravel(), own[self.transport.indices][:, self._coupled[1]].ravel()]
        return np.concatenate(rows), np.concatenate(columns)

    def jacobian_entries(self, t: float, state: Floats) -> Floats:
        blocks, edges = self.blocks("source_derivatives", t, state), self.transport
        if not len(edges.indices):
            return blocks.ravel()
        rows, columns = self._coupled
        difference, *slopes = edges.differences(state)
        conductance = self._conductance(t, state)
        by_here, by_there = ((conductance * slope)[:, rows] * (rows == columns) for slope in slopes)
        if edges.mobility is not None:
            half_flux = (edges.conductance * difference)[:, rows] / 2
            slope = self.blocks("mobility_derivatives", t, state)[:, rows, columns]
            by_here += half_flux * slope[edges.rows]
            by_there += half_flux * slope[edges.indices]
        blocks[:, rows, columns] += edges.summation @ by_here / self.mass[:, None]
        return np.concatenate([blocks.ravel(), (by_there / self.mass[edges.rows, None]).ravel()])
