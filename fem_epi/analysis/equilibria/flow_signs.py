"""What the signs of the rates' terms say of the equilibria, before any equation is solved.

At rest, a rate whose terms all have one sign has only zero terms. In a closed SIR model R' = gamma*I,
so no equilibrium holds any I, however many age groups there are.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
import sympy

from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.arrays import Indices, Mask
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model
from fem_epi.model.program import Program, evaluate
from fem_epi.model.structure import terms

_ROUNDING = 1e-14  # of the terms that add up to a coefficient


class FlowSigns:
    """The rates as a matrix of coefficients times `parts`, which are functions of the state."""

    def __init__(self, kinetics: Kinetics) -> None:
        self._model = kinetics.model
        self.parts, places, factors = _separated(kinetics.model)
        values = factors.stacked(kinetics.values)
        net, gross = np.zeros((2, kinetics.size + 1, len(self.parts)))
        for table, entries in ((net, values), (gross, np.abs(values))):
            np.add.at(table, places, entries)
            table[-1] = table.sum(axis=0)  # the whole population
        self._coefficients = np.where(np.abs(net) <= _ROUNDING * gross, 0.0, net)
        self._positive = np.array(
            [_is_positive(part, self._model, kinetics.values) for part in self.parts], bool
        )
        self._multiples = np.array([_is_multiple(part, self._model) for part in self.parts], bool).reshape(
            len(self.parts), kinetics.size
        )
        self._single = np.array([part.is_Symbol for part in self.parts], bool)

    def only_gains(self, index: int) -> bool:
        """Tells whether nothing can be taken from this compartment while it is empty."""
        row = self._coefficients[index]
        acting = (row != 0) & ~self._multiples[:, index]
        return bool((self._positive[acting] & (row[acting] > 0)).all())

    def linear_without(self, empty: Mask) -> bool:
        """Tells whether the rates are linear once these are empty, so that the equilibria form one convex
        set.
        """
        acting = self._coefficients.any(axis=0) & ~self._multiples[:, empty].any(axis=1)
        return all(self.parts[index].is_Atom for index in np.flatnonzero(acting))

    @cached_property
    def empty(self) -> Mask:
        """The compartments that no equilibrium holds."""
        return self.empty_without(np.zeros(len(self._model.compartments), bool))

    def empty_without(self, absent: Mask) -> Mask:
        """Marks the compartments that no equilibrium holds if those in `absent` are empty."""
        empty, zero = absent.copy(), self._multiples[:, absent].any(axis=1)
        while True:
            live = np.where(zero, 0.0, self._coefficients)
            signed = ((live == 0) | self._positive).all(axis=1)
            one_way = signed & ((live >= 0).all(axis=1) | (live <= 0).all(axis=1))
            if not (found := live[one_way].any(axis=0)).any():
                return empty
            empty |= self._multiples[found & self._single].any(axis=0)
            zero |= found | self._multiples[:, empty].any(axis=1)


@lru_cache(maxsize=16)
def _separated(model: Model) -> tuple[list[sympy.Expr], tuple[Indices, Indices], Program]:
    """Returns the distinct functions of the state, and each term's row, column and constant factor."""
    columns: dict[sympy.Expr, int] = defaultdict(lambda: len(columns))
    places, factors = [], []
    for row, rate in enumerate(model.reactions):
        for term in terms(rate):
            own = [f for f in sympy.Mul.make_args(term) if not names_in(f).isdisjoint(model.compartments)]
            places.append((row, columns[sympy.Mul(*own)]))
            factors.append(sympy.Mul(*(f for f in sympy.Mul.make_args(term) if f not in own)))
    rows, parts = np.array(places).T
    return list(columns), (rows, parts), Program(factors)


def _is_positive(node: sympy.Expr, model: Model, values: Mapping[str, float]) -> bool:
    """Tells whether an expression's form shows that it is never negative."""
    if node.is_Symbol:
        return node.name in model.compartments or values[node.name] >= 0
    if not node.args:
        return bool(node >= 0)
    if node.is_Pow or isinstance(node, sympy.exp):
        return not node.is_Pow or _is_positive(node.base, model, values)
    if names_in(node).isdisjoint(model.compartments):
        return bool(evaluate(node, values) >= 0)
    return (node.is_Add or node.is_Mul) and all(_is_positive(each, model, values) for each in node.args)


def _is_multiple(part: sympy.Expr, model: Model) -> list[bool]:
    """Tells for each compartment whether `part` vanishes with it. 0/0 counts as 0, as in a run."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(part))
    names = {base.name for base, power in powers if base.is_Symbol and power.is_positive}
    return [name in names for name in model.compartments]
