"""The feasible region: the states that every solution ends up among."""

from dataclasses import dataclass

import sympy

from fem_epi.analysis.global_stability.bounds import Bound, pointwise_bounds, total_bound
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.signs import rational
from fem_epi.model.functions import LessOrEqual, Where


@dataclass(frozen=True)
class Region:
    """The states at which the sum of each bound's members is below its ceiling."""

    bounds: tuple[Bound, ...]

    def __str__(self) -> str:
        return " and ".join(f"{' + '.join(b.members)} <= {b.ceiling:.7g}" for b in self.bounds)

    def ceiling(self, name: str) -> float:
        return min((bound.ceiling for bound in self.bounds if name in bound.members), default=float("inf"))

    def restricted(self, expression: sympy.Expr) -> sympy.Expr:
        """Returns an expression that is `expression` inside the region, and -1 outside."""
        sums = [(sympy.Add(*map(sympy.Symbol, b.members)), rational(b.ceiling)) for b in self.bounds]
        return Where(sympy.Mul(*(LessOrEqual(*pair) for pair in sums)), expression, -sympy.S.One)


def feasible_region(setting: Setting) -> Region:
    bounds, total = pointwise_bounds(setting), total_bound(setting)
    alike = all(value == setting.diffusion[0] for value in setting.diffusion)
    if alike and total is not None and total.inflow > 0 and total.rate > 0:
        bounds.append(total)
    return Region(tuple(bounds))
