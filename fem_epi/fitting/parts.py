"""Adds up the reports that one place has at one time, such as those of each age, and spots their totals."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.errors import InputError
from fem_epi.fitting.grouping import means_all, overlapping_ages
from fem_epi.fitting.notes import Notes
from fem_epi.fitting.reports import Reports, Sheet, numbered
from fem_epi.fitting.rows import WHOLE
from fem_epi.fitting.source import Source

_LEAST_EVIDENCE = 3  # times at which a row must equal the others' sum
_NEAR = 0.05  # a total may hold this share more than its parts, such as the cases of unknown age


def without_parts_of_totals(reports: Reports, sheet: Sheet, notes: Notes) -> Reports:
    """Where a time has a total beside its parts, keeps only the total, which also holds what they omit."""
    for at, heading in enumerate(sheet.table.header):
        if at in sheet.values or not len(reports):
            continue
        cell = np.unique([reports.district, reports.time], axis=1, return_inverse=True)[1].ravel()
        if cell.max() + 1 == len(cell):
            break
        texts = sheet.table.texts(at)
        names, label = list(dict.fromkeys(texts)), numbered(texts)[reports.row]
        named = [number for number, name in enumerate(names) if means_all(name)]
        total = named[0] if named else int(np.bincount(label, np.abs(np.nan_to_num(reports.low))).argmax())
        own, what = label == total, f"the rows with {heading} = '{names[total]}'"
        miss = 0.0 if named and not _is_outdone(reports, own, label, cell) else _miss(reports, own, cell)
        if miss < 1e-9:
            has_total = np.bincount(cell, own & ~np.isnan(reports.low))[cell] > 0
            has_parts = np.bincount(cell, ~own)[cell] > 0
            parts, blank = has_total & ~own, own & ~has_total & has_parts
            if parts.any():
                notes.add(
                    f"{what} are the total of the others, so they are used alone, and {parts.sum():,} "
                    "values of their parts are left out. To fit the parts, choose them with `where`."
                )
            reports = reports[~parts & ~blank]
        elif miss < _NEAR:
            notes.add(
                f"{what} are within {miss:.1%} of the others' sum, and are added to them. If they are the "
                "total, choose them or the others with `where`."
            )
    return reports


def _is_outdone(reports: Reports, own: Mask, label: Indices, cell: Indices) -> bool:
    """Whether one other label holds far more than the `own` reports, which then are no total."""
    beside = np.bincount(cell, own & ~np.isnan(reports.low))[cell] > 0
    others = np.bincount(label, np.nan_to_num(reports.low) * (beside & ~own))
    return bool(others.max() > (1 + _NEAR) * np.nansum(reports.high[own]) > 0)


def note_overlaps(reports: Reports, sheet: Sheet, columns: Sequence[str], notes: Notes) -> None:
    """Warns of ages that are added up though one range holds another, as 0-59 does 0-4."""
    for column in columns:
        texts = sheet.table.texts(column)
        if pair := overlapping_ages(dict.fromkeys(texts[row] for row in reports.row), touching=False):
            notes.add(
                f"the rows with {column} = '{pair[0]}' and '{pair[1]}' are added up, but as ages they "
                "overlap, so some cases may count twice. If so, choose the rows with `where`."
            )


def _miss(reports: Reports, own: Mask, cell: Indices) -> float:
    """By what share the `own` reports lie outside the sum of the others, where those are two or more."""
    low, high, others_low, others_high = (
        np.bincount(cell, np.where(side, ends, 0.0))
        for side in (own, ~own)
        for ends in (reports.low, reports.high)
    )
    telling = (np.bincount(cell, ~own) >= 2 * np.bincount(cell, own)) & (low > 0) & ~np.isnan(others_low)
    if telling.sum() < max(_LEAST_EVIDENCE, np.sum(others_low > 0) / 2):
        return np.inf
    outside = np.maximum(np.maximum(others_low - high, low - others_high), 0)
    return float(outside[telling].sum() / low[telling].sum())


class Sums:
    """Sums the reports of a place for each time."""

    def __init__(self, source: Source, sheet: Sheet, notes: Notes) -> None:
        self._source, self._sheet, self._notes = source, sheet, notes
        by_row = not (source.time_columns or source.by_place)  # each row of a wide table is one part
        self._labels = np.arange(len(sheet.table.rows)) if by_row else numbered(sheet.labels(source.labels))

    def at(self, times: Floats, reports: Reports, place: int) -> tuple[Floats, Floats]:
        """The least and the most that the place reported at each of `times`; NaN at a gap."""
        when = np.searchsorted(times, reports.time)
        if not self._source.line_list and len(reports):
            pairs = [reports.district, self._labels[reports.row]]
            parts, part = np.unique(pairs, axis=1, return_inverse=True)
            cells, repeats = np.unique(part.ravel() * len(times) + when, return_counts=True)
            if repeats.max() == 1:
                return self._of_parts(times, reports, place, parts[0], (part.ravel(), when))
            if place != WHOLE:
                self._refuse(reports[part.ravel() * len(times) + when == cells[repeats.argmax()]], place)
            self._note_unnamed(times, np.bincount(when, minlength=len(times)))
        absent = np.bincount(when, minlength=len(times)) == 0
        if self._source.zeros and not self._source.line_list:
            self._notes.remark("times with no row had none", place, times[absent])
        # Running totals of unnamed places cannot be carried on one by one, so the next total bridges them.
        gaps = absent & (not self._source.zeros or (self._source.cumulative and bool(len(reports))))
        low, high = (np.bincount(when, ends, len(times)) for ends in (reports.low, reports.high))
        return np.where(gaps, np.nan, low), np.where(gaps, np.nan, high)

    def _of_parts(
        self, times: Floats, reports: Reports, place: int, district: Indices, cells: tuple[Indices, Indices]
    ) -> tuple[Floats, Floats]:
        """`district` is that of each part, and `cells` has the part and the time of each report."""
        source, ends = self._source, np.zeros((2, len(district), len(times)))
        given = np.zeros(ends.shape[1:], bool)
        given[cells], ends[0][cells], ends[1][cells] = True, reports.low, reports.high
        if place == WHOLE and len(district) > 1 and not source.labels:
            self._note_unnamed(times, np.full(len(times), len(district)))
        latest = np.maximum.accumulate(np.where(given, np.arange(len(times)), 0), axis=1)
        if source.zeros:
            self._notes.remark("times with no row had none", place, times[~given.all(axis=0)])
            ends = np.take_along_axis(ends, latest[None], axis=2) if source.cumulative else ends
            return ends[0].sum(axis=0), ends[1].sum(axis=0)
        gaps = np.any([~given[district == each].any(axis=0) for each in set(district)], axis=0)
        if source.cumulative:  # a total that skips a time would seem to fall
            before, after = (np.logical_or.accumulate(given[:, ::way], axis=1)[:, ::way] for way in (1, -1))
            gaps |= (before & after & ~given).any(axis=0)
        self._notes.remark(
            "some of the rows that are added up are missing, and the others are summed",
            place,
            times[~gaps & ~given.all(axis=0)],
            mend="If they had none, add missing = 0. If they are not known, add rows with empty cells.",
        )
        low, high = np.where(gaps, np.nan, ends.sum(axis=1))
        return low, high

    def _refuse(self, repeated: Reports, place: int) -> None:
        table = self._sheet.table
        rows = [table.rows[row] for row in repeated.row]
        differing = [
            name
            for at, name in enumerate(table.header)
            if at not in self._sheet.values and len({cells[at] for _, cells in rows}) > 1
        ]
        over = ", ".join(f'"{name}"' for name in [*self._source.sum_over, *differing[:1]] or ["age"])
        raise InputError(
            f"{table.path}: has {len(rows)} rows for {self._notes.region(place)} at "
            f"{self._notes.when(repeated.time[0])}, on lines {rows[0][0]} and {rows[1][0]}. Choose one with "
            f"where = {{ ... }}, add them with sum_over = [{over}], or count them with line_list = true."
        )

    def _note_unnamed(self, times: Floats, counts: Indices) -> None:
        usual = Counter(counts[counts > 0].tolist()).most_common(1)[0][0]
        self._notes.add(
            f"the rows of each time, usually {usual}, are summed for the whole domain. If one is itself "
            "a total, choose with where = { ... }."
        )
        if not self._source.zeros or self._source.cumulative:
            unusual = times[(counts != usual) & (counts > 0)]
            self._notes.remark("another number of rows is summed at", WHOLE, unusual)
