"""A table's times: numbers, dates, weeks or months, and what is in doubt about them."""

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError, located
from fem_epi.tables import weeks
from fem_epi.tables.dates import Calendar, Span, reads_as_date
from fem_epi.tables.sheets import StoredMonth
from fem_epi.tables.spelling import is_number
from fem_epi.toml_tables import as_text, as_texts, shown

TIME_KEYS = ("weeks", "dates_mark")
_MARKS = ("start", "end")
_UNIX_ZERO = dt.datetime(1970, 1, 1)
_UNIX_REACH = 20 * 365.25 * 86400  # seconds from time.start, within which a number is a Unix time
_YEAR_AND_NUMBER = re.compile(r"(\d{4})[-/](\d\d?)")
_ISO_WEEK = re.compile(r"\d{4}[- ]?w\d\d?", re.IGNORECASE)
_MONTH_HEADING = re.compile(r"month|monat|maand|mese|mois|m[eê]s\b|месяц|月")
_MARK_HEADINGS = {
    "start": re.compile(r"start|begin|commenc|in[ií]cio|inizio|d[eé]but|week.?of\b|(?<![a-z])from(?![a-z])"),
    "end": re.compile(r"ending|(?:(?<![a-z])|week|period|month)(?:end|ende|fin|fine)(?:date|(?![a-z]))"),
}


@dataclass(frozen=True)
class Timing:
    """The keys `weeks` and `dates_mark`, each None if it is not given."""

    weeks: str | None = None
    mark: str | None = None


@dataclass(frozen=True, eq=False)
class Times:
    """The times of some cells.

    Attributes:
        first, last: the ends of a week or a month. For a date or a number they are equal.
        dated: whether they were read by the calendar.
        stamps: the cells that hold a time of day.
        doubts: sentences about another reading, each with the key that settles it.
    """

    first: Floats
    last: Floats
    dated: bool = False
    stamps: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def __getitem__(self, chosen: Indices) -> "Times":
        return replace(self, first=self.first[chosen], last=self.last[chosen])


def read_timing(entry: Mapping[str, Any], key: str) -> Timing:
    """Reads the TIME_KEYS of an entry of a case."""
    found: list[str | None] = []
    for name, choices in zip(TIME_KEYS, (tuple(weeks.SYSTEMS), _MARKS), strict=True):
        typed = entry.get(name)
        if typed is not None and not (isinstance(typed, str) and typed.lower() in choices):
            raise InputError(
                f'{key}.{name}: expected "{choices[0]}" or "{choices[1]}", found {shown(typed)}.'
            )
        found.append(typed and typed.lower())
    return Timing(*found)


def time_columns(typed: Any, key: str) -> tuple[str, ...]:
    """Reads `time_column`: one name, or several, such as those of the year and the week."""
    names = as_texts(typed, key) if isinstance(typed, list | tuple) else (as_text(typed, key),)
    if not 1 <= len(names) <= 3:
        raise InputError(f'{key}: give one column, or up to three with the year first: ["year", "week"].')
    return names


def mark_in(heading: str) -> str | None:
    """Returns "start" or "end" if a heading such as week_ending says which end of a period its dates are."""
    return next((mark for mark, words in _MARK_HEADINGS.items() if words.search(heading.lower())), None)


def read_times(
    cells: Mapping[str, str],
    heading: str,
    calendar: Calendar,
    timing: Timing,
    order: str | None,
    numbers: Callable[[Mapping[str, str]], Floats],
) -> Times:
    """Reads the cells of one column, or the headings of a wide table.

    Args:
        cells: their distinct texts, keyed by a place for messages.
        heading: that of the column, which may say that they are weeks.
        calendar: the case's.
        timing: what the user has said about them.
        order: "day-first" or "month-first", if the user has said.
        numbers: reads cells as numbers, with the table's decimal mark.
    """
    if timing.weeks:
        if calendar.start is None:
            raise InputError("`weeks` needs time.start, the date of t = 0. Add it, as in start = 2026-01-04.")
        days = weeks.first_days(cells, timing.weeks, calendar.start.date())
        return _of_spans([(day, day + weeks.WEEK) for day in days], cells, calendar)
    if 2 * sum(map(reads_as_date, cells.values())) <= sum(map(is_number, cells.values())) > 0:
        found = numbers(cells)
        if (stamps := _unix_stamps(found, calendar)) is None:
            with located(next(iter(cells))):
                calendar.refuse_serial_dates(found)
                return Times(found, found, doubts=_doubts_of_numbers(found, heading, calendar))
        cells = dict(zip(cells, stamps, strict=True))
    return _of_dates(cells, heading, calendar, timing, order)


