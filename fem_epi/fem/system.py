"""The semi-discrete system du/dt = F(t, u), with its exact Jacobian. All solvers and analyses ask it.

With lumped masses m,  m_i·F_i  =  m_i·sources(u_i, z_i)  +  Σ_j diffusion_ij  +  Σ_j fluxes_ij,
or 0 where u_i is fixed.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.case import Case
from fem_epi.case.soundness import ill_posed
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.term import Term
from fem_epi.fem import jacobian
from fem_epi.fem.assembly import assemble_transport, changing_names, edge_fluxes, steady_diffusion
from fem_epi.fem.communicator import Communicator
from fem_epi.fem.fluxes import Derivative, on_edges
from fem_epi.fem.transport import Transport
from fem_epi.model.differentiation import jacobian_program
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import inflow_and_outflow

if TYPE_CHECKING:
    from fem_epi.fem.couplings import Couplings

Product = Callable[[Floats], Floats]  # a matrix that is never stored, acting on states
INFLOW, OUTFLOW, BOUNDARY = range(3)  # the places in `System.exchanges`


class System:
    """States are (nodes, compartments) arrays; flattened, a node's compartments are adjacent.

    Its nodes are the case's sites. With `renumber`, they are sorted by connected piece and then so that
    neighbours lie close in memory: node i here is site order[i]. A well-mixed model is one node of mass 1.
    """

    comm = Communicator()

    def __init__(self, case: Case, renumber: bool = False) -> None:
        self.case = case
        self.fluxes = edge_fluxes(case)
        self.on_edges: Callable[..., Floats] = on_edges  # which a compiled solver replaces
        self._edges = assemble_transport(case, self.fluxes)
        self.mass = np.ones(1) if case.mesh is None else case.mesh.sites.measures
        self.pieces = np.zeros(1, np.int32) if case.mesh is None else case.mesh.sites.pieces
        self.piece_count = int(self.pieces.max()) + 1
        self.order: Indices | slice = slice(None)
        if renumber and case.mesh is not None:
            System.renumber(self, self._compact_order())
        self.shape = case.start.shape
        read = (*case.expressions, *self.exchanges, *case.counts.values(), *(case.model.new_infections or ()))
        read += tuple(flow.rate for flow in case.model.flows)
        self.names = names_in(*read).union(*(flux.names for flux in self.fluxes)) - set(case.compartments)
        self._programs: dict[str, Program] = {}
        self._other_programs: dict[tuple[sympy.Expr, ...], Program] = {}
        self._values: dict[str, Value] = {}

    def renumber(self, order: Indices) -> None:
        """Makes node order[i] node i. Only before the system is used."""
        self.order = order if isinstance(self.order, slice) else self.order[order]
        self._edges = self._edges.renumbered(order)
        self.mass, self.pieces = self.mass[order], self.pieces[order]
        self._forget()

    def _forget(self) -> None:
        self._values = {}
        for name in ("transport", "fixed", "couplings"):
            vars(self).pop(name, None)

    def revalued(self, case: Case) -> "System":
        """For a case that differs only in its parameters' values and its start. Nodes keep their order."""
        other, before, now = copy(self), self.case.parameters, case.parameters
        other.case = case
        other._forget()
        read = now.needed_by(names_in(*(part for term in case.terms for part in term.expressions)))
        if any(now.quantities[name] is not before.quantities.get(name) for name in read):
            other.fluxes = edge_fluxes(case)
            edges = assemble_transport(case, other.fluxes)
            other._edges = edges if isinstance(self.order, slice) else edges.renumbered(self.order)
            other._programs = {what: each for what, each in self._programs.items() if "mobility" not in what}
            vars(other).pop("mobility_derivatives", None)
        else:
            other.transport = self.transport
        return other

    @cached_property
    def transport(self) -> Transport:
        """Under MPI, only a ghost's owner knows its values, so these come after the assembly."""
        edges, densities = self._edges, [term.density for term in steady_diffusion(self.case)]
        if self.fixed is not None:
            edges = edges.holding(self.comm.with_ghosts(1.0 * self.fixed) > 0)
        moving = {density for density, scale in zip(densities, edges.scale, strict=True) if scale > 0}
        if moving <= {None}:
            return edges
        columns = [
            sympy.S.One if each is None else each for each in (moving if len(moving) == 1 else densities)
        ]
        values = self.comm.with_ghosts(self.evaluate(columns, 0.0, np.zeros(self.shape)))
        # A power of two, so that a compartment equal to its density stays so to the last digit.
        return edges.relative_to(values / 2.0 ** np.frexp(self.comm.largest(values.max(axis=0)))[1])

    @cached_property
    def changing_terms(self) -> list[Term]:
        changing = changing_names(self.case)
        return [term for term in self.case.terms if names_in(*term.expressions) & changing]

    @cached_property
    def ill_posed_at_start(self) -> bool:
        return bool(self.comm.largest(ill_posed(self.case) is not None))

    def _compact_order(self) -> Indices:
        edges, nodes = self._edges, len(self.mass)
        graph = sparse.csr_array(
            (np.ones(len(edges.indices), bool), edges.indices, edges.indptr), (nodes, nodes)
        )
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        return order[np.argsort(self.pieces[order], kind="stable")]

    def in_mesh_order(self, state: Floats) -> Floats:
        return state.copy() if isinstance(self.order, slice) else state.take(self._places, axis=0)

    @cached_property
    def _places(self) -> Indices:
        return np.argsort(np.asarray(self.order))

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
        return derivatives(self._edges.mobility or (), self.case.model.symbols)

    def _program(self, what: str) -> Program:
        """Each is built when first needed, since a wide model's derivatives take long."""
        if what not in self._programs:
            case = self.case
            if what == "source_derivatives":
                program = jacobian_program(self._program("sources"), case.compartments)
            elif what == "by_coupling":
                program = jacobian_program(self._program("sources"), [each.name for each in case.couplings])
            elif what.startswith("mobility"):
                program = Program(
                    self._edges.mobility or () if what == "mobility" else self.mobility_derivatives
                )
            else:
                program = Program((*case.sources, *(() if what == "sources" else self.exchanges)))
            self._programs[what] = program
        return self._programs[what]

    def coefficients(self, t: float) -> dict[str, Value]:
        """Every value that the system uses but the compartments', in this system's node order."""
        parameters = self.case.parameters
        if not self._values or self._values["t"] != t:
            stale = self.names & parameters.temporal if self._values else self.names
            for name, value in parameters.at(t, stale).items():
                if name in stale or name == "t":
                    self._values[name] = value[self.order] if isinstance(value, np.ndarray) else value
            for coupling in self.case.couplings:
                self._values.setdefault(coupling.name, np.zeros(len(self.mass)))
        return self._values

    def nodal(self, what: str, t: float, state: Floats, nodes: Indices | slice = slice(None)) -> Floats:
        """Returns `what` at `nodes`, with a column for each of its expressions.

        That is sources, sources_and_exchanges, mobility, source_derivatives or mobility_derivatives.
        """
        return self.run(self._program(what), t, state, nodes)

    def evaluate(self, expressions: Sequence[sympy.Expr], t: float, state: Floats) -> Floats:
        """(nodes, expressions), for any expressions in `names` and the compartments."""
        if (key := tuple(expressions)) not in self._other_programs:
            self._other_programs[key] = Program(key)
        return self.run(self._other_programs[key], t, state)

    def run(
        self,
        program: Program,
        t: float,
        state: Floats,
        nodes: Indices | slice = slice(None),
        extra: Mapping[str, Value] | None = None,
    ) -> Floats:
        """Returns a program's outputs at `nodes`. `extra` holds any inputs that are not the case's."""
        known = {**self.coefficients(t), **extra} if extra else self.coefficients(t)
        chosen = state[nodes] if isinstance(nodes, slice) else state.take(nodes, axis=0)
        values: dict[str, Value] = dict(zip(self.case.compartments, chosen.T, strict=True))
        for name in program.inputs.keys() - values.keys():
            values[name] = value[nodes] if isinstance(value := known[name], np.ndarray) else value
        return program.stacked(values, (len(chosen),))

    def blocks(self, what: str, t: float, state: Floats, nodes: Indices | slice = slice(None)) -> Floats:
        """A square matrix of derivatives for each node. An infinite slope, as of sqrt at 0, counts as 0."""
        entries = self.nodal(what, t, state, nodes)
        entries[~np.isfinite(entries)] = 0.0
        return entries.reshape(-1, self.shape[1], self.shape[1])

    @cached_property
    def _held(self) -> list[Fixed]:
        return [term for term in self.case.terms if isinstance(term, Fixed)]

    def _by_compartment(self, part: Callable[[Fixed], sympy.Expr], t: float) -> Floats:
        sums = [
            sympy.Add(*(part(term) for term in self._held if term.compartment == name))
            for name in self.case.compartments
        ]
        return self.evaluate(sums, t, np.empty(self.shape))

    @cached_property
    def fixed(self) -> Mask | None:
        """The unknowns that a boundary holds at a given value; None if the case has none."""
        return self._by_compartment(lambda term: term.nodes, 0.0) > 0 if self._held else None

    def imposed(self, t: float, state: Floats) -> Floats:
        """With the fixed unknowns at their values. It is `state` itself if there are none."""
        if self.fixed is None:
            return state
        return np.where(self.fixed, np.maximum(self._by_compartment(lambda term: term.held, t), 0), state)

    def impose(self, t: float, state: Floats) -> float:
        """`imposed` in place. Returns the people whom that adds."""
        if self.fixed is None:
            return 0.0
        held = self.imposed(t, state)
        added, state[:] = (self.mass @ (held - state)).sum(), held
        return float(self.comm.total(added))

    def rate(self, t: float, state: Floats) -> Floats:
        """F(t, u)."""
        self.couple(t, state)
        rate = self.nodal("sources", t, state) + self.diffusion(t, state)
        if self.fluxes:
            rate += self.flux_rates(t, state)[0] / self.mass[:, None]
        return rate if self.fixed is None else np.where(self.fixed, 0.0, rate)

    def diffusion(self, t: float, state: Floats) -> Floats | float:
        """Its part of F(t, u)."""
        if self.case.mesh is None:
            return 0.0
        edges = self.transport
        differences = edges.differences(edges.potential(self.comm.with_ghosts(state)))[0]
        return edges.summation @ (self.conductance(t, state) * differences) / self.mass[:, None]

    def conductance(self, t: float, state: Floats) -> Floats:
        edges = self.transport
        if edges.mobility is None:
            return edges.conductance
        mobility = self.comm.with_ghosts(self.nodal("mobility", t, state))
        return edges.conductance * (mobility[edges.rows] + mobility[edges.indices]) / 2

    def flux_rates(self, t: float, state: Floats) -> tuple[Floats, Floats]:
        """The other edge terms' part of m·F(t, u), and what they add to the integrals of `exchanges`."""
        rates, exchanged = np.zeros(self.shape), np.zeros(3)
        for flux, entries in zip(self.fluxes, self.transport.entries, strict=True):
            rates[:, flux.row] += (rate := flux.rate(self, entries, t, state))
            if flux.term.balance:
                exchanged[OUTFLOW] -= self.comm.total(rate.sum())
        return rates, exchanged

    def flux_derivatives(self, t: float, state: Floats, monotone: bool = False) -> list[Derivative]:
        pairs = zip(self.fluxes, self.transport.entries, strict=True)
        return [
            each for flux, entries in pairs for each in flux.derivatives(self, entries, t, state, monotone)
        ]

    @cached_property
    def couplings(self) -> "Couplings | None":
        if not self.case.couplings:
            return None
        from fem_epi.fem.couplings import Couplings, Layout

        return Couplings(self.case, Layout(self.mass, self.order, self.comm))

    def couple(self, t: float, state: Floats) -> None:
        """Sets the couplings among the `coefficients`, where they stay until the next call."""
        if self.couplings is not None:
            self.coefficients(t).update(self.couplings.values(t, state))

    def coupling_slopes(self, t: float, state: Floats) -> dict[str, Floats]:
        """The sources' derivatives by each coupling, after `couple`."""
        found = np.nan_to_num(self.nodal("by_coupling", t, state), posinf=0, neginf=0)
        found = found.reshape(*self.shape, -1) * (1 if self.fixed is None else ~self.fixed[..., None])
        return {coupling.name: found[..., k] for k, coupling in enumerate(self.case.couplings)}

    def coupling_product(self, t: float, state: Floats) -> Product | None:
        """The part of ∂F/∂u that passes through the couplings, after `couple`; None if there is none."""
        if self.couplings is None or (changes := self.couplings.linearised(t, state)) is None:
            return None
        slopes = self.coupling_slopes(t, state)

        def product(vector: Floats) -> Floats:
            first, *others = (slopes[name] * change[:, None] for name, change in changes(vector).items())
            return sum(others, first)

        return product

    def jacobian(self, t: float, state: Floats, monotone: bool = False) -> sparse.csr_array:
        """∂F/∂u for the flattened state, without `coupling_product`. Its columns include the ghosts.

        Under MPI it must be `monotone`, which leaves out the fluxes' corrections.
        """
        self.couple(t, state)
        blocks = self.blocks("source_derivatives", t, state)
        matrix = jacobian.matrix(self, blocks, self.flux_derivatives(t, state, monotone), t, state)
        if self.fixed is None:
            return matrix
        return (sparse.diags_array(1.0 * ~self.fixed.ravel()) @ matrix).tocsr()

    def transport_jacobian(self, t: float, state: Floats) -> sparse.csr_array:
        """Returns the Jacobian of all terms but the sources, as if no unknown were fixed."""
        nothing = np.zeros((*self.shape, self.shape[1]))
        return jacobian.matrix(self, nothing, self.flux_derivatives(t, state), t, state)
