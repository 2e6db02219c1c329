"""The keys of one [[fit.data]] table, read and checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.case.case import Case
from fem_epi.case.domain import as_path
from fem_epi.case.timeline import positive
from fem_epi.errors import InputError, suggestion
from fem_epi.fitting.noise import KINDS, NEGATIVE_BINOMIAL
from fem_epi.fitting.observed import Observed, read_observed
from fem_epi.tables.places import PLACE_KEYS, place_options
from fem_epi.tables.table import TABLE_KEYS, table_options
from fem_epi.tables.times import TIME_KEYS, Timing, read_timing, time_columns
from fem_epi.toml_tables import Table, as_table, as_text, as_texts, required, shown

_OWN_KEYS = ("table", "time_column", "column", "observed", "cumulative", "every", "noise")
KEYS = (*_OWN_KEYS, "line_list", "sum_over", "missing", "group_column", *TIME_KEYS, *PLACE_KEYS, *TABLE_KEYS)


@dataclass(frozen=True)
class Source:
    """Where a series is, and how its table is laid out.

    Attributes:
        observed: for each group if the rows have a `group_column`, and otherwise under None.
        time_columns: none for a wide table, whose headings are the times.
        column: None for a wide table, and for a line list whose rows each count 1.
        zeros: whether a time with no row had none, as in a line list or with `missing = 0`.
        by_place, options: the arguments of `join` and of `read_table`.
    """

    path: Path
    observed: dict[str | None, Observed]
    noise: str
    time_columns: tuple[str, ...]
    column: str | None
    timing: Timing
    cumulative: bool
    line_list: bool
    zeros: bool
    sum_over: tuple[str, ...]
    group_column: str | None
    every: float | None
    by_place: dict[str, Any]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return self.column or self.path.stem

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that tell the rows of one place and time apart."""
        return (*self.sum_over, *filter(None, [self.group_column]))

    @property
    def is_count(self) -> bool:
        return any(each.is_count for each in self.observed.values())

    @property
    def adds_up(self) -> bool:
        """Whether the reports are sums over periods, and not levels."""
        return self.cumulative or self.is_count


def read_source(typed: Any, key: str, case: Case) -> Source:
    entry = as_table(typed, key, KEYS)
    path = as_path(required(entry, "table", key, '"cases.csv"'), f"{key}.table", case.folder)
    line_list, over = _flag(entry, "line_list", key), entry.get("sum_over", [])
    if line_list or "column" in entry:
        required(entry, "time_column", key, '"date"')
    if "time_column" in entry and not line_list:
        required(entry, "column", key, '"cases". If each row is one case, add line_list = true instead')
    source = Source(
        path,
        _observed(entry, key, case),
        as_text(entry.get("noise", NEGATIVE_BINOMIAL), f"{key}.noise"),
        time_columns(entry["time_column"], f"{key}.time_column") if "time_column" in entry else (),
        as_text(entry["column"], f"{key}.column") if "column" in entry else None,
        read_timing(entry, key),
        _flag(entry, "cumulative", key),
        line_list,
        _missing_is_zero(entry, key) or line_list,
        as_texts([over] if isinstance(over, str) else over, f"{key}.sum_over"),
        as_text(entry["group_column"], f"{key}.group_column") if "group_column" in entry else None,
        positive(entry["every"], f"{key}.every") if "every" in entry else None,
        place_options(entry, key),
        table_options(entry, key),
    )
    _require_sound(source, key, case)
    return source


def _observed(entry: Table, key: str, case: Case) -> dict[str | None, Observed]:
    typed, place = required(entry, "observed", key, '"I"'), f"{key}.observed"
    if "group_column" not in entry:
        return {None: read_observed(typed, place, case)}
    if case.groups is None:
        raise InputError(
            f"{key}.group_column: the case has no [groups]. Add them, or add up the rows with `sum_over`."
        )
    found: dict[str | None, Observed] = {
        group: read_observed(typed, place, case, group) for group in case.groups.names
    }
    if len({each.expression for each in found.values()}) < len(found):
        raise InputError(
            f"{place}: is the same for all groups, but the rows have a group_column. Use a bare name, such "
            f"as {case.groups.compartments[0]}, which is then each row's own."
        )
    return found


def _flag(entry: Table, name: str, key: str) -> bool:
    if not isinstance(flag := entry.get(name, False), bool):
        raise InputError(f"{key}.{name}: expected true or false, found {shown(flag)}.")
    return flag


def _missing_is_zero(entry: Table, key: str) -> bool:
    typed = entry.get("missing", 0)
    if isinstance(typed, bool) or not isinstance(typed, int | float) or typed != 0:
        raise InputError(
            f"{key}.missing: can only be 0, for a table that leaves out zeros; found {shown(typed)}. "
            "Without the key, a missing row is a gap."
        )
    return "missing" in entry


def _require_sound(source: Source, key: str, case: Case) -> None:
    if source.noise not in KINDS:
        raise InputError(f"{key}.noise: '{source.noise}' is unknown. {suggestion(source.noise, KINDS)}")
    if source.by_place and not (case.mesh and case.mesh.regions):
        raise InputError(
            f"{key}.{next(iter(source.by_place))}: the case has no named regions. Remove the key to "
            "sum the rows of each time, or choose one place with where = { ... }."
        )
    if source.line_list and source.cumulative:
        raise InputError(f"{key}.cumulative: the rows of a line list are no running totals. Remove one key.")
    if source.line_list and not source.is_count:
        raise InputError(
            f'{key}.observed: a line list gives new cases, so observe a count, such as "new_infections".'
        )
