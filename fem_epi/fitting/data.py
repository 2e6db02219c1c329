"""The [[fit.data]] tables as periods to fit. Whatever is left out or mended is counted in a note."""

from dataclasses import replace

import numpy as np

from fem_epi.arrays import Floats, Mask
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.domain.counts import mesh_places
from fem_epi.errors import InputError, located
from fem_epi.fitting import periods
from fem_epi.fitting.grouping import groups_of
from fem_epi.fitting.noise import NORMAL
from fem_epi.fitting.notes import Notes
from fem_epi.fitting.parts import Sums, note_overlaps, without_parts_of_totals
from fem_epi.fitting.periods import SLACK, Period
from fem_epi.fitting.reports import Reports, Sheet
from fem_epi.fitting.rows import Rows, Series
from fem_epi.fitting.schedule import Schedule
from fem_epi.fitting.settings import Settings, by_groups
from fem_epi.fitting.source import Source, read_source
from fem_epi.tables.places import Places
from fem_epi.words import listed

_WIDEST_RANGE = 10_000  # counts; the likelihood sums over each
_NEW_YEAR, _RESTART = (2, 1), 0.7  # a total that falls to this share by that day may be of the year to date


def read_data(case: Case, settings: Settings) -> tuple[Rows, list[str]]:
    """The rows up to time.end, and the notes."""
    all_series, rows, notes = list[Series](), list[tuple[float, ...]](), list[str]()
    if settings.by_group:  # so that `observed` knows each group's own
        case = vary(case, {f"parameters.{name}": by_groups(case, name) for name in settings.by_group})
    for index, entry in enumerate(settings.data):
        key = "fit.data" if len(settings.data) == 1 else f"fit.data[{index + 1}]"
        source = read_source(entry, key, case)
        with located(key):
            reader = _Reader(source, case, settings.until)
            found = reader.periods()
        for group, own in found.items():
            name = source.name if group is None else f"{source.name}[{group}]"
            name += f" ({index + 1})" * any(series.name == name for series in all_series)
            rows += [(len(all_series), region, *period) for region, period in own]
            all_series.append(Series(name, source.observed[group], source.noise, source.adds_up))
        notes += [f"{key}: {note}" for note in reader.notes()]
    return Rows.of(tuple(all_series), rows), notes


