"""A coefficient read from a table: by time, by region, or both."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.domain import as_path
from fem_epi.case.quantities import ByRegion, Formula, Quantity, Sources, Steps, require_mesh
from fem_epi.domain.counts import mesh_places
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located
from fem_epi.model import arithmetic
from fem_epi.model.expressions import TIME
from fem_epi.tables.cadence import Cadence
from fem_epi.tables.places import PLACE_KEYS, Join, join, place_options
from fem_epi.tables.spelling import shortlist
from fem_epi.tables.table import TABLE_KEYS, Table, read_table, table_options
from fem_epi.tables.times import TIME_KEYS, Timing, mark_in, read_timing, time_columns
from fem_epi.toml_tables import Table as Entry
from fem_epi.toml_tables import as_table, as_text, required, shown

KEYS = ("table", "column", "time_column", "between", "default", *TIME_KEYS, *PLACE_KEYS, *TABLE_KEYS)


def tabulated(
    entry: Entry, key: str, mesh: Mesh | None, sources: Sources, default: Quantity | None
) -> Quantity:
    """`default` serves the regions that have no row."""
    path = as_path(required(as_table(entry, key, KEYS), "table", key, '"rates.csv"'), key, sources.folder)
    column = as_text(required(entry, "column", key, '"beta"'), f"{key}.column")
    options, place_columns = table_options(entry, key), place_options(entry, key)
    clock = _Clock.of(entry, key)
    if clock is not None and not place_columns:
        if default is not None:
            raise InputError(f"{key}.default: is for regions with no row. Add name_column, or remove it.")
        with located(key):
            table = read_table(path, [column], **options)
            rows = _Rows(table, column, clock, sources)
            quantity = rows.quantity(np.arange(len(table.rows)))
    else:
        mesh = require_mesh(mesh, f"{key}, a table with no time_column or with name_column")
        with located(key):
            places = mesh_places(mesh)
            table = read_table(path, [column], names=places.names, **options)
            joined = join(table, places, besides=[table.position(column)], **place_columns).inside()
            rows = _Rows(joined.table, column, clock, sources)
            quantity = _by_region(joined, rows, mesh, default)
    sources.warnings.extend(f"{key}: {warning}" for warning in table.warnings)
    return quantity


@dataclass(frozen=True)
class _Clock:
    """The columns of times, how they are read, and whether values are joined by straight lines."""

    columns: tuple[str, ...]
    timing: Timing
    linear: bool

    @classmethod
    def of(cls, entry: Entry, key: str) -> "_Clock | None":
        between = entry.get("between", "steps")
        if between not in ("steps", "linear"):
            raise InputError(f'{key}.between: expected "steps" or "linear", found {shown(between)}.')
        if entry.keys().isdisjoint(["time_column", "between", *TIME_KEYS]):
            return None
        columns = time_columns(required(entry, "time_column", key, '"date"'), f"{key}.time_column")
        return cls(columns, read_timing(entry, key), between == "linear")


class _Rows:
    """The values of a table and their times, of which any selection makes a quantity."""

    def __init__(self, table: Table, column: str, clock: _Clock | None, sources: Sources) -> None:
        self.table, self.linear, self.sources = table, bool(clock and clock.linear), sources
        self.values = table.numbers(column, blanks=clock is not None)
        self.times = table.spans(clock.columns, sources.calendar, clock.timing) if clock else None
        self._mark_ends = False
        if clock and self.times and (self.times.first == self.times.last).all():
            self._mark_ends = clock.timing.mark == "end"
            if clock.timing.mark is None and mark_in(clock.columns[0]) == "end":
                table.warn(
                    f"each value holds from its '{clock.columns[0]}' on. If it holds up to then, add "
                    'dates_mark = "end".'
                )
        if len(blank := np.flatnonzero(np.isnan(self.values))):
            table.warn(
                f"passed over {len(blank)} row(s) with no '{column}'; the first is on line "
                f"{table.rows[blank[0]][0]}."
            )

    def quantity(self, rows: Indices, place: str = "") -> Quantity:
        if self.times is None:
            self._require_distinct(rows, np.zeros(len(rows)), place, "Add time_column")
            return Formula(arithmetic.number(float(self.values[rows[0]])))
        rows = rows[np.argsort(self.times.first[rows], kind="stable")]
        times = self.times.first[rows]
        if self._mark_ends:
            times = self._begins(times, self.times.dated)
        rows, times = rows[~np.isnan(self.values[rows])], times[~np.isnan(self.values[rows])]
        self._require_distinct(rows, times, f"{place} at one time", "" if place else "Add name_column")
        self._check_span(times, place)
        first = 0 if self.sources.keeps_past else int(np.searchsorted(times, 0, side="right")) - 1
        return _series(times[first:], self.values[rows[first:]], self.linear)

    def _begins(self, ends: Floats, dated: bool) -> Floats:
        """Each period begins where the one before it ends. A lone one holds from t = 0."""
        distinct, which = np.unique(ends, return_inverse=True)
        cadence = Cadence.of(distinct, self.sources.calendar if dated else None)
        first = cadence.shifted(distinct[0], -1) if len(distinct) > 1 else 0.0
        return np.append(first, distinct[:-1])[which]

    def _require_distinct(self, rows: Indices, times: Floats, what: str, mend: str) -> None:
        for at in np.flatnonzero(np.diff(times) == 0):
            first, second = (self.table.rows[row][0] for row in rows[at : at + 2])
            raise InputError(
                f"{self.table.path}: lines {first} and {second} both give a value{what}. "
                f"{mend or 'Delete one'}, or choose rows with `where`."
            )

    def _check_span(self, times: Floats, place: str) -> None:
        if not len(times) or times[0] > 0:
            first = f": the first is at {self._shown(times[0])}" if len(times) else ""
            raise InputError(
                f"{self.table.path}: has no value{place} at {self._shown(0)}, when the run begins{first}. "
                "Add a row for that time or an earlier one."
            )
        # A step is expected to last about as long as those before it.
        reach = times[-1] + (0 if self.linear else np.diff(times).max(initial=0))
        if len(times) > 1 and reach * (1 + 1e-9) < (self.sources.end or 0):
            self.table.warn(f"ends at {self._shown(times[-1])}; the last value holds until the run ends.")

    def _shown(self, time: float) -> str:
        calendar = self.sources.calendar
        return calendar.texts([time])[0] if calendar.start else f"t = {time:g}"


def _series(times: Floats, values: Floats, linear: bool) -> Steps:
    """Straight pieces are written about their own start, so they are exact at each row."""
    rows = list(zip(times.tolist(), values.tolist(), strict=True))
    parts = [arithmetic.number(value) for _, value in rows]
    if linear:
        for at, ((start, value), (end, later)) in enumerate(pairwise(rows)):
            if later != value:
                slope = arithmetic.number((later - value) / (end - start))
                rise = sympy.Mul(slope, _since(start), evaluate=False)
                parts[at] = sympy.Add(parts[at], rise, evaluate=False)
    return Steps(tuple(time for time, _ in rows), tuple(map(Formula, parts)))


@lru_cache(maxsize=4096)
def _since(start: float) -> sympy.Expr:
    return sympy.Symbol(TIME) - arithmetic.number(start)


def _by_region(joined: Join, rows: _Rows, mesh: Mesh, default: Quantity | None) -> ByRegion:
    """A district that was too small for the mesh has no cells, so its rows are not used."""
    members: dict[str, list[int]] = {}
    for row, district in enumerate(joined.districts):
        if district in mesh.regions:
            members.setdefault(district, []).append(row)
    if unused := [district for district in joined.districts if district not in mesh.regions]:
        joined.table.warn(
            f"passed over {len(unused):,} row(s) for districts that are too small for the mesh, and take "
            f"their hosts' values: {shortlist(sorted(set(map(str, unused))), 5)}."
        )
    names, owner = list(members), np.full(len(mesh.cells), len(members))
    for index, name in enumerate(names):
        if (taken := owner[mesh.regions[name]].min(initial=len(names))) < index:
            raise InputError(f"the regions '{names[taken]}' and '{name}' overlap. Keep the rows of one.")
        owner[mesh.regions[name]] = index
    parts = [rows.quantity(np.array(members[name]), f" for '{name}'") for name in names]
    if default is None and (owner == len(names)).any():
        absent = [name for name, cells in mesh.regions.items() if (owner[cells] == len(names)).any()]
        raise InputError(
            f"{joined.table.path}: has no row for {shortlist(absent) or 'the cells that are in no region'}. "
            "Add rows, or a `default`."
        )
    return ByRegion(mesh, owner, tuple(parts if default is None else [*parts, default]))
