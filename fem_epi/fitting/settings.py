"""The [fit] table, but for its data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fem_epi.case.case import Case
from fem_epi.case.groups.entries import own_entry
from fem_epi.case.timeline import positive
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import parse_number
from fem_epi.tables.dates import is_date
from fem_epi.toml_tables import Table, as_count, as_list, as_table, as_texts, required

_KEYS = ("free", "by_region", "by_group", "random_walk", "prior", "bounds", "until", "starts", "data")
Range = tuple[float, float]


@dataclass(frozen=True)
class Settings:
    free: tuple[str, ...]
    by_region: tuple[str, ...]
    random_walk: dict[str, float | None]  # the spread of a step's change, or None to estimate it
    prior: dict[str, Range]
    bounds: dict[str, Range]
    until: float
    starts: int | None
    data: list[Table]
    by_group: tuple[str, ...] = ()


def read_settings(case: Case) -> Settings:
    if "fit" not in case.document:
        raise InputError(
            'fit: missing. Add a [fit] table with free = ["beta"], and a [[fit.data]] table for each series.'
        )
    table = as_table(case.document["fit"], "fit", _KEYS)
    case.require_time()
    listed = _names(required(table, "free", "fit", '["beta", "gamma"]'), "fit.free", case)
    by_region = _names(table.get("by_region", []), "fit.by_region", case)
    by_group = _names(table.get("by_group", []), "fit.by_group", case)
    if by_group and case.groups is None:
        raise InputError("fit.by_group: the case has no [groups]. Add them, or remove the key.")
    walks = _walks(table.get("random_walk", []), case)
    free = tuple(dict.fromkeys([*listed, *by_region, *by_group, *walks]))
    if not free:
        raise InputError('fit.free: is empty. Name the parameters to estimate, as in free = ["beta"].')
    return Settings(
        free,
        by_region,
        walks,
        _ranges(table.get("prior", {}), "fit.prior"),
        _ranges(table.get("bounds", {}), "fit.bounds"),
        as_time(table["until"], "fit.until", case) if "until" in table else math.inf,
        as_count(table["starts"], "fit.starts", least=1) if "starts" in table else None,
        _series(table.get("data", [])),
        by_group,
    )


def by_groups(case: Case, name: str) -> dict[str, Any]:
    """Returns a parameter's entry with a part of its own for each group."""
    groups, parameters = case.groups, case.document["parameters"]
    assert groups is not None
    for full in (full for full in groups.members(name) if full in parameters):
        raise InputError(
            f"fit.by_group: {full} has an entry of its own, which would hide the fitted one. Give it within "
            f"that of {name}, as in {name} = {{ groups = {{ ... }}, default = ... }}."
        )
    return {"groups": {each: own_entry(parameters[name], name, each, groups, ()) for each in groups.names}}


def as_time(value: Any, key: str, case: Case) -> float:
    return case.require_time().calendar.time(value, key) if is_date(value) else parse_number(value, key)


def _names(entry: Any, key: str, case: Case) -> tuple[str, ...]:
    names = as_texts([entry] if isinstance(entry, str) else entry, key)
    parameters = case.document.get("parameters", {})
    for name in names:
        if (
            name not in parameters
            and case.groups
            and name in case.groups.members(bare := name.partition("_")[0])
        ):
            raise InputError(
                f"{key}: '{name}' has no entry of its own. Add one under [parameters], or fit each group's "
                f'with by_group = ["{bare}"].'
            )
        if name not in parameters:
            raise InputError(
                f"{key}: '{name}' is not a parameter. {suggestion(name, parameters)} To fit a diffusion or "
                'a seed, give it a name under [parameters] and use that name, as in I = "seed".'
            )
    return names


def _walks(entry: Any, case: Case) -> dict[str, float | None]:
    key = "fit.random_walk"
    if not isinstance(entry, Mapping):
        return dict.fromkeys(_names(entry, key, case))
    return {name: positive(entry[name], f"{key}.{name}") for name in _names(list(entry), key, case)}


def _ranges(entry: Any, key: str) -> dict[str, Range]:
    ranges = {}
    for name, typed in as_table(entry, key).items():
        low, high = (_limit(end, f"{key}.{name}") for end in as_list(typed, f"{key}.{name}", 2))
        if not low < high:
            raise InputError(f"{key}.{name}: {low:g} is not below {high:g}. Give [low, high].")
        ranges[name] = low, high
    return ranges


def _limit(value: Any, key: str) -> float:
    return value if isinstance(value, float) and math.isinf(value) else parse_number(value, key)


def _series(entry: Any) -> list[Table]:
    tables = [entry] if isinstance(entry, Mapping) else as_list(entry, "fit.data")
    if not tables:
        raise InputError(
            'fit.data: missing. Add a [[fit.data]] table with table = "cases.csv", time_column, column '
            "and observed."
        )
    return tables
