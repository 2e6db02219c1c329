"""Comparisons of densities inside a rate, whose slopes alone do not tell what happens beside a state."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Absolute, Comparison, Extreme
from fem_epi.model.model import Model
from fem_epi.model.program import Program

Rates = tuple[sympy.Expr, ...]
_MOST_PIECES = 16
_TRACE = sympy.Float(1e-200)


@lru_cache(maxsize=16)
def switches(model: Model) -> tuple[sympy.Expr, ...]:
    """Returns the comparisons that depend on the state."""
    found = {node for rate in model.reactions for node in rate.atoms(Comparison)}
    return tuple(sorted((node for node in found if node.has(*model.symbols)), key=str))


@lru_cache(maxsize=16)
def smooth_pieces(model: Model) -> list[Rates]:
    """Returns the reactions with each min, max, abs and comparison of densities decided, in every way.

    With too many ways they are returned as they are.
    """
    waiting, pieces = [model.reactions], list[Rates]()
    while waiting:
        rates = waiting.pop()
        kinks = {node for rate in rates for node in rate.atoms(Comparison, Extreme, Absolute)}
        if (kink := min((k for k in kinks if k.has(*model.symbols)), key=str, default=None)) is None:
            pieces.append(rates)
        else:
            waiting += [tuple(rate.xreplace({kink: side}) for rate in rates) for side in _sides(kink)]
        if len(waiting) + len(pieces) > _MOST_PIECES:
            return [model.reactions]
    return pieces


def _sides(kink: sympy.Expr) -> Rates:
    if isinstance(kink, Comparison):
        return sympy.S.Zero, sympy.S.One
    return kink.args if isinstance(kink, Extreme) else (kink.args[0], -kink.args[0])


@lru_cache(maxsize=16)
def without_guards(model: Model) -> Model:
    """Decides guards such as where(I > 0, S*I, 0) as a trace of infection would meet them.

    Each such test is decided as for a trace, if that leaves the rates themselves as they are.
    """
    for node in switches(model):
        if is_real_switch(node) and _ties_when_empty(node, model):
            inside = node.xreplace({symbol: symbol + _TRACE for symbol in model.symbols})
            if _same_rates(model, changed := _replaced(model, node, inside)):
                model = changed
    return model


def is_real_switch(node: sympy.Expr) -> bool:
    """Tells a comparison that acts from a guard that `without_guards` has decided."""
    return not any(0 < abs(number) < 1e-150 for number in node.atoms(sympy.Float))


def _ties_when_empty(node: sympy.Expr, model: Model) -> bool:
    gap = node.args[0] - node.args[1]
    groups = ([model.symbols[index] for index in model.infected_indices], model.symbols)
    return any(gap.xreplace(dict.fromkeys(group, sympy.S.Zero)) == 0 for group in groups)


def _replaced(model: Model, old: sympy.Expr, new: sympy.Expr) -> Model:
    infections = model.new_infections and tuple(rate.xreplace({old: new}) for rate in model.new_infections)
    reactions = tuple(rate.xreplace({old: new}) for rate in model.reactions)
    flows = tuple(replace(flow, rate=flow.rate.xreplace({old: new})) for flow in model.flows)
    return replace(model, flows=flows, reactions=reactions, new_infections=infections)


def _same_rates(first: Model, second: Model) -> bool:
    """Compares the rates with every likely set of compartments empty, for parameters of all sizes."""
    random, count = np.random.default_rng(0), 400
    values = {name: 10 ** random.uniform(-2, 2, count) for name in sorted(names_in(*first.reactions))}
    emptiness = random.uniform(0, 1.2, count)
    for name in values.keys() & first.compartments:
        values[name] *= np.random.default_rng(1 + first.compartments.index(name)).random(count) > emptiness
    before, after = (Program(model.reactions).stacked(values, (count,)) for model in (first, second))
    return bool(np.allclose(before, after, rtol=1e-9, atol=1e-50, equal_nan=True))
