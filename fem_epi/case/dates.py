"""The times that a case's calendar gives to the dates in its formulas."""

import datetime as dt
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import sympy

from fem_epi.errors import InputError
from fem_epi.model.arithmetic import number
from fem_epi.model.dates import DATE, date_name, is_date_name
from fem_epi.model.expressions import as_typed, names_in, parse, parse_number, words_in
from fem_epi.model.model import Model
from fem_epi.tables.dates import Calendar, is_date
from fem_epi.toml_tables import Table

_NEAR = 10  # years from the start, within which 15/12/2020 is a date and no quotient


def dates_in(document: Table, model: Model, calendar: Calendar) -> dict[str, sympy.Expr]:
    """Returns the time of each date in the case and its model, by its name; none without `time.start`."""
    if calendar.start is None:
        return {}
    for name, entry in document.get("parameters", {}).items():
        if isinstance(entry, str) and _is_other_date(entry, calendar.start.year):
            raise InputError(
                f"parameters.{name}: {entry} looks like a date. Write year, month and day, as in 2020-02-23; "
                "for arithmetic, put spaces around the signs."
            )
    found = {}
    for entry in _leaves([{**document, "domain": None, "time": None}, model.table]):
        for typed in re.findall(DATE, as_typed(entry)) if isinstance(entry, str) else [entry]:
            with suppress(InputError):  # it may be part of a file's name, and else the parser refuses it
                found[date_name(typed)] = number(calendar.time(date_name(typed), ""))
    return found


def refuse_undated(names: Collection[str], key: str) -> None:
    """Raises InputError if a date is among `names`, which have no value."""
    for name in sorted(filter(is_date_name, names)):
        Calendar().time(name, key)


def read_moment(entry: Any, key: str, calendar: Calendar) -> float:
    """Returns the time of a number, a date, or a formula of both, such as "2020-12-15 + 14"."""
    if is_date(entry):
        return calendar.time(entry, key)
    expression = parse(entry, key)
    if not (names := names_in(expression)) or not all(map(is_date_name, names)):
        return parse_number(entry, key)
    return float(
        expression.xreplace({sympy.Symbol(name): number(calendar.time(name, key)) for name in names})
    )


def read_before_start(document: Table, model: Model) -> set[str]:
    """Returns the names that a coupling's `history` reads, whose tables must keep their rows before t = 0."""
    tables = document.get("couplings", {}).values()
    pending, found = [each.get("history") for each in tables if isinstance(each, Mapping)], set[str]()
    entries = {**document.get("parameters", {}), **model.table.get("define", {})}
    while pending:
        words = set().union(*map(words_in, _leaves(pending))) - found
        pending, found = [entries[word] for word in words if word in entries], found | words
    return found


def _is_other_date(text: str, year: int) -> bool:
    found = re.fullmatch(r"\d\d?[-/]\d\d?[-/](\d{4})|(\d{4})/\d\d?/\d\d?|(\d{4})[-/][01]\d", text.strip())
    return found is not None and abs(int(max(found.groups(""))) - year) <= _NEAR


def _leaves(entries: list[Any]) -> Iterator[str | dt.date]:
    """Yields the texts and dates, however deep they are nested."""
    pending = list(entries)
    while pending:
        item = pending.pop()
        if isinstance(item, str | dt.date):
            yield item
        elif isinstance(item, Mapping | list | tuple):
            pending.extend(item.values() if isinstance(item, Mapping) else item)
