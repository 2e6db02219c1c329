"""The [[fit.data]] tables. Whatever is left out or mended is told in a note."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Iterable
from itertools import compress

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.domain import as_path
from fem_epi.case.timeline import positive
from fem_epi.domain.counts import mesh_places
from fem_epi.errors import InputError, located, suggestion
from fem_epi.fitting import periods
from fem_epi.fitting.noise import KINDS, NEGATIVE_BINOMIAL, NORMAL
from fem_epi.fitting.observed import read_observed
from fem_epi.fitting.periods import SLACK, Period, usual_spacing
from fem_epi.fitting.rows import WHOLE, Rows, Series
from fem_epi.fitting.settings import Settings
from fem_epi.tables.places import PLACE_KEYS, Places, join, place_options
from fem_epi.tables.spelling import unmatched
from fem_epi.tables.table import TABLE_KEYS, read_table, table_options
from fem_epi.toml_tables import Table, as_table, as_text, required, shown

_KEYS = ("table", "time_column", "column", "observed", "cumulative", "every", "noise")
_EXAMPLES = {"table": '"cases.csv"', "time_column": '"date"', "column": '"cases"', "observed": '"I"'}
_LONG_GAP = 1.4  # times the usual spacing; months differ by less
_MOST_LISTED = 5


def read_data(case: Case, settings: Settings) -> tuple[Rows, list[str]]:
    """The rows up to time.end, and the notes."""
    all_series, rows, notes = list[Series](), list[tuple[float, ...]](), list[str]()
    for index, entry in enumerate(settings.data):
        key = "fit.data" if len(settings.data) == 1 else f"fit.data[{index + 1}]"
        reader = _Reader(as_table(entry, key, (*_KEYS, *PLACE_KEYS, *TABLE_KEYS)), key, case, settings.until)
        with located(key):
            rows += [(index, region, *period) for region, period in reader.periods()]
        repeated = any(series.name == reader.column for series in all_series)
        name = f"{reader.column} ({index + 1})" if repeated else reader.column
        all_series.append(Series(name, reader.observed, reader.noise, reader.adds_up))
        notes += [f"{key}: {note}" for note in reader.notes()]
    return Rows.of(tuple(all_series), rows), notes


class _Reader:
    def __init__(self, entry: Table, key: str, case: Case, until: float) -> None:
        typed = {name: required(entry, name, key, example) for name, example in _EXAMPLES.items()}
        self.time, self.until = case.require_time(), until
        self.places = mesh_places(case.mesh) if case.mesh and case.mesh.regions else Places([])
        self.regions, self.by_place = list(self.places.regions), place_options(entry, key)
        self.observed = read_observed(typed["observed"], f"{key}.observed", case)
        self.column = as_text(typed["column"], f"{key}.column")
        self.time_column = as_text(typed["time_column"], f"{key}.time_column")
        self.every = positive(entry["every"], f"{key}.every") if "every" in entry else None
        self.cumulative = entry.get("cumulative", False)
        self.noise = as_text(entry.get("noise", NEGATIVE_BINOMIAL), f"{key}.noise")
        self._require_sound(key)
        self.adds_up = self.cumulative or self.observed.is_count
        path, options = as_path(typed["table"], f"{key}.table", case.folder), table_options(entry, key)
        with located(f"{key}.table"):
            self.table = read_table(path, [self.column], names=self.places.names, **options)
        self._notes: list[str] = []
        self._places: dict[str, list[str]] = {}  # the rows to which each remark applies

    def _require_sound(self, key: str) -> None:
        if not isinstance(self.cumulative, bool):
            raise InputError(f"{key}.cumulative: expected true or false, found {shown(self.cumulative)}.")
        if self.noise not in KINDS:
            raise InputError(f"{key}.noise: '{self.noise}' is unknown. {suggestion(self.noise, KINDS)}")
        if self.by_place and not self.regions:
            raise InputError(
                f"{key}.{next(iter(self.by_place))}: the case has no named regions. Remove the key to "
                "sum the rows of each time, or choose one place with where = { ... }."
            )

    def notes(self) -> list[str]:
        remarks = [f"{remark}: {_listed(places)}." for remark, places in self._places.items()]
        return [*self.table.warnings, *self._notes, *remarks]

    def periods(self) -> list[tuple[int, Period]]:
        self._drop_repeats()
        region = self._regions() if self.by_place else np.full(len(self.table.rows), WHOLE)
        times, values = self._times(), self.table.numbers(self.column, blanks=True)
        self._require_usable(times, values)
        inside = times <= self.time.end * (1 + SLACK)
        if not inside.all():
            self._notes.append(f"{(~inside).sum():,} rows lie beyond fit.until and time.end, and are unused.")
        times, values, region = np.minimum(times, self.time.end)[inside], values[inside], region[inside]
        found = []
        for place in map(int, np.unique(region)):
            own = self._one_for_each_time(times[region == place], values[region == place], place)
            found += [(place, period) for period in self._curve(*own, np.unique(times), place)]
        if not any(period.end <= self.until * (1 + SLACK) for _, period in found):
            raise InputError(
                f"{self.table.path}: no value lies between t = 0 and the end of the fit. Check time.start, "
                "fit.until and the table's times."
            )
        return found

    def _drop_repeats(self) -> None:
        """Two equal rows may be two unnamed places, but not if their times have no other rows."""
        first = {tuple(cells): line for line, cells in reversed(self.table.rows)}
        kept = np.array([first[tuple(cells)] == line for line, cells in self.table.rows])
        times = self.table.keep(kept).texts(self.time_column)
        if not kept.all() and (self.by_place or len(set(times)) == len(times)):
            lines = [f"line {line}" for line, _ in self.table.keep(~kept).rows]
            self._notes.append(f"rows that repeat an earlier one are counted once: {_listed(lines)}.")
            self.table = self.table.keep(kept)

    def _regions(self) -> Indices:
        """The index of each row's region, once the rows for none are left out."""
        joined = join(self.table, self.places, **self.by_place)
        names = [name if name in self.regions else None for name in joined.districts]
        known = np.array([name is not None for name in names])
        if not known.all():
            listing = unmatched(list(dict.fromkeys(compress(joined.keys, ~known))), self.regions)
            if not known.any():
                raise InputError(f"{self.table.path}: no row names a region of the mesh: {listing}.")
            self._notes.append(
                f"{(~known).sum():,} rows are for no region of the mesh, and are left out with "
                f"{self._share(~known):.1%} of the table's '{self.column}': {listing}."
            )
            self.table = self.table.keep(known)
        if absent := sorted(set(self.regions) - set(names)):
            self._notes.append(f"no rows for {_listed(absent)}.")
        numbers = {name: index for index, name in enumerate(self.regions)}
        return np.array([numbers[name] for name in names if name is not None])

    def _share(self, chosen: Indices) -> float:
        values = np.abs(np.nan_to_num(self.table.numbers(self.column, blanks=True)))
        if self.cumulative:
            times = self._times()
            values = values * (times == times.max())
        return float(values[chosen].sum() / (values.sum() or 1.0))

    def _times(self) -> Floats:
        """A daily report counts for its day, whatever the hour at which it came out."""
        calendar = self.time.calendar
        times = self.table.times(self.time_column, calendar, period_end=self.adds_up)
        texts = self.table.texts(self.time_column)
        if calendar.start is None or not any(":" in text for text in texts):
            return times
        distinct, which = np.unique(times, return_inverse=True)
        days: list[dt.date] = [calendar.date(t).date() for t in distinct]
        several_a_day = len(set(days)) < 0.9 * len(days)
        return times if several_a_day else np.array([calendar.time(day, "") for day in days])[which]

    def _require_usable(self, times: Floats, values: Floats) -> None:
        fitted = (times <= self.until * (1 + SLACK)) & ~np.isnan(values)
        if (last := times[fitted].max(initial=0)) > self.time.end * (1 + SLACK):
            raise InputError(
                f"{self.table.path}: the data go on to {self._when(last)}, beyond time.end "
                f"({self._when(self.time.end)}). Raise time.end, or end the fit earlier with fit.until."
            )
        if self.noise != NORMAL and (negative := np.flatnonzero(fitted & (values < 0))).size:
            raise InputError(
                f"{self.table.path}: line {self.table.rows[negative[0]][0]}: the count "
                f"{values[negative[0]]:g} is negative, which {self.noise} noise cannot give. Empty the cell, "
                'give running totals with cumulative = true, or use noise = "normal".'
            )

    def _one_for_each_time(self, times: Floats, values: Floats, place: int) -> tuple[Floats, Floats]:
        distinct, which, repeats = np.unique(times, return_inverse=True, return_counts=True)
        if repeats.max() > 1 and place != WHOLE:
            raise InputError(
                f"{self.table.path}: has {repeats.max()} rows for {self.regions[place]} at "
                f"{self._when(distinct[repeats.argmax()])}. Keep one, or choose with where = {{ ... }}."
            )
        if repeats.max() > 1:
            usual = Counter(repeats).most_common(1)[0][0]
            self._notes.append(
                f"the rows of each time, usually {usual}, are summed for the whole domain. If one is itself "
                "a total, choose with where = { ... }."
            )
            self._remark("another number of rows is summed at", place, distinct[repeats != usual])
        return distinct, np.bincount(which, values).astype(float)

    def _curve(self, times: Floats, values: Floats, all_times: Floats, place: int) -> list[Period]:
        as_often = usual_spacing(times) <= usual_spacing(all_times) * (1 + SLACK)
        if as_often or 2 * len(times) > len(all_times):
            # It reports when the others do, so a time that it lacks is a gap.
            filled = np.full(len(all_times), math.nan)
            filled[np.searchsorted(all_times, times)] = values
            times, values = all_times, filled
        gaps = "gaps are bridged by the next total" if self.cumulative else "gaps are left out"
        self._remark(gaps, place, times[np.isnan(values)])
        if self.cumulative:
            found = self._from_totals(times, values, place)
        elif self.observed.is_count:
            found = self._from_counts(times, values, place)
        else:
            found = periods.levels(times, values)
        early = [p for p in found if p.end < 0 or p.begin < 0 or (p.end == 0 and self.observed.is_count)]
        self._remark(
            "rows that reach back before t = 0 are left out", place, [p.end for p in early if p.value]
        )
        found = found[len(early) :]
        if self.every is None:
            return found
        return (periods.summed if self.adds_up else periods.thinned)(found, self.every, self.until)

    def _from_totals(self, times: Floats, totals: Floats, place: int) -> list[Period]:
        rising = periods.without_falls(totals)
        remark = "totals fall, so these rows are skipped and the periods around them are joined"
        self._remark(remark, place, times[np.isnan(rising) & ~np.isnan(totals)])
        if np.isnan(rising).sum() > 0.3 * len(totals) + np.isnan(totals).sum():
            self._remark("totals fall so often that they may not be cumulative, from", place, times[:1])
        return periods.differences(times, rising)

    def _from_counts(self, times: Floats, counts: Floats, place: int) -> list[Period]:
        spacing, gaps = usual_spacing(times), np.diff(times)
        remark = "these rows follow a longer gap, and count all of it (if not, add a row with an empty cell)"
        self._remark(remark, place, times[1:][gaps > _LONG_GAP * spacing])
        first = 0.0
        if times[0] < 0 or (len(gaps) and times[0] > max(gaps.max(), _LONG_GAP * spacing)):
            first = times[0] - spacing
            self._remark(
                f"the first row counts the {spacing:g} before it, not all since t = 0", place, times[:1]
            )
        return periods.increments(times, counts, first)

    def _remark(self, remark: str, place: int, times: Iterable[float]) -> None:
        name = "" if place == WHOLE else f"{self.regions[place]} "
        for t in times:
            self._places.setdefault(remark, []).append(name + self._when(t))

    def _when(self, t: float) -> str:
        return self.time.calendar.texts([t])[0] if self.time.calendar.start else f"t = {t:g}"


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
