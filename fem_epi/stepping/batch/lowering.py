"""A case's rates and integrals as a graph: the system of fem/system.py, for eight members at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling
from fem_epi.case.quantities import Formula, Quantity, formulas
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.case.terms.term import Term
from fem_epi.fem.assembly import changing_names
from fem_epi.fem.couplings.gathering import Gathering, Layout
from fem_epi.fem.couplings.kinds import gathering
from fem_epi.fem.couplings.means import Commuting, Mean
from fem_epi.fem.integrals import region_weights
from fem_epi.fem.system import System
from fem_epi.model.expressions import TIME, names_in
from fem_epi.stepping.batch import runge_kutta
from fem_epi.stepping.batch.coefficients import Coefficients, Lanes, evaluated, leaf_value, step_times
from fem_epi.stepping.batch.graph import Graph, Unsupported
from fem_epi.stepping.batch.machine import ADD, DIFFUSE, DIV, LIMITED, LT, MUL, WHERE
from fem_epi.stepping.incidence import counted_rates

_MOST_PAIRED = 500  # sites; up to so many, a coupling over distance is a full matrix


class Input(NamedTuple):
    """A node that is written at the start, and again at each of `times`."""

    node: int
    value: Callable[[Lanes, float], Any]
    times: set[float]
    own: bool  # whether the members' values differ


class Lowering:
    """Raises Unsupported for a case that needs the implicit stepper.

    Attributes:
        trial: the first row of the state that the graph reads.
        rates: the node of each compartment's and each count's rate.
        lengths: the rows of each. A count is kept only as its mean over each of the `zones`.
        read: the expressions that the rates come from.
    """

    def __init__(self, case: Case, coefficients: Coefficients) -> None:
        self._coefficients, self._parameters = coefficients, case.parameters
        terms, factors = zip(*(self._apart(case, term) for term in case.terms), strict=True)
        self.system = system = System(replace(case, terms=terms), renumber=True)
        if system.fluxes or system.fixed is not None:
            raise Unsupported("a flux along edges, or a fixed boundary")
        counts, self.sites = list(counted_rates(case).values()), len(system.mass)
        self.graph, self.inputs = Graph(runge_kutta.RESERVED), list[Input]()
        self._zones = _zones(system)
        self.zones, width = self._zones.shape[1], len(case.compartments)
        self.lengths = [self.sites] * width + [self.zones] * len(counts)
        self._state = [self.graph.given(rows, moving=True) for rows in self.lengths]
        self.trial = self.graph.addresses[self._state[0]]
        self._nodes = dict(zip(case.compartments, self._state, strict=False))
        self._nodes[TIME] = self.graph.given(1, True, runge_kutta.TIME)
        self._couplings = {coupling.name: coupling for coupling in case.couplings}
        self.read = [*case.expressions, *counts]
        self.rates = self._lowered([*case.sources, *counts])
        if self.zones < self.sites:
            means = self._zones.T * system.mass / (system.mass @ self._zones)[:, None]
            self.rates[width:] = [self.graph.times(means, rate) for rate in self.rates[width:]]
        diffusive = [
            factor for term, factor in zip(terms, factors, strict=True) if isinstance(term, Diffusion)
        ]
        for column, factor in enumerate(diffusive if case.mesh is not None else ()):
            self.rates[column] = self._with_diffusion(column, factor)

    def integrals(self, levels: Sequence[sympy.Expr], by_site: bool) -> tuple[list[int], int]:
        """The nodes of the levels and then the counts, and their rows: the domain, its regions and sites."""
        system, mesh = self.system, self.system.case.mesh
        places = [sparse.csr_array(system.mass[None])]
        places += [region_weights(mesh)[:, system.order]] if mesh is not None and mesh.regions else []
        places += [sparse.eye_array(self.sites, format="csr")[:, system.order]] if by_site else []
        matrix = sparse.vstack(places, format="csr")
        nodes = [self.graph.times(matrix, node) for node in self._lowered(levels)]
        counts = self._state[len(system.case.compartments) :]
        return nodes + [self.graph.times(matrix @ self._zones, node) for node in counts], matrix.shape[0]

    def _lowered(self, expressions: Sequence[sympy.Expr], guarded: bool = True) -> list[int]:
        return self.graph.expressions(expressions, self._named, guarded)

    def _named(self, name: str) -> int:
        if name not in self._nodes:
            coupling = self._couplings.get(name)
            self._nodes[name] = self._parameter(name) if coupling is None else self._coupling(coupling)
        return self._nodes[name]

    def _parameter(self, name: str) -> int:
        self._coefficients.require([name])
        quantity = self._parameters.quantities[name]
        if name not in self._parameters.temporal:
            return self._input(name, lambda values, _: values[name], set())
        if isinstance(quantity, Formula):
            return self._lowered([quantity.expression], guarded=False)[0]
        return self._table(name, quantity)

    def _input(self, name: str, value: Callable[[Lanes, float], Any], times: set[float]) -> int:
        node = self.graph.given(self.sites if name in self._parameters.spatial else 1)
        self.inputs.append(Input(node, value, times, name in self._coefficients.own))
        return node

    def _table(self, name: str, quantity: Quantity) -> int:
        """Steps and regions. Their straight pieces share a value and a slope; each other has its own mask."""
        graph, times, temporal = self.graph, step_times(quantity), self._parameters.temporal
        changing = [each for each in dict.fromkeys(formulas(quantity)) if names_in(each) & temporal]
        curved = dict.fromkeys(each for each in changing if not self._coefficients.is_straight(each))

        def straight(part: Quantity, values: Lanes) -> Any:
            is_curved = curved and isinstance(part, Formula) and part.expression in curved
            return 0.0 if is_curved else leaf_value(part, values)

        def value(values: Lanes, t: float, later: float = 0.0) -> Any:
            values[TIME] = t + later
            return evaluated(quantity, values, t, straight)

        def slope(values: Lanes, t: float) -> Any:
            return (value(values, t, span) - value(values, t)) / span

        def holds(expression: sympy.Expr, values: Lanes, t: float) -> Any:
            return evaluated(quantity, values, t, lambda part, _: 1.0 * (formulas(part) == [expression]))

        node, span = self._input(name, value, times), self.system.case.require_time().end
        if len(curved) < len(changing):
            since = graph.apply(ADD, self._nodes[TIME], self._input("", lambda _, t: -t, times))
            node = graph.apply(ADD, node, graph.apply(MUL, self._input(name, slope, times), since))
        for expression, own in zip(curved, self._lowered(list(curved), guarded=False), strict=True):
            node = graph.apply(WHERE, self._input(name, partial(holds, expression), times), own, node)
        return node

    def _coupling(self, coupling: Coupling) -> int:
        shape = names_in(*(each for each in (coupling.range, coupling.kernel) if each is not None))
        if coupling.delay is not None or shape & self._coefficients.own:
            raise Unsupported(f"the delay or the reach of {coupling.name}")
        if coupling.kind in ("range", "kernel") and self.sites > _MOST_PAIRED:
            raise Unsupported(f"{coupling.name}, on so many sites")
        layout = Layout(self.system.mass, self.system.order)
        gather, inputs = gathering(coupling, self.system.case, layout), self._lowered(coupling.inputs)
        graph, each_site = self.graph, sparse.eye_array(self.sites, format="csr")
        if type(gather) is Gathering:
            return inputs[0]
        if coupling.kind in ("range", "kernel"):
            return graph.times(
                np.column_stack([gather.value([unit]) for unit in each_site.toarray()]), *inputs
            )
        if type(gather) is not Mean and type(gather) is not Commuting:
            raise Unsupported(coupling.kind)
        patches: Any = gather.patches
        sums = [graph.times(patches.integrals(each_site), node) for node in inputs]
        if type(gather) is Commuting:
            of, among = (graph.times(gather.trips.T, node) for node in sums)
            share = graph.apply(WHERE, among, graph.apply(DIV, of, among), graph.constant(0.0))
            return graph.times(
                patches.spread(sparse.eye_array(gather.trips.shape[0])), graph.times(gather.trips, share)
            )
        means = sparse.diags_array(1 / np.where(patches.measures > 0, patches.measures, np.inf))
        return graph.times(patches.spread(means), sums[0])

    def _apart(self, case: Case, term: Term) -> tuple[Term, sympy.Expr]:
        """The diffusion that all members share, and the factor that each gives it."""
        own, spatial = self._coefficients.own, self._parameters.spatial
        if not isinstance(term, Diffusion) or case.mesh is None or not own & names_in(*term.expressions):
            return term, sympy.S.One
        changing = changing_names(case)
        parts = sympy.Mul.make_args(self._coefficients.inlined(term.rate, (own & spatial) - changing))
        factors = [part for part in parts if names_in(part) & own and not names_in(part) & changing]
        if names_in(*factors) & spatial or names_in(*term.expressions[1:]) & own:
            raise Unsupported(f"{term.key}, whose shape differs between members")
        return replace(term, rate=sympy.Mul(*(p for p in parts if p not in factors))), sympy.Mul(*factors)

    def _with_diffusion(self, column: int, factor: sympy.Expr) -> int:
        graph, edges, rate = self.graph, self.system.transport, self.rates[column]
        if not edges.scale[column]:
            return rate
        (mobility,) = self._lowered([factor * (edges.mobility[column] if edges.mobility else 1)])
        negative = graph.apply(
            LT, mobility, graph.constant(0.0)
        )  # the implicit stepper then says why it fails
        mobility, potential = (
            graph.apply(WHERE, negative, graph.constant(np.nan), mobility),
            self._state[column],
        )
        if edges.density is not None:
            inverse = self.system.in_mesh_order(1 / edges.density[:, [column]])
            self.inputs.append(Input(graph.given(self.sites), lambda *_: inverse, set(), False))
            potential = graph.apply(MUL, self.inputs[-1].node, potential)
        weights = edges.weights[:, min(column, edges.weights.shape[1] - 1)] * edges.scale[column]
        plain = (weights > 0) & (graph.nodes[mobility].rows == 1)
        for operation, chosen in (DIFFUSE, plain), (LIMITED, ~plain & (weights != 0)):
            if chosen.any():
                rows, columns = edges.rows[chosen], edges.indices[chosen]
                entries = weights[chosen] / self.system.mass[rows], (rows, columns)
                matrix = sparse.csr_array(entries, (self.sites, self.sites))
                rate = graph.along(operation, matrix, potential, mobility, rate)
        return rate


def _zones(system: System) -> sparse.csr_array:
    """(sites, zones): 1 where a site lies in a zone. Unless zones are far fewer, each site is its own."""
    sites, each_site = system.case.sites, sparse.eye_array(len(system.mass), format="csr")
    if sites is None or (count := int(sites.zones.max()) + 1) > len(sites) / 4:
        return each_site
    return sparse.eye_array(count, format="csr")[sites.zones[system.order]]
