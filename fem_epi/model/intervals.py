"""Interval arithmetic: bounds on a Program's result while its inputs range between bounds of their own.

The bounds may be wider than the true range, but never narrower. They are NaN where no value is defined.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_epi.model.program import OPERATIONS, Program

Pair = tuple[Any, Any]  # the least and the greatest value, as numbers or arrays

_RISING = ("add", "exp", "tanh", "floor", "min", "max")  # in each argument
_JUMPING = ("lt", "le", "floor")


class Bounds(NamedTuple):
    low: Any
    high: Any
    may_jump: Any = False


def enclose(program: Program, inputs: Mapping[str, Bounds]) -> Bounds:
    """Of the program's first expression."""
    slots: dict[int, Pair] = {slot: (value, value) for slot, value in program.constants.items()}
    may_jump: Any = False
    for name, slot in program.inputs.items():
        slots[slot] = inputs[name][:2]
        may_jump = may_jump | inputs[name].may_jump
    with np.errstate(all="ignore"):
        for slot, operation, places in program.steps:
            squared = operation == "mul" and places[0] == places[1]
            arguments = [slots[place] for place in places]
            low, high = slots[slot] = _square(arguments[0]) if squared else _apply(operation, arguments)
            if operation in _JUMPING:
                may_jump = may_jump | (low < high)
    return Bounds(*slots[program.outputs[0]], may_jump)


def _apply(operation: str, arguments: list[Pair]) -> Pair:
    if operation in _RISING:
        function, (lows, highs) = OPERATIONS[operation][0], zip(*arguments, strict=True)
        return function(*lows), function(*highs)
    return _RULES[operation](*arguments)


def _corners(function: Callable[[Any, Any], Any], a: Pair, b: Pair) -> Pair:
    """For a function that is monotone in each argument. A corner such as 0·∞ is left to the others."""
    p, q, r, s = (function(first, second) for first in a for second in b)
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def _unbounded_where(condition: Any, bounds: Pair) -> Pair:
    return np.where(condition, -np.inf, bounds[0]), np.where(condition, np.inf, bounds[1])


def _holds_zero(a: Pair) -> Any:
    return np.less_equal(a[0], 0) & np.greater_equal(a[1], 0)


def _absolute(a: Pair) -> Pair:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _square(a: Pair) -> Pair:
    low, high = _absolute(a)
    return low * low, high * high


def _divide(a: Pair, b: Pair) -> Pair:
    return _unbounded_where(np.less(b[0], 0) & np.greater_equal(b[1], 0), _corners(np.divide, a, b))


def _power(base: Pair, exponent: Pair) -> Pair:
    """It is monotone on each side of a base of 0."""
    low, high = _corners(np.power, base, exponent)
    at_zero = _corners(np.power, (np.where(_holds_zero(base), 0.0, np.nan),) * 2, exponent)
    return np.fmin(low, at_zero[0]), np.fmax(high, at_zero[1])


def _from_zero(function: Callable[[Any], Any]) -> Callable[[Pair], Pair]:
    return lambda a: (function(np.maximum(a[0], 0)), function(a[1]))


def _reaches(a: Pair, phase: float, period: float) -> Any:
    return np.ceil((a[0] - phase) / period) < (a[1] - phase) / period


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Pair], Pair]:
    def bounds(a: Pair) -> Pair:
        ends = function(a[0]), function(a[1])
        low = np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return low, np.where(_reaches(a, crest, 2 * np.pi), 1.0, np.maximum(*ends))

    return bounds


def _equal(a: Pair, b: Pair) -> Pair:
    """A value that moves is equal to another only for an instant, which no integral feels."""
    always = np.equal(a[0], a[1]) & np.equal(a[0], b[0]) & np.equal(b[0], b[1])
    return 1.0 * always, 1.0 * always


def _where(condition: Pair, yes: Pair, no: Pair) -> Pair:
    may_hold, may_fail = np.not_equal(condition[0], 0) | np.not_equal(condition[1], 0), _holds_zero(condition)
    low = np.fmin(np.where(may_hold, yes[0], np.nan), np.where(may_fail, no[0], np.nan))
    return low, np.fmax(np.where(may_hold, yes[1], np.nan), np.where(may_fail, no[1], np.nan))


_RULES: dict[str, Callable[..., Pair]] = {
    "mul": lambda a, b: _corners(np.multiply, a, b),
    "div": _divide,
    "pow": _power,
    "log": _from_zero(np.log),
    "sqrt": _from_zero(np.sqrt),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": lambda a: _unbounded_where(_reaches(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1]))),
    "abs": _absolute,
    "lt": lambda a, b: (1.0 * np.less(a[1], b[0]), 1.0 * np.less(a[0], b[1])),
    "le": lambda a, b: (1.0 * np.less_equal(a[1], b[0]), 1.0 * np.less_equal(a[0], b[1])),
    "eq": _equal,
    "where": _where,
}