def _of_spans(spans: list[Span], cells: Mapping[str, str], calendar: Calendar) -> Times:
    times = [[calendar.time(end, place) for end in span] for place, span in zip(cells, spans, strict=True)]
    first, last = np.reshape(times, (-1, 2)).T
    return Times(first, last, True, tuple(text for text in cells.values() if ":" in text))


def _of_dates(
    cells: Mapping[str, str], heading: str, calendar: Calendar, timing: Timing, order: str | None
) -> Times:
    typed = list(cells.values())
    if "week" in heading.lower():  # where 2020-10 is not October
        cells = {place: re.sub(r"^(\d{4})[-/](\d\d?)$", r"\1-W\2", text) for place, text in cells.items()}
    try:
        spans = calendar.column_spans(cells, order)
    except InputError as error:
        if 2 * sum(weeks.year_and_week(text) is not None for text in typed) > len(typed):
            raise InputError(f"{error} If the times are weeks, add {weeks.CHOICE}.") from error
        raise
    doubts, example = [], f"'{typed[0]}' and the other times"
    if any(map(_ISO_WEEK.fullmatch, cells.values())):
        if not re.search(r"(?<![a-z])iso(?:week|year|(?![a-z]))", heading.lower()):
            doubts.append(f"{example} are read as ISO weeks. To be sure, add {weeks.CHOICE}.")
    elif all(map(_YEAR_AND_NUMBER.fullmatch, typed)):
        one_year = len({text[:4] for text in typed}) == 1
        said = isinstance(typed[0], StoredMonth) or timing.mark or _MONTH_HEADING.search(heading.lower())
        if weeks.names_weeks(heading) or (one_year and not said):
            doubts.append(f"{example} are read as months. If they are weeks, add {weeks.CHOICE}.")
    return replace(_of_spans(spans, cells, calendar), doubts=tuple(doubts))


def _unix_stamps(numbers: Floats, calendar: Calendar) -> list[str] | None:
    """The numbers as dates in UTC, if they are seconds since 1970, or thousandths of them, near the start."""
    if calendar.start is None or (start := (calendar.start - _UNIX_ZERO).total_seconds()) <= 0:
        return None
    for seconds in (numbers / 1000**power for power in range(4)):
        if (np.abs(seconds - start) < min(_UNIX_REACH, start / 2)).all():
            return [
                f"{_UNIX_ZERO + dt.timedelta(seconds=round(each)):%Y-%m-%dT%H:%M:%S}Z" for each in seconds
            ]
    return None


def _doubts_of_numbers(numbers: Floats, heading: str, calendar: Calendar) -> tuple[str, ...]:
    whole, unit = bool((numbers % 1 == 0).all()), calendar.unit.strip().lower()
    labels = whole and ((numbers > 190000) & (numbers < 210000) & (numbers % 100 <= 53)).all()
    if labels and (calendar.start or weeks.names_weeks(heading)):
        raise InputError(
            f"{numbers[0]:.0f} looks like a year and a week. If so, add {weeks.CHOICE}. "
            "Write a month like 2026-01."
        )
    if numbers.min() > 1e9:
        return ("the times look like Unix times. They are read so only with a time.start near them.",)
    in_other_units = (calendar.start or unit) and not unit.startswith("w")
    if whole and in_other_units and weeks.names_weeks(heading) and usual_spacing(numbers) == 1:
        return (
            f"the numbers in '{heading}' are read as t, in {unit or 'days'}. If they are weeks of the year, "
            f"add {weeks.CHOICE}.",
        )
    return ()


def usual_spacing(times: Floats) -> float:
    """The median gap between distinct times; NaN for fewer than two."""
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else math.nan
