"""What the form of the reactions says: conserved totals, inflow and outflow, self-amplification."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import sympy
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model
from fem_epi.model.program import evaluate

_MOST_TERMS = 500  # a product that would expand to more stays whole, which can only hide a law


def terms(expression: sympy.Expr) -> list[sympy.Expr]:
    """The summands once products are multiplied out; powers and functions stay whole."""
    if expression.is_Add:
        return [term for part in expression.args for term in terms(part)]
    if expression.is_Mul:
        factors = [terms(factor) for factor in expression.args]
        if math.prod(map(len, factors)) <= _MOST_TERMS:
            return [sympy.Mul(*choice) for choice in product(*factors)]
    return [expression]


def conservation_laws(reactions: Sequence[sympy.Expr], constants: Mapping[str, float]) -> Floats:
    """Orthonormal rows w with w . reactions = 0 at every state, given the constant parameters."""
    columns: dict[sympy.Expr, Floats] = defaultdict(lambda: np.zeros(len(reactions)))
    for row, reaction in enumerate(reactions):
        for term in terms(reaction):
            factors = sympy.Mul.make_args(term)
            fixed = [factor for factor in factors if names_in(factor) <= constants.keys()]
            varying = sympy.Mul(*(factor for factor in factors if factor not in fixed))
            columns[varying][row] += float(evaluate(sympy.Mul(*fixed), constants))
    if not all(np.isfinite(column).all() for column in columns.values()):
        return np.zeros((0, len(reactions)))
    scaled = [column / np.abs(column).max() for column in columns.values() if column.any()]
    return null_space(np.array(scaled), rcond=1e-14).T if scaled else np.eye(len(reactions))


def inflow_and_outflow(model: Model) -> tuple[sympy.Expr, sympy.Expr]:
    """The rates at which people enter and leave the model; for equations, read off the terms' signs."""
    if model.flows:
        entering = sympy.Add(*(flow.rate for flow in model.flows if flow.source is None))
        return entering, sympy.Add(*(flow.rate for flow in model.flows if flow.target is None))
    net = sympy.Add.make_args(sympy.Add(*(term for reaction in model.reactions for term in terms(reaction))))
    return sympy.Add(*filter(_is_gain, net)), -sympy.Add(*(term for term in net if not _is_gain(term)))


def amplifying_groups(model: Model) -> list[list[int]]:
    """Sets of compartments that can grow back from a trace.

    These are the infected ones, strain by strain, and any other that only itself feeds.
    """
    infected = model.infected_indices
    absent = {model.symbols[index]: sympy.S.Zero for index in infected}
    links = [[model.jacobian[i, j].xreplace(absent) != 0 for j in infected] for i in infected]
    count, strains = connected_components(np.array(links), directed=False) if infected else (0, ())
    groups = [[index for index, s in zip(infected, strains, strict=True) if s == one] for one in range(count)]
    for index, (symbol, reaction) in enumerate(zip(model.symbols, model.reactions, strict=True)):
        gains = list(filter(_is_gain, terms(reaction)))
        if index not in infected and gains and all(symbol in sympy.Mul.make_args(gain) for gain in gains):
            groups.append([index])
    return groups


def reservoirs(model: Model) -> list[int]:
    """Compartments not listed as infected that could bring the infection back, even through another."""
    found = list(infected := model.infected_indices)
    absent = {model.symbols[index]: sympy.S.Zero for index in infected}
    for fed in found:  # which grows as it is read
        feeding = (j for j in range(len(model.symbols)) if model.jacobian[fed, j].xreplace(absent) != 0)
        found += [j for j in feeding if j not in found]
    return found[len(infected) :]


def _is_gain(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] > 0)
