"""Numbers and lists as a reader wants them, for every message, printout and page."""

import math
from collections.abc import Iterable, Sequence


def rounded(value: float, error: float = 0.0, most: int = 4) -> str:
    """Writes `value` with at most `most` significant digits, and none beyond the first that `error` touches.

    >>> rounded(2.515, 0.16), rounded(2.98, 0.16), rounded(1234567.0), rounded(2.0)
    ('2.5', '3.0', '1235000', '2')
    """
    if error > 0 and value and math.isfinite(value) and math.isfinite(error):
        last, first = (math.floor(math.log10(each)) for each in (2 * error, abs(value)))
        if first - last + 1 < most and last < 0 and first > -5:  # a final zero is then a digit that is known
            return f"{value:.{-min(last, first)}f}"
        most = min(most, max(1, first - last + 1))
    return f"{float(f'{value:.{most}g}') + 0.0:.{max(most, 7)}g}"


def typeset(value: float | None, digits: int = 4) -> str:
    """Writes `value` for a page or a figure: a head count in full, a true minus sign, and a dash for none.

    >>> typeset(1234567.8), typeset(-0.012345), typeset(None)
    ('1,234,568', '−0.01235', '–')
    """
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"
    return text.replace("-", "−")


def listed(items: Iterable[object], most: int = 10, last: str = ", ") -> str:
    """Joins the first `most` items with commas, and counts the rest. `last` stands before the final item.

    >>> listed("abc"), listed("abc", last=" and "), listed("abcde", 2)
    ('a, b, c', 'a, b and c', 'a, b, and 3 more')
    """
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])}, and {len(words) - most:,} more"
    return last.join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def runs(noun: str, indices: Sequence[int]) -> str:
    """Names rising whole numbers by their unbroken runs.

    >>> runs("mode", [1, 2, 3, 4, 7])
    'modes 1 to 4, 7'
    """
    present = set(indices)
    firsts = [index for index in indices if index - 1 not in present]
    lasts = [index for index in indices if index + 1 not in present]
    parts = (str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
    return f"{noun}{'s' * (len(indices) > 1)} {listed(parts, 8)}"
