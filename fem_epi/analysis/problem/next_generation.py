"""The split of the infected compartments' rates into new infections F and all other changes V.

The definitions are those of van den Driessche and Watmough (2002): R0 is the spectral radius of F V⁻¹
at the disease-free state.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from fem_epi.analysis.problem.kinetics import slopes_of
from fem_epi.analysis.problem.switches import without_guards
from fem_epi.analysis.remarks import Remarks, Why
from fem_epi.arrays import Floats, Indices
from fem_epi.domain.sites import linked
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model, derivatives
from fem_epi.model.program import Program, Value, evaluate
from fem_epi.model.structure import terms
from fem_epi.words import listed

_LONGEST_EXAMPLE = 60  # characters


@dataclass(frozen=True, eq=False)
class Split:
    """Each infected compartment changes at the rate `new_infections` less `transitions`.

    Attributes:
        known: False if the model does not say what a new infection is and none could be inferred.
        remarks: what was assumed, or why nothing could be.
    """

    model: Model
    new_infections: tuple[sympy.Expr, ...]
    known: bool
    remarks: Remarks

    @property
    def transitions(self) -> tuple[sympy.Expr, ...]:
        rates = (self.model.reactions[index] for index in self.model.infected_indices)
        return tuple(new - rate for new, rate in zip(self.new_infections, rates, strict=True))

    @cached_property
    def entries(self) -> list[sympy.Expr]:
        """F and then V, row after row, in the order of `model.infected`."""
        infected = [sympy.Symbol(name) for name in self.model.infected]
        return derivatives([*self.new_infections, *self.transitions], infected)

    @cached_property
    def _program(self) -> Program:
        return slopes_of((*self.new_infections, *self.transitions), self.model.infected)

    def matrices(self, values: Mapping[str, Value], shape: tuple[int, ...] = ()) -> tuple[Floats, Floats]:
        """Returns F and V, each of shape (*shape, infected, infected), at the given `values`."""
        count = len(self.model.infected)
        both = self._program.stacked(values, shape).reshape(*shape, 2, count, count)
        return both[..., 0, :, :], both[..., 1, :, :]


@lru_cache(maxsize=16)
def split(model: Model) -> Split:
    if "new_infections" in model.table and model.new_infections is not None:
        return Split(model, model.new_infections, True, ())
    if model.new_infections is not None and any(rate != 0 for rate in model.new_infections):
        return Split(model, model.new_infections, True, _on_inflows(model))
    inferred = tuple(_inferred(model, index) for index in model.infected_indices)
    cause = (
        "No flow leads from an uninfected compartment to an infected one"
        if model.flows
        else "The equations do not say which terms are new infections"
    )
    if not model.infected:
        return Split(model, inferred, False, (Why.NO_INFECTED(last=model.compartments[-1]),))
    if all(rate == 0 for rate in inferred):
        return Split(model, inferred, False, (Why.UNSTATED(cause=cause, mend=mend(model)),))
    return Split(
        model, inferred, True, (Why.INFERRED(cause=cause, taken=taken(model, inferred), mend=mend(model)),)
    )


def taken(model: Model, rates: tuple[sympy.Expr, ...]) -> str:
    """Names the rates of new infections into the infected compartments."""
    return "; ".join(
        f"{rate} into {name}" for name, rate in zip(model.infected, rates, strict=True) if rate != 0
    )


@lru_cache(maxsize=64)
def with_infected(model: Model, infected: tuple[str, ...]) -> Model:
    """Returns the same model with another list of infected compartments."""
    if infected == model.infected:
        return model
    new = None
    if model.flows and "new_infections" not in model.table:
        entering = [flow for flow in model.flows if flow.source is not None and flow.source not in infected]
        new = tuple(sympy.Add(*(flow.rate for flow in entering if flow.target == name)) for name in infected)
    elif model.new_infections is not None:
        stated = dict(zip(model.infected, model.new_infections, strict=True))
        new = tuple(stated.get(name, sympy.S.Zero) for name in infected)
    table = {**model.table, "infected": list(infected)}
    return without_guards(replace(model, infected=infected, new_infections=new, table=table))


def mend(model: Model) -> str:
    """Says how to state the new infections, with this model's own gains as the example."""
    indices = dict(zip(model.infected, model.infected_indices, strict=True))
    rates = {name: _inferred(model, index) for name, index in indices.items()}
    if all(rate == 0 for rate in rates.values()):
        gains = (term for term in terms(model.reactions[model.infected_indices[0]]) if _is_gain(term, model))
        rates[model.infected[0]] = next(gains, sympy.Symbol("..."))
    return _stated(rates)


def _stated(rates: Mapping[str, sympy.Expr]) -> str:
    texts = {name: str(rate) for name, rate in rates.items() if rate != 0}
    texts = {name: text if len(text) <= _LONGEST_EXAMPLE else "..." for name, text in texts.items()}
    entries = (f'{name} = "{text}"' for name, text in texts.items())
    return f"state them in [model], as in new_infections = {{ {listed(entries, 4)} }}"


