"""One line of the comparison, and the rule that marks it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fem_epi.model.expressions import parse_number

AGREES, MISPRINT, FAILURE = "agrees", "known misprint", "failure"


@dataclass(frozen=True)
class Row:
    """`exact` comes from theory or an independent computation; `printed` is None if the paper is silent."""

    quantity: str
    printed: tuple[str, ...] | None
    exact: Sequence[float] | None
    computed: Sequence[float] | None
    outcome: str
    note: str | None = None


def close(computed: Sequence[float], exact: Sequence[float], tolerance: float, floor: float = 0.0) -> bool:
    pairs = zip(computed, exact, strict=False)
    return len(computed) == len(exact) and all(abs(a - b) <= tolerance * abs(b) + floor for a, b in pairs)


def as_printed(computed: Sequence[float], printed: Sequence[str]) -> bool:
    """A decimal may be rounded or cut short. A whole number or a fraction must be met."""

    def met(value: float, text: str) -> bool:
        number, decimals = parse_number(text, "printed"), text.partition(".")[2]
        if not decimals.isdigit():
            return math.isclose(value, number, rel_tol=1e-8, abs_tol=1e-12)
        return -0.5 <= (abs(value) - abs(number)) * 10 ** len(decimals) < 1 and value * number >= 0

    return len(computed) == len(printed) and all(map(met, computed, printed))


def compare(
    quantity: str,
    computed: Sequence[float],
    exact: Sequence[float] | None,
    tolerance: float,
    printed: tuple[str, ...] | None = None,
    misprint: str | None = None,
) -> Row:
    """A misprint excuses the paper, never the computation, and only while the two do differ."""
    note: str | None
    if exact is not None and not close(computed, exact, tolerance):
        outcome, note = FAILURE, f"differs from the exact value by more than {tolerance:g}"
    elif printed is None or as_printed(computed, printed):
        outcome, note = (FAILURE, "listed as a misprint, yet it agrees") if misprint else (AGREES, None)
    else:
        outcome, note = (MISPRINT, misprint) if misprint else (FAILURE, "differs from the printed value")
    return Row(quantity, printed, exact, computed, outcome, note)
