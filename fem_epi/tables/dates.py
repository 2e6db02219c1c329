"""Dates as times: the calendar of a case, and the ways in which tables write a date."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from fem_epi.errors import InputError
from fem_epi.toml_tables import shown

ORDERS = ("day-first", "month-first")
_YEAR = 365.25
_SERIAL_ZERO = dt.datetime(1899, 12, 30)
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"month": _YEAR / 12, "year": _YEAR}
_SHORT_UNITS = {"": "day", "s": "second", "min": "minute", "h": "hour", "d": "day", "wk": "week"}
_SHORT_UNITS |= {"y": "year", "yr": "year"}
_MONTHS = "january february march april may june july august september october november december"

_CLOCK = re.compile(
    r"(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?")
_MONTH = re.compile(r"(\d{4})[-/](\d\d?)")
_NAMED_MONTH = re.compile(r"([a-z]{3,9})[.,]?[-/ ]?(\d{4})")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\.?")
_WORDED = re.compile(r"(?:[a-z]+,? )??(\d\d?|[a-z]{3,9})\.?[-/ ]?(\d\d?|[a-z]{3,9})[.,]?[-/ ]?(\d{4}|\d\d)")
_TYPED = re.compile(r"\d{4}-(\d\d-\d\d|w\d\d(-\d)?)([t ]\d\d:.*)?")

Span = tuple[dt.datetime, dt.datetime]  # of a week or a month; a day or an instant is its start, twice


@dataclass(frozen=True)
class Calendar:
    """The date of t = 0, if the case has one, and the unit of time. A year is 365.25 days."""

    start: dt.datetime | None = None
    unit: str = ""

    def time(self, value: Any, key: str) -> float:
        """A date, or a number as it is."""
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
        moment = _typed_date(value, key)
        if self.start is None:
            raise InputError(
                f"{key}: {value} is a date, but the case does not say when it begins. "
                f"Add time.start, the date of t = 0, as in start = {moment.date()}."
            )
        return (moment - self.start) / dt.timedelta(days=_unit_days(self.unit))

    def date(self, t: float) -> dt.datetime:
        """To the nearest second."""
        if self.start is None:
            raise InputError("time.start: missing, so times have no dates. Add it, as in start = 2020-02-23.")
        try:
            return self.start + dt.timedelta(seconds=round(t * _unit_days(self.unit) * 86400))
        except OverflowError as error:
            raise InputError(f"t = {t:g} is beyond the calendar. Remove time.start.") from error

    def texts(self, times: Iterable[float]) -> list[str]:
        """ISO dates, with the time of day only if some need it."""
        moments = [self.date(t) for t in times]
        whole_days = all(moment.time() == dt.time() for moment in moments)
        return [(moment.date() if whole_days else moment).isoformat() for moment in moments]

    def refuse_serial_dates(self, numbers: Iterable[float]) -> None:
        """A spreadsheet's date that has lost its format is a count of days, and no time of the run."""
        if self.start and all(abs(n - (self.start - _SERIAL_ZERO).days) < 10 * _YEAR < n for n in numbers):
            raise InputError("these numbers look like a spreadsheet's dates. Format the column as dates.")

    def column_spans(self, texts: Mapping[str, str], order: str | None) -> list[Span]:
        """Reads some dates, which are keyed by their place and all written in the same order."""
        return _settled_reading(texts, order, self.start.year if self.start else 2000)


def read_calendar(start: Any, unit: str) -> Calendar:
    if start is None:
        return Calendar(None, unit)
    _unit_days(unit)
    return Calendar(_typed_date(start, "time.start"), unit)


def is_date(value: Any) -> bool:
    """Whether a value in a case is a date, and not a number or a formula."""
    if isinstance(value, str):
        return bool(_TYPED.fullmatch(value.strip().lower()) or re.fullmatch(r"(\d\d?[/.]){2}\d{4}", value))
    return isinstance(value, dt.date)


def reads_as_date(text: str) -> bool:
    """Whether a cell of a table is a date in either order."""
    return any(_span(text, order, 2000) for order in ORDERS)


def _unit_days(unit: str) -> float:
    word = unit.strip().lower()
    word = _SHORT_UNITS.get(word, word.removesuffix("s"))
    if word not in _DAYS:
        raise InputError(
            f"time.unit: dates cannot be counted in '{unit}'. With time.start, use one of {', '.join(_DAYS)}."
        )
    return _DAYS[word]


