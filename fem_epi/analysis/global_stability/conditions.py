"""Checking a stated condition, and finding the admissible interval of a free constant."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy

from fem_epi.analysis.global_stability.sampling import StateSpace, with_errors
from fem_epi.analysis.global_stability.signs import proves_positive
from fem_epi.analysis.global_stability.statements import Report, point
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Opaque, Where
from fem_epi.model.lyapunov import Comparison, Free
from fem_epi.model.program import Program, evaluate

COMPUTED, PROVED, SAMPLED, COUNTEREXAMPLE = "computed", "proved", "sampled", "counterexample"
UNPROVED = "no violation among the states sampled, which is no proof"
_TIE = 1e-12  # two numbers this close, relatively, are equal


def finding(condition: str, holds: bool | None, evidence: str, detail: str, **numbers: object) -> Report:
    """Builds the report on one condition. `holds` is None if it was neither shown nor refuted."""
    return {"condition": condition, "holds": holds, "evidence": evidence, "detail": detail, **numbers}


def compare(left: float, sign: str, right: float) -> bool:
    if math.isclose(left, right, rel_tol=_TIE):
        return "=" in sign
    return ("<" in sign and left < right) or (">" in sign and left > right)


def fraction(value: float) -> str:
    """Writes a number as papers do: as a short fraction such as 289/240, or else as a decimal."""
    if math.isfinite(value):
        short = Fraction(value).limit_denominator(10_000)
        if math.isclose(short, value, rel_tol=1e-13) and 1000 % short.denominator and abs(value) < 1000:
            return f"{short} = {value:.7g}"
    return "undefined" if math.isnan(value) else f"{value:.7g}"


def number(expression: sympy.Expr, values: Mapping[str, float]) -> float:
    """Evaluates an expression, giving 0 if it is no more than what rounding leaves of a difference."""
    value, error = map(float, with_errors(Program([expression], guarded=False), values)[0])
    return 0.0 if abs(value) < error < math.inf and not expression.has(Opaque) else value


def check_numbers(condition: Comparison, values: Mapping[str, float]) -> Report:
    left, right = number(condition.left, values), number(condition.right, values)
    holds = math.isfinite(left - right) and compare(left, condition.sign, right)
    detail = f"{left:.7g} against {right:.7g}".replace("nan", "no value")
    return finding(condition.text, holds, COMPUTED, detail, left=left, right=right)


def check(condition: Comparison, values: Mapping[str, float], space: StateSpace) -> Report:
    """Checks a stated condition. One that names compartments must hold at all positive states."""
    varying = [name for name in space.names if name in names_in(condition.left, condition.right)]
    if not varying:
        return check_numbers(condition, values)
    excess = condition.left - condition.right
    gaps = {"<": [-excess], ">": [excess], "=": [excess, -excess]}[condition.sign[0]]
    strict = "=" not in condition.sign
    if all(proves_positive(gap, values, strict) for gap in gaps):
        return finding(condition.text, True, PROVED, f"for all positive {', '.join(varying)}")
    for gap in gaps:
        witness = space.find_positive(-gap, values)
        state = witness.state if witness else _tie(gap, values, space) if strict else None
        if state is not None:
            at = {name: state[name] for name in varying}
            sides = check_numbers(condition, {**values, **state})
            detail = f"{sides['detail']} at {point(at)}"
            return sides | finding(condition.text, False, COUNTEREXAMPLE, detail, state=at)
    return finding(condition.text, None, SAMPLED, UNPROVED)


def _tie(gap: sympy.Expr, values: Mapping[str, float], space: StateSpace) -> dict[str, float] | None:
    """Finds a state where `gap` is exactly zero. With exp or tanh in it, a zero may be mere underflow."""
    if gap.has(sympy.exp) or any(part.operation == "tanh" for part in gap.atoms(Opaque)):
        return None
    states = space.sample(500)
    gaps = evaluate(gap, {**values, **dict(zip(space.names, states.T, strict=True))}, guarded=False)
    ties = np.flatnonzero(np.broadcast_to(gaps, len(states)) == 0)
    if len(ties) == len(states) or (len(ties) and gap.has(Where)):
        return dict(zip(space.names, states[ties[0]].tolist(), strict=True))
    return None


def interval(free: Free, values: Mapping[str, float], chosen: float | None = None) -> Report:
    """Reports a free constant's limits and its value: `chosen`, the middle, or the lower limit."""
    low, high = (
        default if limit is None else number(limit, values)
        for limit, default in zip(free.limits, (-math.inf, math.inf), strict=True)
    )
    signs = ["<" if strict else "<=" for strict in free.strict]
    empty = not compare(low, min(signs, key=len), high) or low == math.inf or high == -math.inf
    if chosen is not None:
        value = chosen
    elif empty:
        value = low
    elif math.isfinite(high - low):
        value = (low + high) / 2
    else:
        value = low + max(abs(low), 1) if math.isfinite(low) else high - max(abs(high), 1)
    fits = not empty and compare(low, signs[0], value) and compare(value, signs[1], high)
    if empty:
        detail = f"the interval is empty, with lower limit {fraction(low)} and upper limit {fraction(high)}"
    else:
        detail = f"from {fraction(low)} to {fraction(high)}; {free.name} = {value:.7g} is used"
    numbers = {"name": free.name, "interval": None if empty else [low, high], "lower": low, "upper": high}
    return finding(free.text, fits, COMPUTED, detail, **numbers, value=value)
