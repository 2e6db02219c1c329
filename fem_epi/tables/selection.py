"""`where`: which rows of a table, or features of a GIS file, are kept."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.arrays import Mask
from fem_epi.errors import InputError, suggestion
from fem_epi.tables.spelling import Names, tidied
from fem_epi.toml_tables import as_table, shown

Where = dict[str, list[str]]  # every key must have one of its values


def read_where(entry: Any, key: str) -> Where:
    where = {}
    for name, typed in as_table(entry, key).items():
        values = typed if isinstance(typed, list | tuple) else [typed]
        if not values or not all(isinstance(value, str | int | float) for value in values):
            raise InputError(f"{key}.{name}: expected a value or a list of them, found {shown(typed)}.")
        where[name] = [str(value) for value in values]
    return where


def matching(texts: Sequence[str], wanted: Sequence[str], key: str) -> Mask:
    """Which texts are one of the wanted values, in which `*` stands for anything. Each must be found."""
    distinct = sorted(set(texts))
    names, kept = Names(distinct), set[str]()
    for value in wanted:
        found = _spelt_as(value, distinct, names)
        if not found and "," in value:
            kept.update(np.compress(matching(distinct, value.split(","), key), distinct))
        elif not found:
            raise InputError(f"nothing has {key} = '{value}'. {suggestion(value, distinct)}")
        kept.update(found)
    return np.array([text in kept for text in texts], bool)


def _spelt_as(value: str, texts: Sequence[str], names: Names) -> list[str]:
    if "*" not in value:
        return names.variants(value)
    pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", tidied(value)))))
    return [text for text in texts if pattern.fullmatch(tidied(text))]
