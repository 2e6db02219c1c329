"""The reactions' derivatives at a constant state, one matrix for each way through the couplings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, evaluate


@dataclass(frozen=True, eq=False)
class Part:
    """Acts as `matrix` on the state `delay` ago, after the `couplings` have gathered it in turn."""

    matrix: Floats
    couplings: tuple[Coupling, ...]
    delay: float
    ranges: tuple[float, ...]

    def on_mode(self, eigenvalue: float) -> Floats:
        """Without the delay. Every coupling must have a symbol."""
        if eigenvalue and any(coupling.kind == "domain" for coupling in self.couplings):
            return 0 * self.matrix
        return self.matrix / np.prod([1 + length**2 * eigenvalue for length in self.ranges])


def linearised(case: Case, t: float, state: Floats) -> tuple[Floats, list[Part]]:
    """The local Jacobian and the parts, for a case whose coefficients do not vary in space."""
    values = case.parameters.at(t, names_in(*case.expressions))
    values = {name: float(np.ravel(value)[0]) for name, value in values.items()}
    values |= dict(zip(case.compartments, state, strict=True))
    constants = case.parameters.constants
    for coupling in case.couplings:
        values[coupling.name] = float(evaluate(coupling.local, values))

    def slopes(rows: Sequence[sympy.Expr], names: Sequence[str]) -> Floats:
        entries = Program(derivatives(rows, [sympy.Symbol(name) for name in names])).stacked(values)
        return np.where(np.isfinite(entries), entries, 0.0).reshape(len(rows), len(names))

    def through(rows: Sequence[sympy.Expr], weights: Floats, way: tuple[Coupling, ...]) -> Iterator[Part]:
        delay, ranges = sum(c.lag(constants) for c in way), tuple(c.length(constants) for c in way)
        yield Part(weights @ slopes(rows, case.compartments), way, delay, tuple(filter(None, ranges)))
        for used in (coupling for coupling in case.couplings if coupling.name in names_in(*rows)):
            yield from through([used.local], weights @ slopes(rows, [used.name]), (*way, used))

    local, *parts = through(case.model.reactions, np.eye(len(case.compartments)), ())
    return local.matrix, [part for part in parts if part.matrix.any()]
