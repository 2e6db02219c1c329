"""The faces of the non-negative orthant that can hold an equilibrium, and the exact solutions on one.

A face is the set of compartments that are present; all others are empty.
"""

from collections.abc import Iterator

import numpy as np
import sympy

from fem_epi.analysis.equilibria.elimination import positive_solutions
from fem_epi.analysis.equilibria.flow_signs import FlowSigns
from fem_epi.analysis.equilibria.nearby import is_equilibrium
from fem_epi.analysis.equilibria.rational import (
    BeyondAlgebra,
    Budget,
    Field,
    Ratio,
    exact,
    is_whole_power,
    one_signed,
)
from fem_epi.analysis.problem.kinetics import WIDE, Kinetics
from fem_epi.analysis.problem.switches import Rates, smooth_pieces
from fem_epi.arrays import Floats, Mask
from fem_epi.model.expressions import names_in
from fem_epi.model.program import evaluate

_DENSEST = 10  # entries in a row of a wide Jacobian, on average, beyond which elimination never ends


def faces(
    kinetics: Kinetics, signs: FlowSigns, empty: Mask, totals: Floats, budget: Budget
) -> Iterator[Mask]:
    """Yields all faces but those that feed a compartment outside them or cannot hold the `totals`.

    None holds a compartment that is `empty`. The disease-free ones come first.
    """
    samples = 10 ** np.random.default_rng(0).uniform(-1, 1, (4, kinetics.size))
    alone = np.eye(kinetics.size, dtype=bool)
    gains_only = np.array(
        [signs.only_gains(i) or _only_gains(kinetics, i, budget) for i in range(len(alone))]
    )
    needs = kinetics.laws[totals > 0] > 0  # one compartment of each row must be present

    def closure(face: Mask) -> Mask:
        while (fed := gains_only & ~face & (np.abs(kinetics.rates(samples * face)) > 0).all(axis=0)).any():
            face = face | fed
        return face

    # Each compartment is tried as absent and then as present, with all that follows from either.
    waiting = [(np.zeros(kinetics.size, bool), empty)]
    while waiting:
        present, absent = waiting.pop()
        absent = signs.empty_without(absent)
        choices = needs & ~absent
        present = closure(present | choices[choices.sum(axis=1) == 1].any(axis=0))
        if (present & absent).any() or not choices.any(axis=1).all():
            continue
        if (undecided := ~(present | absent)).any():
            chosen = alone[np.argmax(undecided * (1 + kinetics.infected))]
            waiting += [(present | chosen, absent), (present, absent | chosen)]
        else:
            yield present


def _only_gains(kinetics: Kinetics, index: int, budget: Budget) -> bool:
    """Tells whether the terms of an empty compartment's rate have one sign, so that they cannot cancel."""
    others = np.arange(kinetics.size) != index
    try:
        rate = _on_face(kinetics, kinetics.model.reactions[index], others, Field(kinetics.size, budget))
        return bool(rate.top == 0 or one_signed(rate.top))
    except BeyondAlgebra:
        return False


def _on_face(kinetics: Kinetics, rate: sympy.Expr, face: Mask, field: Field) -> Ratio:
    names = kinetics.model.compartments
    present = {name: column for column, name in enumerate(names) if face[column]}
    values = {**kinetics.values, **dict.fromkeys(names, 0.0)}

    def leaf(node: sympy.Expr) -> Ratio | None:
        if node.is_Symbol:
            name = node.name
            return field.variable(present[name]) if name in present else field.constant(exact(values[name]))
        if node.is_Add or node.is_Mul or is_whole_power(node):
            return None
        if names_in(node) & present.keys():
            raise BeyondAlgebra
        return field.constant(exact(float(evaluate(node, values))))

    return field.convert(rate, leaf)


def solve_exactly(kinetics: Kinetics, face: Mask, totals: Floats, budget: Budget) -> list[Floats]:
    """Returns every equilibrium on the face with these conserved totals, or raises BeyondAlgebra."""
    pieces = smooth_pieces(kinetics.model)
    found = [state for rates in pieces for state in _solutions(kinetics, rates, face, totals, budget)]
    return found if len(pieces) == 1 else [state for state in found if is_equilibrium(kinetics, state)]


def _solutions(
    kinetics: Kinetics, reactions: Rates, face: Mask, totals: Floats, budget: Budget
) -> list[Floats]:
    if (
        face.sum() > WIDE
        and np.count_nonzero(kinetics.jacobian(1.0 * face)[np.ix_(face, face)]) > _DENSEST * face.sum()
    ):
        raise BeyondAlgebra  # as with many groups that all meet
    field = Field(kinetics.size, budget)
    rates = [_on_face(kinetics, rate, face, field) for rate in reactions]
    present = [int(index) for index in np.flatnonzero(face)]
    equations = [rate.top for index, rate in enumerate(rates) if index not in kinetics.pivots]
    for law, total in zip(kinetics.laws, totals, strict=True):
        start = field.ring.constant(-exact(total))
        equations.append(sum((exact(law[index]) * field.ring.gen(index) for index in present), start))
    points = positive_solutions(equations, [rate.bottom for rate in rates], frozenset(present), budget)
    fractions = [[point.get(index) for index in range(kinetics.size)] for point in points]
    try:
        return [np.array([0.0 if f is None else int(f.p) / int(f.q) for f in row]) for row in fractions]
    except OverflowError:
        raise BeyondAlgebra from None
