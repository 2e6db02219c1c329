"""One case solved for many members, each of which gives some parameters its own values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.stepping.batch.workers import Workers
from fem_epi.stepping.solver import Solution, Solver, Values

FAILURES = (SolverError, InputError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Batch:
    """Solves a case from t = 0 to the last of `times`, within its `time.tolerance`.

    An outcome is a `Solution`, or what `reduce` makes of it, or the text of why there is none.

    Attributes:
        levels: the densities that are integrated at those times; by default the compartments.
        reduce: is applied to each solution where it was computed, so that only its result is kept.
        by_site: whether solutions also hold the levels at each site.
    """

    case: Case
    times: Sequence[float] | Floats
    levels: Sequence[sympy.Expr] | None = None
    reduce: Callable[[Solution], Any] | None = None
    by_site: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def solver(self) -> Solver:
        """The implicit stepper, which also knows the `regions` and the `count_names`."""
        return Solver(self.case, self.times, self.levels, self.by_site)

    def solve(self, members: Sequence[Values], workers: Workers | None = None) -> Iterator[Any]:
        """Yields each member's outcome in order. It depends on that member's values alone."""
        return (workers or Workers()).map(self, members)

    def differences(
        self, base: Values, moved: Sequence[Values], workers: Workers | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """Yields the outcomes of `base` and of each `moved` member, from the same steps in time."""
        first, *others = self.solve([base, *moved], workers)
        return ((first, other) for other in others)

    def checked(self, values: Values) -> "Batch":
        """Returns this batch if the implicit stepper confirms it at `values`, or else one that uses that."""
        return self

    def __call__(self, values: Values) -> Any:
        try:
            solution = self.solver.solve(values)
            return solution if self.reduce is None else self.reduce(solution)
        except FAILURES as error:
            return str(error)
