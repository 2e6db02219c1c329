"""Epidemiological weeks: those of the CDC's MMWR, which begin on Sunday, and ISO's, which begin on Monday."""

import datetime as dt
import re
from collections.abc import Mapping
from itertools import pairwise

from fem_epi.errors import InputError
from fem_epi.tables.spelling import tidied

SYSTEMS = {"mmwr": "cdc", "iso": "iso"}  # as the library epiweeks calls them
CHOICE = 'weeks = "mmwr" (from Sunday, as in the Americas) or weeks = "iso" (from Monday)'
WEEK = dt.timedelta(days=7)
_WORD = r"(?:(?:week|wk|ew|kw|se|w|s)[-_. ]?)"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_FORMS = [
    re.compile(rf"{_YEAR}(?:[-/_ ]{_WORD}?|{_WORD})(?P<week>\d\d?)"),
    re.compile(rf"{_YEAR}(?P<week>\d\d)(?:\.0+)?"),
    re.compile(rf"{_WORD}?(?P<week>\d\d?)[-/_, ]+{_YEAR}"),
    re.compile(rf"{_WORD}?(?P<week>\d{{1,3}})(?:\.0+)?"),
]
_HEADING = re.compile(
    r"week|semana|semaine|settiman|woche|vecka|viikko|tydzie|hafta|недел|周|週|주차|mmwr"
    r"|(?<![a-z])(?:wk|epiwk|kw|se|sem|ew|uke|uge)(?![a-z])"
)
_LONGEST_PAUSE = 4  # weeks without a row, beyond which a table from week 1 to 52 is one winter


def names_weeks(heading: str) -> bool:
    """Whether a column's heading says that it holds weeks, in one of several languages."""
    return bool(_HEADING.search(heading.lower()))


def year_and_week(text: str) -> tuple[int | None, int] | None:
    """Reads a week such as 2026-01, 202601 or 2026-W01. A bare number has no year."""
    text = tidied(text)
    for found in filter(None, (form.fullmatch(text) for form in _FORMS)):
        year = found.groupdict().get("year")
        return int(year) if year else None, int(found["week"])
    return None


def first_days(cells: Mapping[str, str], system: str, start: dt.date) -> list[dt.datetime]:
    """Returns the day on which each week begins. `cells` are keyed by their place, in the table's order."""
    from epiweeks import Week, Year

    name, weeks = SYSTEMS[system], {place: _read(place, text) for place, text in cells.items()}
    bare = [week for year, week in weeks.values() if year is None]
    if bare and _passes_new_year(bare):
        raise InputError(
            f"{next(iter(cells))}: the weeks start again from 1, so their year is in doubt. Write them like "
            '2026-01, count on past the last week, or give two columns: time_column = ["year", "week"].'
        )
    # Week 1 may begin in December, and a case that starts with it belongs to the new year.
    own_year = max(start.year, Week.fromdate(start, name).year if min(bare, default=0) < 52 else 0)
    days = []
    for place, (year, week) in weeks.items():
        first = Year(year or own_year, name)
        if week < 1 or (year and week > first.totalweeks()):
            raise InputError(
                f"{place}: there is no week '{cells[place]}': {first.year} has {first.totalweeks()} "
                f'{system.upper()} weeks, counted from 1. Check the cell, and weeks = "{system}".'
            )
        days.append(dt.datetime.combine(first.startdate(), dt.time()) + (week - 1) * WEEK)
    return days


def _read(place: str, text: str) -> tuple[int | None, int]:
    if (found := year_and_week(text)) is None:
        raise InputError(
            f"{place}: '{text[:50]}' is not a week. Write it like 2026-01, 202601 or 2026-W01. For weeks "
            "that are given by a date, remove `weeks`, and say with `dates_mark` which end the date is."
        )
    return found


def _passes_new_year(numbers: list[int]) -> bool:
    distinct = sorted(set(numbers))
    if distinct[0] > _LONGEST_PAUSE or not 52 - _LONGEST_PAUSE <= distinct[-1] <= 53:
        return False
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    in_order_but_once = min(sum(step > 0 for step in steps), sum(step < 0 for step in steps)) == 1
    turns = in_order_but_once and max(map(abs, steps)) == distinct[-1] - distinct[0]
    longest = max(later - earlier for earlier, later in pairwise(distinct))
    return turns or longest > max(_LONGEST_PAUSE, (distinct[-1] - distinct[0]) / 4)
