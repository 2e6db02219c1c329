"""Bounds on the population that follow from the form of the reactions."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.signs import proves_positive
from fem_epi.model.expressions import names_in
from fem_epi.model.structure import terms

_MOST_PROOFS = 30


@dataclass(frozen=True)
class Bound:
    """The sum u of `members` obeys u' <= inflow - rate·u, but for diffusion."""

    members: tuple[str, ...]
    inflow: float
    rate: float

    @property
    def ceiling(self) -> float:
        """What u ends up below, whatever its start."""
        return self.inflow / self.rate if self.rate > 0 else math.inf

    def after(self, start: float, t: float) -> float:
        """The solution of u' = inflow - rate·u."""
        decay = min(-self.rate * t, 600.0)
        return start * math.exp(decay) + self.inflow * (-math.expm1(decay) / self.rate if self.rate else t)


def total_bound(setting: Setting) -> Bound | None:
    """It holds for the mean over the domain, and at every point if all compartments diffuse alike."""
    return _bound(setting, setting.model.compartments, sympy.Add(*setting.model.reactions))


def pointwise_bounds(setting: Setting) -> list[Bound]:
    """For each compartment fed only by a constant inflow. By the maximum principle they hold everywhere."""
    model = setting.model
    found = [
        _bound(setting, (name,), reaction)
        for name, reaction in zip(model.compartments, model.reactions, strict=True)
        if name not in model.infected and any(not term.has(*model.symbols) for term in terms(reaction))
    ]
    return [bound for bound in found if bound and bound.inflow > 0 and bound.rate > 0]


def _bound(setting: Setting, members: Sequence[str], rate: sympy.Expr) -> Bound | None:
    """Reads off the constant and the linear terms, and proves that every other term is a loss."""
    constants, symbols = setting.case.parameters.constants, setting.model.symbols
    if not setting.sealed or not names_in(rate) <= {*constants, *setting.model.compartments}:
        return None
    factors: dict[sympy.Expr, float] = defaultdict(float)
    for term in sympy.Add.make_args(rate):
        parts = [part.as_independent(*symbols, as_Add=False) for part in terms(term)]
        if not all(rest.is_Atom for _, rest in parts):  # opened, S*(1 - exp(-I)) would hold a gain
            parts = [term.as_independent(*symbols, as_Add=False)]
        for factor, rest in parts:
            factors[rest] += setting.value(factor)
    if not all(map(math.isfinite, factors.values())):
        return None
    inflow = factors.pop(sympy.S.One, 0.0) + factors.pop(sympy.S.Zero, 0.0)
    least = min(0.0 - factors.pop(sympy.Symbol(name), 0.0) for name in members)
    losses = [-part if factor > 0 else part for part, factor in factors.items() if factor != 0]
    known = {name: value for name, value in constants.items() if name not in setting.model.compartments}
    if len(losses) <= _MOST_PROOFS and all(proves_positive(loss, known) for loss in losses):
        return Bound(tuple(members), inflow, least)
    return None
