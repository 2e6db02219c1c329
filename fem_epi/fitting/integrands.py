"""What a solver must integrate to give the observed series.

Parameters go under the integral, so a reported share may differ by region or change in time.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fitting.observed import Observed
from fem_epi.model.expressions import names_in
from fem_epi.model.program import EMPTY
from fem_epi.stepping.incidence import counted_rates


class Integrands:
    """`counts` are rates to integrate over space and time, and `levels` densities to integrate over space."""

    def __init__(self, case: Case, all_observed: Sequence[Observed]) -> None:
        rates = {sympy.Symbol(name): rate for name, rate in counted_rates(case).items()}
        self.counts, self.levels = dict[str, sympy.Expr](), list[sympy.Expr]()
        self._sources: list[str | slice] = []  # a count's name, or a numerator and perhaps a denominator
        for number, each in enumerate(all_observed, 1):
            if each.is_count:
                self.counts[name := f"observed[{number}]"] = each.expression.xreplace(rates)
                self._sources.append(name)
            else:
                parts = _share(each.expression, case) if case.mesh is not None else [each.expression]
                self._sources.append(slice(len(self.levels), len(self.levels) + len(parts)))
                self.levels += parts

    def observed(self, levels: Floats, counts: Mapping[str, Floats]) -> Floats:
        """Each series along the first axis, from the integrals of `levels` (likewise) and of `counts`."""

        def one(source: str | slice) -> Floats:
            if isinstance(source, str):
                return counts[source]
            numerator, *denominator = levels[source]
            return numerator / (denominator[0] + EMPTY) if denominator else numerator

        return np.array([one(source) for source in self._sources])


def _share(expression: sympy.Expr, case: Case) -> list[sympy.Expr]:
    """A sum of compartments as it is. A share, which is one of totals, as numerator and denominator."""
    below = sympy.fraction(expression.together())[1]
    people = [factor for factor in sympy.Mul.make_args(below) if names_in(factor) & set(case.compartments)]
    denominator = sympy.Mul(*people)
    return [expression.together() * denominator, denominator] if people else [expression]
