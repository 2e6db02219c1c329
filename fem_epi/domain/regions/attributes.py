"""District names and head counts from the attributes of features."""

import math
import re
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.features import Features, option
from fem_epi.errors import InputError, located
from fem_epi.tables.spelling import Names, parse_numbers

UNNAMED = "unnamed"


def has_attribute(features: Features, name: str) -> bool:
    return bool(_candidates(features, name))


def district_numbers(features: Features, name_field: str | None) -> tuple[list[str], Indices]:
    """The distinct names, in the file's order, and the number of each feature's name."""
    if name_field is None:
        return [UNNAMED], np.zeros(len(features.shapes), int)
    names = [_as_name(value) for value in _values(features, name_field, "name_field")]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return list(numbers), np.array([numbers[name] for name in names], int)


def head_counts(features: Features, field: str, decimal: str | None) -> tuple[Floats, list[str]]:
    """The count of each feature, and a warning if some have none."""
    values = _values(features, field, "fields")
    missing = [number for number, value in enumerate(values) if _is_missing(value)]
    written = {n: v for n, v in enumerate(values) if type(v) not in (int, float) and not _is_missing(v)}
    texts = {f"feature {number + 1}, attribute '{field}'": str(value) for number, value in written.items()}
    known = dict.fromkeys(missing, 0.0) | dict(zip(written, parse_numbers(texts, decimal)[0], strict=True))
    counts = [known.get(number, value) for number, value in enumerate(values)]
    for number, count in enumerate(counts):
        if not 0 <= count < 1e300:
            raise InputError(
                f"feature {number + 1} has '{field}' = {count}, but a head count is finite and 0 or more. "
                f"Mend it, or choose another attribute for {option('fields')}."
            )
    if len(missing) == len(values):
        raise InputError(f"no feature has a value for '{field}'. Choose another for {option('fields')}.")
    warning = f"{len(missing)} feature(s) have no '{field}' and count as 0; the first is number"
    return np.array(counts, float), [f"{warning} {number + 1}." for number in missing[:1]]


def _candidates(features: Features, name: str) -> list[str]:
    """A shapefile keeps only the first ten letters of an attribute's name."""
    names = Names(features.attributes)
    return names.candidates(name) or [found for found in names.candidates(name[:10]) if len(found) == 10]


def _values(features: Features, name: str, key: str) -> list[Any]:
    found = _candidates(features, name)
    with located(option(key)):
        if not features.attributes:
            raise InputError(
                f"there is no '{name}', nor any other attribute. A shapefile needs its .dbf file."
            )
        return features.attributes[
            found[0] if len(found) == 1 else Names(features.attributes).match(name, "attribute")
        ]


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value)) or not str(value).strip()


def _as_name(value: Any) -> str:
    if _is_missing(value):
        return UNNAMED
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return re.sub(r"[\s\x00-\x1f]+", " ", str(value)).strip()
