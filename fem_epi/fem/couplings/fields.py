"""Evaluates the couplings of a system: looks back in time, then gathers in space."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings.coupling import Coupling, longest_lag
from fem_epi.errors import InputError, located
from fem_epi.fem.couplings.gathering import Gathering, Layout
from fem_epi.fem.couplings.history import History
from fem_epi.fem.couplings.kinds import gathering
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value

Fields = dict[str, Floats]
Moment = tuple[str, float]  # a coupling and a time


class _Link:
    """A coupling with its numbers, and the derivatives of its inputs by the unknowns that they read."""

    def __init__(self, coupling: Coupling, case: Case, gather: Gathering) -> None:
        self.name, self.lag = coupling.name, coupling.lag(case.parameters.constants)
        self.gather, read = gather, names_in(*coupling.inputs)
        unknowns = [*case.compartments, *(other.name for other in case.couplings)]
        self.reads = [name for name in unknowns if name in read]
        self.inputs = Program(coupling.inputs)
        self.history = None if coupling.history is None else Program([coupling.history])
        slopes = derivatives(coupling.inputs, [sympy.Symbol(name) for name in self.reads])
        pairs = [(index, name) for index in range(len(coupling.inputs)) for name in self.reads]
        self.pairs = [pair for pair, slope in zip(pairs, slopes, strict=True) if slope != 0]
        self.slopes = Program([slope for slope in slopes if slope != 0])


class _Term(NamedTuple):
    """gather(Σ slope·change of its source), a source being a compartment's column or another coupling."""

    gather: Gathering
    sources: list[tuple[Value, int | Moment]]


# The terms of each coupling at each time that a change of the state reaches, after those of its sources.
Terms = dict[Moment, list[_Term]]


class Couplings:
    """Arrays are in the system's order. Delays count as 0 until a run records its start in `history`.

    Under MPI, `values` and the linearisations are collective.
    """

    def __init__(self, case: Case, layout: Layout) -> None:
        self.case, self.layout = case, layout
        self.links, maps = dict[str, _Link](), dict[object, Gathering]()
        for each in case.couplings:  # those of the groups differ only in what they gather
            if (reach := (each.kind, each.range, each.kernel, each.regions, id(each.trips))) not in maps:
                with located(f"couplings.{each.name}"):
                    maps[reach] = gathering(each, case, layout)
            self.links[each.name] = _Link(each, case, maps[reach])
        self.history: History | None = None
        if span := longest_lag(case.couplings, case.parameters.constants):
            inputs = [each for c in case.couplings if self.links[c.name].lag for each in c.inputs]
            delayed = _compartments_behind(names_in(*inputs), self.links)
            columns = [index for index, name in enumerate(case.compartments) if name in delayed]
            self.history = History(columns, span, layout.order)
        self._steady: dict[str, Value] = {}
        self._settled: tuple[object, Fields] = None, {}

    def values(self, t: float, state: Floats) -> Fields:
        moment = _Evaluation(self, t, state)
        key = t, self.history and self.history.version
        if self._settled[0] != key:
            self._settled = key, {}
        settled = self._settled[1]  # those wholly in the past, which Newton's iterations cannot change
        values = {name: settled[name] if name in settled else moment.value(name, t) for name in self.links}
        settled |= {name: values[name] for name in values if moment.is_past(name)}
        return values

    def linearised(self, t: float, state: Floats, growth: float = 0.0) -> Callable[[Floats], Fields] | None:
        """From a change of the state to those of the couplings that feel it; None if none does.

        With `growth`, the change is taken to have grown at that rate, so a delay sees less of it.
        """
        terms = self._terms(t, state, growth)

        def changes(vector: Floats) -> Fields:
            return {name: change for (name, then), change in _changes(terms, vector).items() if then == t}

        return changes if terms else None

    def transposed(self, t: float, state: Floats, growth: float = 0.0) -> Callable[[Fields], Floats]:
        terms, mass = self._terms(t, state, growth), self.layout.mass

        def product(weights: Fields) -> Floats:
            fields: dict[Moment, Floats] = {(name, t): weight / mass for name, weight in weights.items()}
            return mass[:, None] * _adjoint(terms, fields, state.shape)

        return product

    def _terms(self, t: float, state: Floats, growth: float) -> Terms:
        moment, found = _Evaluation(self, t, state), Terms()
        for name in self.links:
            moment.add_terms(name, t, growth, found)
        return {key: terms for key, terms in found.items() if terms}

    def parameters(self, t: float, program: Program) -> dict[str, Value]:
        """Those that a program reads."""
        known, values = self.case.parameters, {TIME: t, **self._steady}
        wanted = program.inputs.keys() & known.quantities.keys() - self._steady.keys()
        for name, value in known.at(t, wanted).items() if wanted else ():
            values[name] = value[self.layout.order] if isinstance(value, np.ndarray) else value
            if name not in known.temporal:
                self._steady[name] = values[name]
        return values

    @cached_property
    def initial(self) -> dict[str, Value]:
        case = self.case
        return dict(zip(case.compartments, case.start[self.layout.order].T, strict=True))