def _typed_date(value: Any, key: str) -> dt.datetime:
    """A time zone is dropped: every date is read as the local clock showed it."""
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None)
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    if isinstance(value, str) and _TYPED.fullmatch(value.strip().lower()) and (span := _span(value, "", 0)):
        return span[0]
    raise InputError(f"{key}: {shown(value)} is not a date. Write year, month and day, as in 2020-02-23.")


def _settled_reading(texts: Mapping[str, str], order: str | None, near: int) -> list[Span]:
    distinct = set(texts.values())
    tried = [{text: _span(text, way, near) for text in distinct} for way in ([order] if order else ORDERS)]
    readings = [{text: span for text, span in spans.items() if span} for spans in tried]
    best = max(readings, key=len)
    for place, text in texts.items():
        if text not in best:
            mixed = " in the order of the other rows" if reads_as_date(text) else ""
            raise InputError(f"{place}: '{text[:50]}' is not a date{mixed}. Write it like 2020-02-23.")
    for place, text in texts.items():
        if len(readings[0]) == len(readings[-1]) and readings[0][text] != readings[-1].get(text):
            first, second = (f"{spans[text][0]:%d %B %Y}".lstrip("0") for spans in readings)
            raise InputError(
                f"{place}: '{text}' could be {first} or {second}, and no row settles which. "
                'Add dates = "day-first" or dates = "month-first".'
            )
    if order is None:
        _refuse_short_years_in_front(texts, best, near)
    return [best[text] for text in texts.values()]


def _refuse_short_years_in_front(texts: Mapping[str, str], read: Mapping[str, Span], near: int) -> None:
    """20-03-08 reads as 20 March 2008, but in a case of 2020 it is more likely 8 March."""
    if not all(re.match(r"\d\d\D\d\d\D\d\d(?!\d)", text) for text in read):
        return
    in_front = sum(abs(_full_year(text[:2], near) - near) for text in read)
    if in_front < sum(abs(span[0].year - near) for span in read.values()):
        place, text = next(iter(texts.items()))
        raise InputError(f"{place}: the year of '{text}' could be at either end. Write it with four digits.")


def _span(text: str, order: str, near: int) -> Span | None:
    """`near` is a year, which gives one of two digits its century."""
    text = " ".join(text.lower().split())
    clock = _CLOCK.search(text)
    try:
        if week := _WEEK.fullmatch(text):
            start = dt.datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
            return start, start + dt.timedelta(days=0 if week[3] else 7)
        if named := _NAMED_MONTH.fullmatch(text):
            text = f"{named[2]}-{_month_number(named[1])}"
        if month := _MONTH.fullmatch(text):
            start = dt.datetime(int(month[1]), int(month[2]), 1)
            return start, (start + dt.timedelta(days=31)).replace(day=1)
        moment = _day(text[: clock.start()], order, near) + _since_midnight(clock) if clock else None
        moment = moment or _day(text, order, near)
    except (ValueError, OverflowError):
        return None
    return moment, moment


def _day(text: str, order: str, near: int) -> dt.datetime:
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return dt.datetime(int(found[1]), int(found[2]), int(found[3]))
    if found := _YEAR_LAST.fullmatch(text):
        day, month = (found[1], found[2]) if order == "day-first" else (found[2], found[1])
        return dt.datetime(_full_year(found[3], near), int(month), int(day))
    if found := _WORDED.fullmatch(text):
        day, month = sorted([found[1], found[2]])
        number = _month_number(month)
        if len(found[3]) == 4 or not text.endswith(day + found[3]):  # "Mar 2020" has no day
            return dt.datetime(_full_year(found[3], near), number, int(day))
    raise ValueError(text)


def _month_number(word: str) -> int:
    """Raises ValueError unless the word begins the name of one month."""
    (number,) = (n for n, name in enumerate(_MONTHS.split(), start=1) if name.startswith(word))
    return number


def _full_year(digits: str, near: int) -> int:
    return int(digits) if len(digits) == 4 else near + (int(digits) - near + 50) % 100 - 50


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    if hour > (12 if clock["half"] else 24) or minute > 59:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return dt.timedelta(hours=hour, minutes=minute, seconds=float(clock["second"] or 0))
