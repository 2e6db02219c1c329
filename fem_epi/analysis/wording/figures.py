"""Numbers and lists as a reader wants them."""

import math
from collections.abc import Iterable, Sequence


def rounded(value: float, error: float = 0.0, most: int = 4) -> str:
    """With no more digits than are right."""
    digits = most
    if error > 0 and value and math.isfinite(value) and math.isfinite(error):
        digits = min(most, max(1, math.floor(math.log10(abs(value))) - math.ceil(math.log10(2 * error)) + 1))
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(most, 7)}g}"


def runs(noun: str, indices: Sequence[int]) -> str:
    """Such as "modes 1 to 4, 7"."""
    listed = set(indices)
    firsts = [index for index in indices if index - 1 not in listed]
    lasts = [index for index in indices if index + 1 not in listed]
    parts = (str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
    return f"{noun}{'s' * (len(indices) > 1)} {first_few(parts, 8)}"


def first_few(items: Iterable[str], most: int) -> str:
    listed = list(items)
    return ", ".join(listed[:most] + ["..."] * (len(listed) > most))
