"""Names and numbers as people and spreadsheets spell them."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from fem_epi.errors import InputError, suggestion

# Letters that Unicode does not take apart into a plain letter and an accent.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ı": "i", "æ": "ae", "œ": "oe", "ʼ": ""}
)
# Accents, and the optional vowel points of Hebrew and Arabic. The marks of other scripts are letters.
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0670]")
_TOTALS = ("total", "totals", "totale", "totaal", "grandtotal", "totalgeneral", "sum", "summe", "gesamt")
_MOST_LISTED = 100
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

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def candidates(self, name: str) -> list[str]:
        """The known names that match in the strictest way that any does."""
        matches = (spellings.get(key) for spellings, key in zip(self._spellings, _keys(name), strict=True))
        return next(filter(None, matches), [])

    def variants(self, name: str) -> list[str]:
        """Every known spelling of a code. Of a name, those with its accents, if any has them."""
        _, tidy, plain = _keys(name)
        same = [] if plain.isdigit() else self._spellings[1].get(tidy)
        return same or self._spellings[2].get(plain, [])

    def match(self, name: str, kind: str = "region") -> str:
        found = self.candidates(name)
        namesakes = [] if found else [k for k in self._known if tidied(k).startswith(f"{tidied(name)} (")]
        if len(namesakes) > 1:  # meshing has added their codes
            found = namesakes
        if len(found) > 1:
            raise InputError(
                f"'{name}' could be the {kind} {' or '.join(map(repr, found))}. Spell it exactly."
            )
        if not found:
            raise InputError(
                f"there is no {kind} '{name.strip()[:100]}'. {suggestion(name.strip(), self._known)}"
            )
        return found[0]


def unmatched(names: Iterable[str], known: Iterable[str]) -> str:
    """Lists names that match none of the known ones, each with its nearest."""
    strangers, folded = list(dict.fromkeys(names)), {tidied(name): name for name in known}
    listed = []
    for name in strangers[:_MOST_LISTED]:
        nearest = difflib.get_close_matches(tidied(name[:100]), folded, n=1, cutoff=0.3)
        listed.append(f"'{name[:100]}'" + (f" (nearest: '{folded[nearest[0]]}')" if nearest else ""))
    rest = len(strangers) - len(listed)
    return ", ".join(listed) + (f", and {rest} more" if rest else "")


def shortlist(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f", and {len(names) - most:,} more" if len(names) > most else "")


def is_total(name: str) -> bool:
    return _keys(name)[2] in _TOTALS


def formula_name(name: str) -> str:
    """How a formula spells a field such as 'Total population' or '2020'."""
    return re.sub(r"^(?=\d)", "_", "_".join(re.findall(r"\w+", name))) or name


def tidied(name: str) -> str:
    """In one case, with single spaces. A footnote's mark stays apart from the digits of a code."""
    marked = re.sub(r"(?<=\d)(?=[¹²³⁰⁴-⁹])", "^", name)
    return " ".join(unicodedata.normalize("NFKC", marked).casefold().split())


@lru_cache(maxsize=2**16)  # long tables repeat their names
def _keys(name: str) -> tuple[str, str, str]:
    tidy = tidied(name)
    if re.fullmatch(r"[0-9]+(\.0+)?", tidy):  # spreadsheets drop the zeros in front of a code
        return name, tidy, tidy.partition(".")[0].lstrip("0") or "0"
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", tidy)).translate(_PLAIN_LETTERS)
    runs = re.split(r"(?<=\d)\W+(?=\d)", plain)  # zone 1.11 is not zone 11.1
    letters = ".".join("".join(c for c in run if unicodedata.category(c)[0] in "LMN") for run in runs)
    return name, tidy, letters if any(map(str.isalpha, letters)) else tidy


def is_number(text: str) -> bool:
    return any(parse_number(text, mark) is not None for mark in ".,")


def parse_number(text: str, decimal: str) -> float | None:
    """The number, if `text` is one with this decimal mark and any well-placed thousands separators."""
    if not text.isascii() and any(unicodedata.category(c) == "No" for c in text):  # 12500² or 1½
        return None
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


def parse_range(text: str, whole: bool) -> tuple[float, float] | None:
    """The ends of a suppressed count such as <5, ≤5 or 1-4. Among `whole` numbers, <5 ends at 4."""
    text = unicodedata.normalize("NFKC", text).lower()
    if found := re.fullmatch(r"(<=|≤|≦|<|under|less than|fewer than) ?(\d{1,9}(?:[.,]\d\d?)?)", text):
        limit, inclusive = float(found[2].replace(",", ".")), found[1] in ("<=", "≤", "≦")
        highest = (math.floor(limit) if inclusive else math.ceil(limit) - 1) if whole else limit
        return (0.0, float(highest)) if highest >= 0 else None
    if found := re.fullmatch(r"(\d{1,9}) ?(?:[-–—]|to|\.\.) ?(\d{1,9})", text):
        return (float(found[1]), float(found[2])) if int(found[1]) <= int(found[2]) else None
    return None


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
            f"Write every number like 1234 or 1234{mark}5."
        )
    return {mark: [n for n in found if n is not None] for mark, found in tried.items() if None not in found}


def _mark_by_format(texts: Sequence[str]) -> str | None:
    """A format that pads 1.2 to 1.200 pads 850 too. So beside a bare 850, 1.200 is a thousand and more."""
    padded = {found[1] for text in texts if (found := re.search(r"([.,])\d\d0$", text))}
    if len(padded) == 1 and any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        return "," if padded == {"."} else "."
    return None
