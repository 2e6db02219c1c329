"""What the form of the reactions says: conserved totals, inflow and outflow, self-amplification."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np
import sympy
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Mask
from fem_epi.model.differentiation import jacobian_program, vanishing
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model
from fem_epi.model.program import Program, evaluate

_LONG_SUM = 24
_MOST_TERMS = 500  # a product that would expand to more stays whole, which can only hide a law


def terms(expression: sympy.Expr) -> list[sympy.Expr]:
    """The summands once products are multiplied out; powers and functions stay whole."""
    if expression.is_Add:
        return [term for part in expression.args for term in terms(part)]
    if expression.is_Mul:
        factors = [[factor] if _is_mixing(factor) else terms(factor) for factor in expression.args]
        if math.prod(map(len, factors)) <= _MOST_TERMS:
            return [sympy.Mul(*choice) for choice in product(*factors)]
    return [expression]


def _is_mixing(factor: sympy.Expr) -> bool:
    """Whether it is a long sum of shares, as from a contact matrix, whose parts cancel only all together."""
    if not factor.is_Add or len(factor.args) <= _LONG_SUM:
        return False
    return all(any(part.is_Pow and part.base.is_Add for part in term.args) for term in factor.args)


def conservation_laws(reactions: Sequence[sympy.Expr], constants: Mapping[str, float]) -> Floats:
    """Returns orthonormal rows w with w . reactions = 0 at every state, given the constant parameters."""
    columns: dict[frozenset[sympy.Expr], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    value = cache(lambda factor: float(factor if factor.is_Rational else evaluate(factor, constants)))
    for row, reaction in enumerate(reactions):
        for term in terms(reaction):
            factors = sympy.Mul.make_args(term)
            fixed = [
                factor for factor in factors if factor.is_Rational or names_in(factor) <= constants.keys()
            ]
            columns[frozenset(factors).difference(fixed)][row] += math.prod(map(value, fixed))
    if not all(math.isfinite(entry) for column in columns.values() for entry in column.values()):
        return np.zeros((0, len(reactions)))
    distinct: dict[tuple[tuple[int, float], ...], None] = {}  # the terms of one flow all give the same column
    for column in columns.values():
        if largest := max(map(abs, column.values())):
            distinct[tuple((row, entry / largest) for row, entry in column.items())] = None
    scaled = np.zeros((len(distinct), len(reactions)))
    for index, entries in enumerate(distinct):
        scaled[index, [row for row, _ in entries]] = [entry for _, entry in entries]
    return null_space(scaled, rcond=1e-14).T if distinct else np.eye(len(reactions))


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
    links = _feeding(model)[np.ix_(infected, infected)]
    count, strains = connected_components(links, directed=False) if infected else (0, ())
    groups = [[index for index, s in zip(infected, strains, strict=True) if s == one] for one in range(count)]
    for index, (symbol, reaction) in enumerate(zip(model.symbols, model.reactions, strict=True)):
        gains = [] if index in infected else list(filter(_is_gain, terms(reaction)))
        if gains and all(symbol in sympy.Mul.make_args(gain) for gain in gains):
            groups.append([index])
    return groups


def reservoirs(model: Model) -> list[int]:
    """Compartments not listed as infected that could bring the infection back, even through another."""
    found = list(infected := model.infected_indices)
    for fed in found:  # which grows as it is read
        found += [j for j in np.flatnonzero(_feeding(model)[fed]).tolist() if j not in found]
    return found[len(infected) :]


@lru_cache(maxsize=8)
def _feeding(model: Model) -> Mask:
    """Returns the entries of the Jacobian that may differ from 0 when no one is infected."""
    jacobian = jacobian_program(Program(model.reactions, guarded=False), model.compartments)
    return ~vanishing(jacobian, model.infected).reshape(len(model.compartments), -1)


def _is_gain(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] > 0)
