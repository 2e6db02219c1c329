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


def parse_numbers(texts: Mapping[str, str], decimal: str | None, context: Sequence[str] = ()) -> list[float]:
    """The numbers in `texts`, which are keyed by their place, all read with the same decimal mark.

    A mark that is not given is settled by the texts themselves, or else by the cells of `context`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` is {decimal!r}. It must be "." or ",".')
    readings = {mark: [parse_number(text, mark) for text in texts.values()] for mark in decimal or ".,"}
    whole = {
        mark: [n for n in numbers if n is not None]
        for mark, numbers in readings.items()
        if None not in numbers
    }
    if not whole:
        mark = min(readings, key=lambda mark: readings[mark].count(None))
        place, text = list(texts.items())[readings[mark].index(None)]
        raise InputError(
            f"{place}: '{text[:50]}' is not a number with '{mark}' as the decimal mark. "
            f"Write it like 1234{mark}5, as all the others must be."
        )
    if len(whole) == 1 or whole["."] == whole[","]:
        return next(iter(whole.values()))
    if len(marks := _evident_marks(context)) == 1:
        return whole[marks.pop()]
    (place, text), point, comma = next(
        row for row in zip(texts.items(), *whole.values(), strict=True) if row[1] != row[2]
    )
    raise InputError(
        f"{place}: '{text}' could be {point:g} or {comma:g}. Say which is the decimal mark: "
        f'`decimal = "."` for {point:g} or `decimal = ","` for {comma:g} (--decimal for `fem-epi mesh`).'
    )


def _evident_marks(cells: Sequence[str]) -> set[str]:
    readable = ({mark for mark in ".," if parse_number(cell, mark) is not None} for cell in cells)
    return {marks.pop() for marks in readable if len(marks) == 1}
