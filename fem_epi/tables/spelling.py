"""Names and numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from fem_epi.errors import InputError, suggestion

# Letters that Unicode does not take apart into a plain letter and an accent.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ı": "i", "æ": "ae", "œ": "oe", "ʼ": ""}
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:_\d{2,3})*_\d{3}")
_WHOLE = re.compile(r"[+-]?\d*")
_FRACTION = re.compile(r"\d*(?:[eE][+-]?\d+)?")


class Names:
    """Finds a name among known ones, whatever its case, spaces, punctuation and accents."""

    def __init__(self, known: Iterable[str]) -> None:
        self._known = list(dict.fromkeys(known))
        self._spellings: list[dict[str, list[str]]] = [{}, {}, {}]
        for name in self._known:
            for spellings, key in zip(self._spellings, _keys(name), strict=True):
                spellings.setdefault(key, []).append(name)

    def candidates(self, name: str) -> list[str]:
        """The known names that match in the strictest way that any does."""
        matches = (spellings.get(key) for spellings, key in zip(self._spellings, _keys(name), strict=True))
        return next(filter(None, matches), [])

    def match(self, name: str, kind: str = "region") -> str:
        found = self.candidates(name)
        if len(found) > 1:
            raise InputError(
                f"'{name}' could be the {kind} {' or '.join(map(repr, found))}. Spell it exactly."
            )
        if not found:
            raise InputError(
                f"there is no {kind} '{name.strip()[:100]}'. {suggestion(name.strip(), self._known)}"
            )
        return found[0]


def _keys(name: str) -> tuple[str, str, str]:
    tidy = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", tidy).translate(_PLAIN_LETTERS)))
    if re.fullmatch(r"[0-9]+(\.0+)?", tidy):  # spreadsheets drop the zeros in front of a code
        letters = tidy.partition(".")[0].lstrip("0") or "0"
    elif not any(map(str.isalpha, letters)):  # 1.11 and 11.1 are different codes
        letters = tidy
    return name, tidy, letters


def parse_number(text: str, decimal: str) -> float | None:
    """The number, if `text` is one with this decimal mark and any well-placed thousands separators."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("٫", decimal)
    whole, _, fraction = text.partition(decimal)
    if decimal not in text and (exponent := re.search(r"[eE][+-]?\d+$", text)):
        whole, fraction = text[: exponent.start()], exponent[0]
    grouped = re.sub(r"[ '’٬.,]", "_", whole)
    if "_" in whole or not (_WHOLE.fullmatch(grouped) or _GROUPED.fullmatch(grouped)):
        return None
    try:
        number = (
            float(f"{grouped.replace('_', '')}.{fraction}") if _FRACTION.fullmatch(fraction) else math.nan
        )
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def parse_numbers(
    texts: Mapping[str, str], decimal: str | None, likely: str | None = None
) -> tuple[list[float], list[str]]:
    """The numbers in `texts`, which are keyed by their place, all read with the same decimal mark.

    Where neither `decimal` nor the texts settle the mark, the `likely` one is used, with a warning.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` is {decimal!r}. It must be "." or ",".')
    readings = _complete_readings(texts, decimal or ".,")
    if len(readings) == 1 or readings["."] == readings[","]:
        return next(iter(readings.values())), []
    if mark := _mark_by_format(list(texts.values())):
        return readings[mark], []
    rows = zip(texts.items(), readings["."], readings[","], strict=True)
    (place, text), point, comma = next(row for row in rows if row[1] != row[2])
    choice = f'`decimal = "."` for {point:g} or `decimal = ","` for {comma:g} (--decimal for `fem-epi mesh`)'
    if likely is None:
        raise InputError(f"{place}: '{text}' could be {point:g} or {comma:g}. Say which, with {choice}.")
    read = point if likely == "." else comma
    return readings[likely], [f"{place}: '{text}' was read as {read:g}. To be sure, set {choice}."]


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells are numbers with only one of them and none with only the other."""
    readable = ({mark for mark in ".," if parse_number(cell, mark) is not None} for cell in cells)
    marks = {only.pop() for only in readable if len(only) == 1}
    return marks.pop() if len(marks) == 1 else None


def _complete_readings(texts: Mapping[str, str], marks: str) -> dict[str, list[float]]:
    """By decimal mark, for those with which every text is a number."""
    tried = {mark: [parse_number(text, mark) for text in texts.values()] for mark in marks}
    if all(None in numbers for numbers in tried.values()):
        mark = min(tried, key=lambda mark: tried[mark].count(None))
        place, text = list(texts.items())[tried[mark].index(None)]
        raise InputError(
            f"{place}: '{text[:50]}' is not a number with '{mark}' as the decimal mark. "
            f"Write every count like 1234 or 1234{mark}5."
        )
    return {mark: [n for n in found if n is not None] for mark, found in tried.items() if None not in found}


def _mark_by_format(texts: Sequence[str]) -> str | None:
    """A format that pads 1.2 to 1.200 pads 850 too. So beside a bare 850, 1.200 is a thousand and more."""
    padded = {found[1] for text in texts if (found := re.search(r"([.,])\d\d0$", text))}
    if len(padded) == 1 and any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        return "," if padded == {"."} else "."
    return None
