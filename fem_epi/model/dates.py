"""Dates in formulas. A date is a name, such as 2020-12-15, to which the case's calendar gives a value.

So a model means the same under any `time.start`, and a report shows the date as it was typed.
"""

import datetime as dt
import re

from fem_epi.errors import InputError

_CLOCK = r"[T ]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.[0-9]+)?)?(?:Z|[+-][0-9]{2}:[0-9]{2})?"
_DATE = rf"([12][0-9]{{3}})-([0-9]{{1,2}})-([0-9]{{1,2}})(?:{_CLOCK})?(?![\w.])"
DATE = re.sub(r"\((?!\?)", "(?:", _DATE)  # without groups, to be a part of other patterns
_YEAR, _SHORT = "(?:19|20)[0-9]{2}", "[0-9]{1,2}"
_OTHER = rf"{_SHORT}[-/]{_SHORT}[-/]{_YEAR}|{_YEAR}/{_SHORT}/{_SHORT}|{_YEAR}[-/][01][0-9]"
_SIGN = r"\s*(?:[<>]=?|[=!]=)\s*"
# Beside t these can only be meant as dates. Elsewhere 1/5/2000 may well be a quotient.
_MISWRITTEN = re.compile(
    rf"\bt(?:{_SIGN}|\s*-\s*)\(?({_OTHER})(?![-/]?[0-9]|[\w.])|(?<![-/\w.])({_OTHER})\)?{_SIGN}t\b"
)


def date_name(value: str | dt.date) -> str:
    """Returns the name of a date, or of a text that matches DATE. A time zone is dropped."""
    found = re.fullmatch(_DATE, value if isinstance(value, str) else value.isoformat())
    try:
        moment = dt.datetime(*(int(part or 0) for part in found.groups())) if found else None  # type: ignore[arg-type]
    except ValueError:
        moment = None
    if moment is None:
        raise InputError(
            f"{value} is not a date. Write year, month and day, as in 2020-02-23; for a subtraction, put "
            "spaces around the signs."
        )
    return (moment if moment.time() != dt.time() else moment.date()).isoformat()


def is_date_name(name: str) -> bool:
    return re.fullmatch(DATE, name) is not None


def refuse_miswritten_dates(text: str) -> None:
    """Raises InputError for t >= 15/12/2020 and the like, which would be read as arithmetic."""
    if found := _MISWRITTEN.search(text):
        raise InputError(
            f"{found[1] or found[2]} looks like a date. Write year, month and day, as in "
            "2020-02-23; for arithmetic, put spaces around the signs."
        )
