"""The period that each time of a table stands for, and the times that a table of cases leaves out."""

import math
import re

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.timeline import TimeSettings
from fem_epi.errors import InputError
from fem_epi.fitting.notes import Notes
from fem_epi.fitting.periods import SLACK
from fem_epi.fitting.source import Source
from fem_epi.tables.cadence import DAY, LONG_GAP, Cadence
from fem_epi.tables.times import Times, mark_in, usual_spacing

_STAMP = re.compile(r"(\d\d):(\d\d)(?::(\d\d)[.\d]*)? ?(z|utc|gmt|[+-]\d\d:?\d*)$", re.IGNORECASE)
_LATE = 21  # o'clock, from which a stamp with any zone is near midnight
_EASTERN_MIDNIGHT = 13  # o'clock in UTC, from which it is midnight in Australia, Asia or Europe
_MONDAY, _SUNDAY = 0, 6
_CROWDED = 3  # rows of a line list for each date, from which weekly dates are no coincidence


class Schedule:
    """When a table reports.

    Attributes:
        marks: each report's time, which begins its period if `begins`, and otherwise ends it.
        times: the distinct marks, with those that had no cases if the table leaves out zeros.
    """

    def __init__(self, source: Source, read: Times, time: TimeSettings, until: float, notes: Notes) -> None:
        self._source, self._notes, self._time = source, notes, time
        self._calendar = time.calendar if read.dated else None
        lengths, mark = read.last - read.first, source.timing.mark
        self._labelled = source.adds_up and 0 < lengths.max() < LONG_GAP * lengths.min()  # weeks or months
        self.begins = self._labelled or (source.adds_up and mark == "start")
        at_end = not self.begins and (source.adds_up or mark == "end")
        self.marks = self._rounded(read.last if at_end else read.first, read.stamps)
        self.times = np.unique(self.marks)
        self._cadence = Cadence.of(self.times, self._calendar, lengths.min()) if self._labelled else None
        if source.adds_up and mark is None and not self._labelled:
            self._doubt_marks()
        if source.zeros:
            self._complete(until)

    def times_of(self, marks: Floats) -> Floats:
        """The times at which a place with these `marks` should have reported."""
        own = np.unique(marks)
        as_often = usual_spacing(own) <= usual_spacing(self.times) * (1 + SLACK)
        regular = self._source.zeros or self._labelled or as_often or 2 * len(own) > len(self.times)
        return self.times if regular else own

    def periods(self, times: Floats, place: int) -> tuple[Floats, Floats]:
        """The begin and the end of the period of each of a place's `times`. A level has no begin."""
        ends, levels = self._ends(times), np.full(len(times), math.nan)
        if self._source.cumulative or not self._source.adds_up:
            return levels, ends
        used = ends <= self._time.end * (1 + SLACK)
        if self.begins:
            begins = times.copy()
            uncovered = (ends[:-1] < times[1:]) & used[1:]
            mend = "" if self._source.zeros else "If it had none, add missing = 0."
            self._notes.remark("no row covers the time from", place, ends[:-1][uncovered], mend=mend)
            if begins[0] < 0 < ends[0]:
                self._note_short(place, ends[0])
                begins[0] = 0.0
            return begins, ends
        return np.append(self._first_begin(times[used], place) if used.any() else 0.0, times[:-1]), ends

    def _ends(self, times: Floats) -> Floats:
        if not self.begins:
            return times
        cadence = self._cadence or Cadence.of(times if len(times) > 1 else self.times, self._calendar)
        if math.isnan(cadence.step):
            raise InputError(
                'dates_mark = "start": one time does not tell how long its period is. Give its end.'
            )
        return cadence.ends(times)

    def _first_begin(self, times: Floats, place: int) -> float:
        """Where the first of the periods begins that end at `times`."""
        spacing, gaps = usual_spacing(times), np.diff(times)
        self._notes.remark(
            "these rows follow a longer gap, and count all of it",
            place,
            times[1:][gaps > LONG_GAP * spacing],
            mend="If not, add a row with an empty cell, or missing = 0 if the gap had none.",
        )
        if self._cadence and self._cadence.shifted(times[0], -1) >= 0:
            return self._cadence.shifted(times[0], -1)
        if times[0] < 0 or (len(gaps) and times[0] > max(gaps.max(), LONG_GAP * spacing)):
            if times[0] > 0:
                remark = f"the first row counts the {spacing:g} before it, not all since t = 0"
                self._notes.remark(remark, place, times[:1])
            return times[0] - np.nan_to_num(spacing)
        if 0 < times[0] < spacing / LONG_GAP:
            self._note_short(place, times[0])
        return 0.0

    def _note_short(self, place: int, end: float) -> None:
        remark = "the first period is cut short by t = 0, but keeps its whole count; it ends at"
        self._notes.remark(remark, place, [end], mend="Start the case where a period begins.")

    def _rounded(self, marks: Floats, stamps: tuple[str, ...]) -> Floats:
        """A daily report counts for its day, whatever the hour at which it came out, and so does a case."""
        line_list, calendar = self._source.line_list, self._calendar
        if calendar is None:
            step = self._list_cadence().step
            steps = np.floor(marks / step + SLACK) if self.begins else np.ceil(marks / step - SLACK)
            return np.round(steps * step, 12) if line_list else marks
        if not stamps:
            return marks
        distinct, which = np.unique(marks, return_inverse=True)
        days = [calendar.date(t).date() for t in distinct]
        if not line_list and len(set(days)) < 0.9 * len(days):  # there are several reports a day
            return marks
        if 2 * len(late := list(filter(_could_be_midnight, stamps))) > len(stamps):
            mend = "write the local dates" + ("" if self._source.timing.mark else ", or set `dates_mark`")
            self._notes.add(
                f"{len(late):,} time stamps such as '{late[0]}' count for the day that they show, but may be "
                f"the midnight that begins the next day in the local time zone. If so, {mend}."
            )
        return np.array([calendar.time(day, "") for day in days])[which]

    def _list_cadence(self) -> Cadence:
        return Cadence.daily(self._calendar) if self._calendar else Cadence(min(self._source.every or 1, 1.0))

    def _doubt_marks(self) -> None:
        """Warns where the times, which are taken as the ends of their periods, look like their starts."""
        heading, sign = " ".join(self._source.time_columns), ""
        if mark_in(heading) == "start":
            sign = f"the column is called '{heading}'"
        elif self._calendar and len(self.times) > 1 and not (mark_in(heading) or self._source.cumulative):
            dates = [self._calendar.date(t) for t in self.times]
            weekdays = {date.weekday() for date in dates}
            if all(date.day == 1 for date in dates):
                sign = "each is the first of a month"
            elif weekdays == {_MONDAY}:
                sign = "each is a Monday"
            elif weekdays == {_SUNDAY} and dates[0] - 7 * DAY != self._calendar.start:
                sign = "each is a Sunday, which begins an MMWR week"
        if sign:
            self._notes.add(
                f'each time is taken as the end of its period, but {sign}. Add dates_mark = "start" if it '
                'begins the period, or dates_mark = "end" if not.'
            )

    def _complete(self, until: float) -> None:
        """Adds the times that no row has: from t = 0 to the last row, or to `until` if that is later."""
        if (cadence := self._cadence or self._finest_cadence()) is None:
            self._notes.add("the times are not evenly spaced, so none is added for `missing = 0`.")
            return
        self._cadence, last = cadence, self.times[-1]
        low, high = 0.0 if self.begins else cadence.step * (0.9 if cadence.months else 1), -math.inf
        if math.isfinite(until):
            high = min(until, self._time.end) - cadence.step * self.begins * (0.9 if cadence.months else 1)
        counts = self._source.adds_up and not self._source.cumulative
        self.times = cadence.completed(self.times, low if counts else math.inf, high)
        if self._source.line_list:
            end, when = self._ends(self.times)[-1], self._notes.when
            note = f"the {len(self.marks):,} rows are taken as all the cases from {when(0)} to {when(end)}."
            stops_early = last == self.times[-1] and end < min(until, self._time.end)
            self._notes.add(note + " If later days had none, set fit.until." * bool(stops_early))

    def _finest_cadence(self) -> Cadence | None:
        smallest, daily = np.diff(self.times).min(initial=math.inf), self._list_cadence()
        own = Cadence.of(self.times, self._calendar, smallest) if math.isfinite(smallest) else None
        if self._source.line_list:
            weekly = own and own.step >= 7 * daily.step * (1 - SLACK) and own.fits(self.times)
            crowded = len(self.marks) >= _CROWDED * len(self.times) >= _CROWDED**2
            return own if self._calendar and weekly and crowded else daily
        if own and own.fits(self.times):
            return own
        # Weekly reports that a holiday has moved are whole days apart too, but never so few.
        return daily if smallest <= 3 * daily.step and daily.fits(self.times) else None


def _could_be_midnight(stamp: str) -> bool:
    if not (found := _STAMP.search(stamp)):
        return False
    hour, is_round = int(found[1]), found[2] in ("00", "30", "15") and found[3] in (None, "00")
    in_utc = not re.search("[1-9]", found[4])
    return hour >= _LATE or (in_utc and is_round and hour >= _EASTERN_MIDNIGHT)
