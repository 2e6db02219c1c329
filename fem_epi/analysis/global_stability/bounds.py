"""Bounds on the population that follow from the form of the reactions."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.signs import proves_positive
from fem_epi.fem.integrals import Integrals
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
        """The level that the sum ends up below, whatever its start."""
        return self.inflow / self.rate if self.rate > 0 else math.inf

    def after(self, start: float, t: float) -> float:
        """Returns the solution at time t of u' = inflow - rate·u."""
        decay = min(-self.rate * t, 600.0)
        return start * math.exp(decay) + self.inflow * (-math.expm1(decay) / self.rate if self.rate else t)


def total_bound(setting: Setting, integrals: Integrals | None = None) -> Bound | None:
    """Bounds the mean population, and that at every point if all is uniform and diffuses alike.

    Coefficients that vary in space need `integrals`.
    """
    net = sympy.Add(*(term for reaction in setting.model.reactions for term in terms(reaction)))
    return _bound(setting, setting.model.compartments, net, integrals, averaged=True)


def pointwise_bounds(setting: Setting, integrals: Integrals | None = None) -> list[Bound]:
    """Bounds each compartment that is fed only by a given inflow, everywhere, by the maximum principle."""
    model = setting.model
    if not setting.case.plain:
        return []
    found = [
        _bound(setting, (name,), reaction, integrals, averaged=False)
        for name, reaction in zip(model.compartments, model.reactions, strict=True)
        if name not in model.infected and any(not term.has(*model.symbols) for term in terms(reaction))
    ]
    return [bound for bound in found if bound and bound.inflow > 0 and bound.rate > 0]


def _bound(
    setting: Setting, members: Sequence[str], rate: sympy.Expr, integrals: Integrals | None, averaged: bool
) -> Bound | None:
    """Reads off the constant and the linear terms, and proves that every other term is a loss."""
    parameters = setting.case.parameters
    names = names_in(rate).difference(setting.model.compartments)
    if (
        not setting.sealed
        or names & parameters.temporal
        or any(coupling.name in names for coupling in setting.case.couplings)
        or (integrals is None and names & parameters.spatial)
    ):
        return None
    factors = _factors(setting, rate)
    highest = {
        part: float(integrals.maximum(factor) if integrals and np.ndim(factor) else factor)
        for part, factor in factors.items()
    }
    if not all(map(math.isfinite, highest.values())):
        return None
    inflow = highest.pop(sympy.S.One, 0.0)
    if averaged and integrals and np.ndim(factors[sympy.S.One]):
        inflow = float(integrals.integrate(np.asarray(factors[sympy.S.One]))) / integrals.measure
    least = min(0.0 - highest.pop(sympy.Symbol(name), 0.0) for name in members)
    known = {name: parameters.constants[name] for name in names & parameters.constants.keys()}
    others = [part for part in highest if np.ndim(factors[part]) or highest[part] != 0]
    if len(others) <= _MOST_PROOFS and all(
        highest[part] <= 0 and not names_in(part) & (names - known.keys()) and proves_positive(part, known)
        for part in others
    ):
        return Bound(tuple(members), inflow, least)
    return None


def _factors(setting: Setting, rate: sympy.Expr) -> dict[sympy.Expr, Any]:
    """Splits `rate` into functions of the state, each with the number or field that multiplies it."""
    symbols = setting.model.symbols
    factors: dict[sympy.Expr, Any] = defaultdict(float)
    for term in sympy.Add.make_args(rate) if rate != 0 else ():
        parts = [part.as_independent(*symbols, as_Add=False) for part in terms(term)]
        if not all(rest.is_Atom for _, rest in parts):  # opened, S*(1 - exp(-I)) would hold a gain
            parts = [term.as_independent(*symbols, as_Add=False)]
        for factor, rest in parts:
            factors[rest] = factors[rest] + setting.case.parameters.evaluate(factor)
    return factors