class _Reader:
    def __init__(self, source: Source, case: Case, until: float) -> None:
        self._source, self._time, self._until = source, case.require_time(), until
        self._groups = case.groups
        places = mesh_places(case.mesh) if case.mesh and case.mesh.regions else Places([])
        self._notes = Notes(self._time.calendar, places.regions)
        self._sheet = Sheet(source, self._time.calendar, places, self._notes)
        self._schedule = Schedule(source, self._sheet.times, self._time, until, self._notes)
        self._sums = Sums(source, self._sheet, self._notes)

    def notes(self) -> list[str]:
        clashes = dict.fromkeys(
            warning for each in self._source.observed.values() for warning in each.warnings
        )
        return [*clashes, *self._sheet.table.warnings, *self._notes.sentences()]

    def periods(self) -> dict[str | None, list[tuple[int, Period]]]:
        """The periods of each group that has some, each with its region."""
        everything = replace(self._sheet.reports, time=self._schedule.marks)
        found: dict[str | None, list[tuple[int, Period]]] = {}
        for group, rows in self._rows_by_group().items():
            self._notes.group, reports = group or "", everything[rows[everything.row]]
            if not self._source.line_list:
                reports = without_parts_of_totals(reports, self._sheet, self._notes)
                note_overlaps(reports, self._sheet, self._source.sum_over, self._notes)
            for place in self._sheet.regions:
                for period in self._curve(reports[reports.region == place], place):
                    found.setdefault(group, []).append((place, period))
        if not any(period.end <= self._until * (1 + SLACK) for own in found.values() for _, period in own):
            span = " to ".join(map(self._notes.when, self._schedule.times[[0, -1]]))
            raise self._error(
                f"no value lies between t = 0 and the end of the fit; the times run from {span}. Check "
                "time.start, fit.until and the table's times."
            )
        return found

    def _rows_by_group(self) -> dict[str | None, Mask]:
        table, column = self._sheet.table, self._source.group_column
        if column is None or self._groups is None:
            return {None: np.ones(len(table.rows), bool)}
        labels = table.texts(column)
        with located(table.path), located(f"column '{column}'"):
            known = groups_of(labels, self._groups)
        rows = {name: np.array([known[label] == name for label in labels]) for name in self._groups.names}
        if loose := [f"'{label}'" for label, group in known.items() if group is None]:
            chosen, reports = ~np.any(list(rows.values()), axis=0), self._sheet.reports
            held = (
                ""
                if self._source.cumulative
                else f" with {np.nansum(reports.low[chosen[reports.row]]):,.10g}"
            )
            self._notes.add(
                f"{chosen.sum():,} rows are for no group, and are left out{held}: {listed(loose)}."
            )
        had_none = self._source.zeros and table.position(column) not in map(
            table.position, self._source.options.get("where", ())
        )
        if absent := [name for name, own in rows.items() if not own.any()]:
            self._notes.add(f"no rows for the group(s) {listed(absent)}{', which had none' * had_none}.")
        return {name: own for name, own in rows.items() if had_none or own.any()}

    def _error(self, message: str) -> InputError:
        """What is in doubt about the times may well be the cause."""
        doubts = "".join(f" Note that {doubt}" for doubt in self._sheet.times.doubts)
        return InputError(f"{self._sheet.table.path}: {message}{doubts}")

    def _curve(self, reports: Reports, place: int) -> list[Period]:
        source, times = self._source, self._schedule.times_of(reports.time)
        if not len(times):
            self._notes.remark("there are no rows at all from", place, self._schedule.times[:1])
            return []
        begins, ends = self._schedule.periods(times, place)
        reports = self._usable(reports, ends[np.searchsorted(times, reports.time)], place)
        used = ends <= self._time.end * (1 + SLACK)
        times, begins, ends = times[used], begins[used], np.minimum(ends[used], self._time.end)
        low, high = self._sums.at(times, reports, place)
        gaps = "gaps are bridged by the next total" if source.cumulative else "gaps are left out"
        absent = np.isnan(low) & ~np.isin(times, reports.time)
        mend = "If a district with no row had none, add missing = 0."
        self._notes.remark(gaps, place, times[np.isnan(low) & ~absent])
        self._notes.remark(gaps, place, times[absent], mend=mend)
        if source.cumulative:
            found = periods.differences(
                periods.reported(begins, ends, *self._rising(times, ends, low, high, place))
            )
        else:
            found = periods.reported(begins, ends, low, high)
        found = self._from_start(found, place)
        suppressed = [period.end for period in found if period.margin]
        self._notes.remark("suppressed counts are fitted as their ranges", place, suppressed)
        if source.every is None:
            return found
        if source.adds_up:
            return periods.summed(found, source.every, self._until)
        kept = periods.thinned(found, source.every, self._until)
        skipped = sorted({period.end for period in found} - {period.end for period in kept})
        self._notes.remark("`every` keeps the last level of each period, and leaves out", place, skipped)
        return kept

    def _usable(self, reports: Reports, ends: Floats, place: int) -> Reports:
        """The reports whose periods, which end at `ends`, lie within the run."""
        when, end, noise = self._notes.when, self._time.end, self._source.noise
        fitted = (ends <= self._until * (1 + SLACK)) & ~np.isnan(reports.low)
        if (last := ends[fitted].max(initial=0)) > end * (1 + SLACK):
            raise self._error(
                f"the data go on to {when(last)}, beyond time.end ({when(end)}). Raise time.end, or end the "
                "fit earlier with fit.until."
            )
        beyond, rows = ends > end * (1 + SLACK), self._sheet.table.rows
        for at in np.flatnonzero(fitted & (reports.low < 0) & (noise != NORMAL)):
            raise InputError(
                f"{self._sheet.table.path}: line {rows[reports.row[at]][0]}: the count {reports.low[at]:g} "
                f"is negative, which {noise} noise cannot give. Empty the cell, give running totals with "
                'cumulative = true, or use noise = "normal".'
            )
        for at in np.flatnonzero(~beyond & (reports.high - reports.low > _WIDEST_RANGE) & (noise != NORMAL)):
            raise InputError(
                f"{self._sheet.table.path}: line {rows[reports.row[at]][0]}: the range is too wide for "
                f'{noise} noise, over {_WIDEST_RANGE:,}. Empty the cell, or use noise = "normal".'
            )
        self._notes.remark(
            "rows beyond fit.until and time.end are unused", place, np.sort(reports.time[beyond])
        )
        return reports[~beyond]

    def _rising(
        self, times: Floats, ends: Floats, low: Floats, high: Floats, place: int
    ) -> tuple[Floats, Floats]:
        """Running totals without those that fall, nor the suppressed ones that a later total bridges."""
        given = ~np.isnan(low)
        bridged = high > low
        bridged[[*np.flatnonzero(given)[-1:], *np.flatnonzero(given & (ends <= 0))[-1:]]] = False
        self._notes.remark("suppressed totals are bridged by the next total", place, times[bridged])
        rising = periods.without_falls(np.where(bridged, np.nan, (low + high) / 2))
        falls = np.isnan(rising) & given & ~bridged
        remark = "totals fall, so these rows are skipped and the periods around them are joined"
        self._notes.remark(remark, place, times[falls])
        if self._time.calendar.start:
            at, totals = ends[given & ~bridged], low[given & ~bridged]
            dates = [self._time.calendar.date(t) for t in at]
            turns = np.array([(date.month, date.day) <= _NEW_YEAR for date in dates[1:]], bool)
            self._notes.remark(
                "totals seem to start again with the year, which running totals must not, at",
                place,
                at[1:][turns & (totals[1:] < _RESTART * totals[:-1])],
                mend="Add the old year's last total to the later rows, or fit each period's own count.",
            )
        if falls.sum() > 0.3 * len(times):
            self._notes.remark("totals fall so often that they may not be cumulative, from", place, times[:1])
        return np.where(np.isnan(rising), np.nan, low), high

    def _from_start(self, found: list[Period], place: int) -> list[Period]:
        is_count = self._source.is_count
        early = [p for p in found if p.end < 0 or p.begin < 0 or (p.end == 0 and is_count)]
        if len(early) > 1 or any(period.value for period in early):
            amount = sum(period.value - period.margin for period in early) if self._source.adds_up else 0.0
            could_begin = is_count and not (
                self._source.cumulative or self._source.timing.mark or self._schedule.begins
            )
            mend = 'If each time begins its period, add dates_mark = "start".' * (
                could_begin and early[0].end == 0
            )
            remark = "rows that reach back before t = 0 are left out"
            self._notes.remark(remark, place, [period.end for period in early], amount, mend)
        return found[len(early) :]
