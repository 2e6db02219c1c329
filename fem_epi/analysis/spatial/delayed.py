"""Growth rates when a coupling looks back in time.

A disturbance that grows at the rate s is seen exp(-s·τ) times as large a delay τ earlier, which gives an
operator J(s). Where all feedback is positive, as for an infection in a population free of it, the rightmost
root is the real s at which the principal eigenvalue of J(s) is s. Any other delay is not judged.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.growth import Growth, rightmost
from fem_epi.analysis.spatial.operators import Operator
from fem_epi.analysis.spatial.pivots import is_cooperative
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings.coupling import as_local, total_lags

_SHARP = 1e-6  # the relative error of a root
_MOST_DECAY = 30.0  # in the longest delay, as an exponent


def longest_lag(case: Case) -> float:
    return max(total_lags(case.couplings, case.parameters.constants), default=0.0)


def delayed_growth(frozen: Frozen, state: Floats) -> Growth:
    # With each delay weighted differently, so that no g(t) - g(t - τ) cancels.
    fading, growth = frozen.fading(1 / longest_lag(frozen.case)), Growth()
    for group in fading.jacobian(state).groups():
        instant = frozen.jacobian(state, group)
        if not _differ(instant, fading.jacobian(state, group)):
            growth |= rightmost(frozen, state, group)
        elif is_cooperative(instant) and _feeds_back_positively(frozen, state, group):
            growth |= _real_root(frozen, state, group)
        else:
            growth |= Growth(doubt=_not_judged(frozen, group, rightmost(frozen, state, group)))
    return growth


def _differ(one: Operator, other: Operator) -> bool:
    probe = np.random.default_rng(0).uniform(1, 2, one.layout.size)
    return bool((one @ probe != other @ probe).any())


def _feeds_back_positively(frozen: Frozen, state: Floats, group: Indices) -> bool:
    couplings = frozen.case.couplings
    inner = frozen.slopes([as_local(sympy.Symbol(each.name), couplings) for each in couplings], state)
    outer = frozen.slopes(frozen.case.sources, state, by=[sympy.Symbol(each.name) for each in couplings])
    for reads, acts in zip(inner[..., group].swapaxes(0, 1), outer[:, group].T, strict=True):
        if reads.max() * acts.min() < 0 or reads.min() * acts.max() < 0:
            return False
    return True


def _real_root(frozen: Frozen, state: Floats, group: Indices) -> Growth:
    """It lies between 0 and the rate without the delay, since that falls as s rises."""
    from scipy.optimize import brentq

    @cache
    def at(rate: float) -> Growth:
        return rightmost(frozen.fading(rate), state, group)

    def excess(rate: float) -> float:
        return at(rate).value.real - rate

    if at(0.0).verdict == "marginal":
        return at(0.0)
    end = max(excess(0.0), -_MOST_DECAY / longest_lag(frozen.case))
    if not excess(0.0) * excess(end) < 0:
        return Growth(end, at(0.0).error, is_rightmost=False)
    root = brentq(excess, 0.0, end, xtol=1e-300, rtol=_SHARP)
    return replace(at(root), value=root, error=abs(root) * (_SHARP + at(root).error / abs(at(root).value)))


def _not_judged(frozen: Frozen, group: Indices, instant: Growth) -> str:
    case = frozen.case
    delays = ", ".join(each.name for each in case.couplings if each.lag(case.parameters.constants))
    names = ", ".join(case.compartments[column] for column in group)
    return (
        f"The delay of {delays} was not judged: it may make {names} oscillate, which cannot be told when "
        f"the steady state varies in space. Without the delay they would be {instant.verdict}."
    )
