"""How often a table reports, which tells where a period ends and which times it leaves out."""

import datetime as dt
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.tables.dates import Calendar
from fem_epi.tables.times import usual_spacing

LONG_GAP = 1.4  # times the usual spacing; months differ by less
DAY = dt.timedelta(days=1)
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Cadence:
    """A step in time. With a `calendar` it is taken between dates, and `months` are those of the calendar."""

    step: float
    calendar: Calendar | None = None
    months: int = 0

    @classmethod
    def of(cls, times: Floats, calendar: Calendar | None, step: float | None = None) -> "Cadence":
        """The cadence of rising `times`, whose `step` is their usual spacing unless it is given."""
        step = usual_spacing(times) if step is None else step
        if calendar is None or np.isnan(step):
            return cls(step)
        dates = [calendar.date(t) for t in times]
        monthly = all(date.day == 1 for date in dates) or all((date + DAY).day == 1 for date in dates)
        months = round((calendar.date(step) - calendar.date(0)) / DAY / 30.44)
        return cls(step, calendar, months if monthly else 0)

    @classmethod
    def daily(cls, calendar: Calendar) -> "Cadence":
        return cls(calendar.time(calendar.date(0) + DAY, ""), calendar)

    def shifted(self, t: float, steps: int = 1) -> float:
        if self.calendar is None:
            return round(t + steps * self.step, 12)
        date = self.calendar.date(t + steps * self.step * (not self.months))
        if self.months:
            offset = DAY * (date.day != 1)  # from a month's last day to the next one's first
            year, month = divmod(
                12 * (date + offset).year + (date + offset).month - 1 + steps * self.months, 12
            )
            date = (date + offset).replace(year=year, month=month + 1) - offset
        return self.calendar.time(date, "")

    def ends(self, begins: Floats) -> Floats:
        """Where the periods end that begin at these rising times: at the next, unless a gap follows."""
        following = np.append(begins[1:], np.inf)
        adjoins = following - begins <= LONG_GAP * self.step
        return np.array(
            [b if near else self.shifted(a) for a, b, near in zip(begins, following, adjoins, strict=True)]
        )

    def fits(self, times: Floats) -> bool:
        """Whether rising `times` are all a whole number of steps apart."""
        steps = np.diff(times) / self.step
        return bool(self.months or np.allclose(steps, steps.round(), rtol=0, atol=1e-6))

    def completed(self, times: Floats, low: float, high: float) -> Floats:
        """Rising `times` with the steps that they skip, and with those back to `low` and on to `high`."""
        if (max(high, times[-1]) - min(low, times[0])) / self.step > _MOST_STEPS:
            raise InputError(f"the times span over {_MOST_STEPS:,} periods. Check the first and the last.")
        added = [
            self.shifted(earlier, steps)
            for earlier, later in pairwise(times)
            for steps in range(1, round((later - earlier) / self.step))
        ]
        slack = 1e-6 * self.step
        for t, limit, way in ((times[0], low, -1), (times[-1], high, 1)):
            while way * (limit - (t := self.shifted(t, way))) > -slack:
                added.append(t)
        return np.union1d(times, added)
