"""The reactions' derivatives at a constant state, one matrix for each way through the couplings."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from fem_epi.analysis.problem.kinetics import slopes_of
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Value, evaluate


@dataclass(frozen=True, eq=False)
class Part:
    """One way through the couplings: `matrix` acts on the state `delay` ago, once they have gathered it."""

    matrix: Floats
    couplings: tuple[Coupling, ...]
    delay: float
    ranges: tuple[float, ...]

    def on_mode(self, eigenvalue: float) -> Floats:
        """Returns the matrix as it acts on one mode, without the delay. Every coupling must have a symbol."""
        if eigenvalue and any(coupling.kind == "domain" for coupling in self.couplings):
            return 0 * self.matrix
        return self.matrix / np.prod([1 + length**2 * eigenvalue for length in self.ranges])


def linearised(case: Case, t: float, state: Floats) -> tuple[Floats, list[Part]]:
    """Returns the local Jacobian and the parts, for a case whose coefficients do not vary in space."""
    values = case.parameters.at(t, names_in(*case.expressions))
    values = {name: float(np.ravel(value)[0]) for name, value in values.items()}
    values |= dict(zip(case.compartments, state, strict=True))
    for coupling in case.couplings:
        values[coupling.name] = float(evaluate(coupling.local, values))
    return linearised_with(case, lambda _: values)


def linearised_with(
    case: Case,
    values: Callable[[float], Mapping[str, Value]],
    shape: tuple[int, ...] = (),
    steep: float = 0.0,
) -> tuple[Floats, list[Part]]:
    """Returns the local Jacobian and the parts, at many places or times at once.

    Args:
        values: takes a lag to all that a rate may read that long ago, with the compartments and couplings.
        shape: that of the values, which the matrices have in front.
        steep: what stands for a slope of +∞.
    """
    constants = case.parameters.constants

    def through(rows: tuple[sympy.Expr, ...], weights: Floats, way: tuple[Coupling, ...]) -> Iterator[Part]:
        delay, ranges = sum(c.lag(constants) for c in way), tuple(c.length(constants) for c in way)

        def slopes(names: tuple[str, ...]) -> Floats:
            entries = slopes_of(rows, names).stacked(values(delay), shape).reshape(*shape, len(rows), -1)
            return weights @ np.where(np.isfinite(entries), entries, steep * (entries > 0))

        yield Part(slopes(case.compartments), way, delay, tuple(filter(None, ranges)))
        for used in (coupling for coupling in case.couplings if coupling.name in names_in(*rows)):
            yield from through((used.local,), slopes((used.name,)), (*way, used))

    local, *parts = through(tuple(case.model.reactions), np.eye(len(case.compartments)), ())
    return local.matrix, [part for part in parts if part.matrix.any()]