def _on_inflows(model: Model) -> Remarks:
    inflows = [
        flow
        for flow in model.flows
        if flow.source is None and flow.target in model.infected and names_in(flow.rate) & {*model.infected}
    ]
    if not inflows:
        return ()
    rates = dict(zip(model.infected, model.new_infections or (), strict=True))
    counted = {name: sum((f.rate for f in inflows if f.target == name), rate) for name, rate in rates.items()}
    named = "; ".join(f"{flow.rate} into {flow.target}" for flow in inflows)
    return (Why.INFLOW(inflows=named, mend=_stated(counted)),)


def _inferred(model: Model, index: int) -> sympy.Expr:
    """Returns the gains that infection causes, but for progression from another infected compartment.

    A term that the uninfected lose is no progression, even if it also uses up a free virus.
    """
    contacts = {
        _state_part(part, model)
        for symbol, rate in zip(model.symbols, model.reactions, strict=True)
        if symbol.name not in model.infected
        for part in _summands(rate, symbol, model)
        if part.has(symbol) and not _is_gain(part, model)
    }
    others = [model.symbols[other] for other in model.infected_indices if other != index]
    losses = {
        -part
        for other in model.infected_indices
        if other != index
        for part in _summands(model.reactions[other], model.symbols[other], model)
    }
    return sympy.Add(
        *(
            part
            for part in _summands(model.reactions[index], model.symbols[index], model)
            if names_in(part) & set(model.infected)
            and _is_gain(part, model)
            and (part not in losses or _state_part(part, model) in contacts)
            and not all(_state_part(term, model) in others for term in terms(part))
        )
    )


def _summands(rate: sympy.Expr, own: sympy.Symbol, model: Model) -> list[sympy.Expr]:
    """Returns the terms as typed.

    Only a sum that multiplies the compartment itself, or a constant, is opened.
    """
    if rate.is_Add:
        return [part for term in rate.args for part in _summands(term, own, model)]
    for factor in rate.args if rate.is_Mul else ():
        rest = rate / factor
        if factor.is_Add and factor.has(*model.symbols) and _state_part(rest, model) in (1, own):
            return [part for term in factor.args for part in _summands(rest * term, own, model)]
    return [rate]


def _state_part(term: sympy.Expr, model: Model) -> sympy.Expr:
    factors = sympy.Mul.make_args(term)
    return sympy.Mul(*(factor for factor in factors if not names_in(factor).isdisjoint(model.compartments)))


def _is_gain(term: sympy.Expr, model: Model) -> bool:
    """Tells whether a term is positive for small densities and parameters, as 1 - u and 1 - I/K are."""
    values = {name: 1e-3 if name in model.compartments else 0.1 for name in names_in(term)}
    return bool(evaluate(term, values) > 0)


def without_infection(model: Model, states: Floats, laws: Floats) -> Floats:
    """Returns `states` (..., compartments) with the infected put back among those from whom they came.

    Where the model does not show whence they came, its conservation `laws` tell.
    """
    result = np.array(states, float)
    uninfected = [index for index, name in enumerate(model.compartments) if name not in model.infected]
    for index, origins in _origins(model).items():
        homes = origins
        if not homes and np.abs(laws[:, index]).max(initial=0) > 1e-9:
            homes = [i for i in uninfected if np.allclose(laws[:, i], laws[:, index])][:1]
        if homes:
            shares = states[..., homes].copy()
            shares[..., 0] += shares.sum(axis=-1) == 0
            result[..., homes] += states[..., [index]] * shares / shares.sum(axis=-1, keepdims=True)
        result[..., index] = 0.0
    return result


@lru_cache(maxsize=16)
def _origins(model: Model) -> dict[int, list[int]]:
    """Lists, for each infected compartment, the uninfected ones that lead to it."""
    infected, pairs = set(model.infected_indices), links(model)
    found = {index: {source for source, target in pairs if target == index} for index in infected}
    for _ in infected:
        found = {i: sources.union(*(found[j] for j in sources & infected)) for i, sources in found.items()}
    return {index: sorted(sources - infected) for index, sources in found.items()}


def populations_of(model: Model) -> Indices:
    """Numbers the sets of compartments between which people pass, such as hosts and vectors."""
    first, second = np.array([(0, 0), *links(model)]).T
    return linked(first, second, len(model.compartments))


@lru_cache(maxsize=16)
def links(model: Model) -> set[tuple[int, int]]:
    """Returns the pairs (source, target) between which people move; in equations, a loss that is another's
    gain.
    """
    position = model.compartments.index
    found = {(position(f.source), position(f.target)) for f in model.flows if f.source and f.target}
    if model.flows and all(flow.source for flow in model.flows if flow.target in model.infected):
        return found
    parts = [set(terms(reaction)) for reaction in model.reactions]
    for index in model.infected_indices:  # infection may be shared out, as p*beta*S*I and (1 - p)*beta*S*I
        gained = {_state_part(term, model) for term in parts[index] if _is_gain(term, model)}
        contacts = {part for part in gained if names_in(part) & set(model.infected)}
        found |= {
            (source, index)
            for source, symbol in enumerate(model.symbols)
            if symbol.name not in model.infected and not model.flows
            for term in parts[source]
            if term.has(symbol) and _state_part(term, model) in contacts and not _is_gain(term, model)
        }
    for source, own in enumerate(parts):
        lost = {-term for term in own if term.has(model.symbols[source]) and not _is_gain(term, model)}
        found |= {(source, target) for target, gains in enumerate(parts) if target != source and lost & gains}
    return found
