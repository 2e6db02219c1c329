"""Weights of the polynomial through past solutions, on which BDF methods rest."""

import math
from collections.abc import Sequence


def interpolation(times: Sequence[float], t: float) -> list[float]:
    """Weights that give the polynomial's value at `t`."""
    return [math.prod([(t - other) / (own - other) for other in times if other != own]) for own in times]


def corrector(past: Sequence[float], t: float) -> tuple[float, list[float]]:
    """(c, weights) such that the BDF step to `t` solves  u = Σ weights·past values + c·F(t, u)."""
    c = 1 / sum(1 / (t - own) for own in past)
    return c, [c * weight / (t - own) for own, weight in zip(past, interpolation(past, t), strict=True)]


def local_error(times: Sequence[float]) -> list[float]:
    """Weights that estimate the error of the step to times[0], at the order len(times) - 2."""
    reach = (times[0] - times[1]) / (times[0] - times[-1])
    return [reach, *(-reach * weight for weight in interpolation(times[1:], times[0]))]