class _Evaluation:
    """The couplings at one time and state, and at the earlier times that they look back to."""

    def __init__(self, couplings: Couplings, now: float, state: Floats) -> None:
        self.couplings, self.now, self.state = couplings, now, state
        self.links, self.compartments = couplings.links, couplings.case.compartments
        self.history = couplings.history if couplings.history and couplings.history.started else None
        self._values: dict[tuple[str, float], Floats] = {}

    def is_past(self, name: str) -> bool:
        return self.history is not None and self._is_settled(self._then(self.links[name], self.now))

    def _is_settled(self, then: float) -> bool:
        return self.history is not None and then < self.now and self.history.covers(then)

    def _then(self, link: _Link, t: float) -> float:
        return t if self.history is None else t - link.lag

    def value(self, name: str, t: float) -> Floats:
        if (name, t) not in self._values:
            link = self.links[name]
            then = self._then(link, t)
            inputs = self._inputs(link, self._arguments(link, max(then, 0.0))[0])
            if then < 0 and link.history is not None:
                inputs[0] = self._given_history(link.name, link.history, then)
            self._values[name, t] = link.gather.value(inputs)
        return self._values[name, t]

    def add_terms(self, name: str, t: float, growth: float, found: Terms) -> bool:
        """Adds a coupling's terms to those `found`, and returns whether a change of the state reaches it."""
        link = self.links[name]
        then = self._then(link, t)
        if (name, t) in found or self._is_settled(then):
            return bool(found.get((name, t)))
        arguments, share = self._arguments(link, then)
        fading = math.exp(-growth * link.lag)
        is_linear = len(link.inputs.outputs) == 1
        gathers = [link.gather] if is_linear else link.gather.slopes(self._inputs(link, arguments))
        terms = [_Term(gather, []) for gather in gathers]
        for (index, read), raw in zip(link.pairs, link.slopes(arguments), strict=True):
            slope = fading * np.where(np.isfinite(raw), raw, 0.0)  # as in System.blocks
            if read not in self.links:
                terms[index].sources.append((share * slope, self.compartments.index(read)))
            elif self.add_terms(read, then, growth, found):
                terms[index].sources.append((slope, (read, then)))
        found[name, t] = [term for term in terms if term.sources]
        return bool(found[name, t])

    def _inputs(self, link: _Link, arguments: Mapping[str, Value]) -> list[Floats]:
        return [self._nodal(value) for value in link.inputs(arguments)]

    def _nodal(self, value: Value) -> Floats:
        """A copy, since it may be a column of the state, which changes in place."""
        return np.full(len(self.state), value, float)

    def _arguments(self, link: _Link, then: float) -> tuple[dict[str, Value], float]:
        """What the inputs read at that time, and the derivative of the state then by the state now."""
        with self.couplings.layout.comm.together():
            values = self.couplings.parameters(then, link.inputs)
        values |= {name: self.value(name, then) for name in link.reads if name in self.links}
        if self.history is None or then == self.now:
            return values | dict(zip(self.compartments, self.state.T, strict=True)), 1.0
        if then == 0:
            return values | self.couplings.initial, 0.0
        rows, share = self.history.at(then, self.now, self.state)
        names = [self.compartments[column] for column in self.history.columns]
        return values | dict(zip(names, rows, strict=True)), share

    def _given_history(self, name: str, history: Program, then: float) -> Floats:
        with self.couplings.layout.comm.together():
            values = self._nodal(
                history(self.couplings.parameters(then, history) | self.couplings.initial)[0]
            )
            if not np.isfinite(values).all():
                raise InputError(
                    f"couplings.{name}.history: NaN or infinite at t = {then:.6g}. It is read at times "
                    "below 0; check its denominators, roots and logarithms."
                )
        return values


def _compartments_behind(names: frozenset[str], links: Mapping[str, _Link]) -> set[str]:
    behind = set(names)
    for link in reversed(list(links.values())):
        if link.name in behind:
            behind.update(link.reads)
    return behind


def _changes(terms: Terms, vector: Floats) -> dict[Moment, Floats]:
    found: dict[Moment, Floats] = {}

    def local(term: _Term) -> Floats:
        first, *others = (
            slope * (vector[:, source] if isinstance(source, int) else found[source])
            for slope, source in term.sources
        )
        return sum(others, first)

    for moment, own in terms.items():
        first, *others = (term.gather(local(term)) for term in own)
        found[moment] = sum(others, first)
    return found


def _adjoint(terms: Terms, fields: dict[Moment, Floats], shape: tuple[int, ...]) -> Floats:
    """Passes the `fields` back through the terms, from the last to the first, and so to the state."""
    result = np.zeros(shape)
    for moment in reversed(terms):
        for term in terms[moment] if moment in fields else ():
            gathered = term.gather(fields[moment])
            for slope, source in term.sources:
                if isinstance(source, int):
                    result[:, source] += slope * gathered
                else:
                    fields[source] = fields.get(source, 0.0) + slope * gathered
    return result
