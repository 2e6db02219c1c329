"""The key `group_column`: which of the case's groups each row of a table belongs to."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from itertools import combinations

from fem_epi.case.groups.groups import Groups
from fem_epi.errors import InputError, suggestion
from fem_epi.tables.spelling import Names, is_total, tidied
from fem_epi.tables.table import is_blank

_ALL = re.compile(
    r"(?:all|total)(?:[ _-]?(?:ages?|age[ _]groups|groups|sexes|genders|persons|people|cases|regions))?"
    r"|both(?:[ _]sexes)?|overall|alle|insgesamt|tod[oa]s|tous|ensemble|tutti"
)
_UNKNOWN = ("unknown", "missing", "nat", "?", "not stated", "not known", "unbekannt")


def means_all(label: str) -> bool:
    """Whether a label, such as "All ages", marks the total of other rows."""
    return is_total(label) or bool(_ALL.fullmatch(tidied(label)))


def means_unknown(label: str) -> bool:
    return is_blank(label) or tidied(label) in _UNKNOWN


def groups_of(labels: list[str], groups: Groups) -> dict[str, str | None]:
    """Returns the group of each label, or of the ages that it names; None for a total or an unknown."""
    names, spelt = Names(groups.names), {_spelt(name): name for name in groups.names}
    found: dict[str, str | None] = {}
    for label in dict.fromkeys(labels):
        band = _ages(label) if groups.ages else None
        if _spelt(label) in spelt or (label and names.candidates(label)):
            found[label] = spelt.get(_spelt(label)) or names.match(label, "group")
        elif means_all(label) or means_unknown(label):
            found[label] = None
        elif band:
            found[label] = _holding(label, band, groups)
        else:
            raise InputError(
                f"'{label[:50]}' is not a group. {suggestion(label, groups.names)} Correct it, leave out its "
                "rows with `where`, or give groups.ages if it is an age or a range of ages."
            )
    if groups.ages and (pair := overlapping_ages(found)):
        raise InputError(f"the ages '{pair[0]}' and '{pair[1]}' overlap. Choose rows with `where`.")
    return found


def overlapping_ages(labels: Iterable[str], touching: bool = True) -> tuple[str, str] | None:
    """Returns two labels whose ages overlap. Unless `touching`, 0-5 and 5-10 are taken as neighbours."""
    bands = {label: band for label in labels if (band := _ages(label))}
    for (first, a), (second, b) in combinations(bands.items(), 2):
        if a != b and min(a[1], b[1]) - max(a[0], b[0]) > (0 if touching else 1):
            return first, second
    return None


def _spelt(label: str) -> str:
    """Spells a label as a group's name: 65+ is 65_plus, and 0-4 is 0_4."""
    return "_".join(re.findall(r"[^\W_]+", tidied(label).replace("+", " plus").replace("<", "under ")))


def _ages(label: str) -> tuple[float, float] | None:
    """The first age of a label such as 37, 0-4, <5 or 80+, and the first age beyond it."""
    text = re.sub(r"^(?:aged?|[ay])[ _]?(?=\d)|[ _]?(?:years?|yrs?|y)\b", "", tidied(label))
    if found := re.fullmatch(r"(\d{1,3})(?: ?(?:[-–_]|to) ?a?(\d{1,3}))?", text):
        return int(found[1]), int(found[2] or found[1]) + 1
    if found := re.fullmatch(
        r"(?:>=|≥) ?(\d{1,3})|(\d{1,3})[ _]?(?:\+|plus|(?:and|or) (?:over|older))", text
    ):
        return int(found[1] or found[2]), math.inf
    found = re.fullmatch(r"(?:<|under)[ _]?(\d{1,3})", text)
    return (0, int(found[1])) if found else None


def _holding(label: str, band: tuple[float, float], groups: Groups) -> str:
    index = bisect_right(groups.ages, band[0]) - 1
    if index < 0 or not band[0] < band[1] <= [*groups.ages, math.inf][index + 1]:
        ages = ", ".join(f"{age:g}" for age in groups.ages)
        raise InputError(
            f"the ages '{label}' do not lie within one group; those begin at {ages}. Let groups.ages follow "
            "the table's bands, or leave out these rows with `where`."
        )
    return groups.names[index]
