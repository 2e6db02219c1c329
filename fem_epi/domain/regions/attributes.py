"""District names and head counts from the attributes of features."""

import math
import re
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.options import option
from fem_epi.errors import InputError, located
from fem_epi.tables.spelling import Names, parse_numbers

UNNAMED = "unnamed"


Attributes = dict[str, list[Any]]  # under each name, a value for each feature


def has_attribute(attributes: Attributes, name: str) -> bool:
    return bool(_candidates(attributes, name))


def labels(attributes: Attributes, name: str, key: str) -> list[str]:
    """The values of the attribute that the option `key` names, as text."""
    return [_as_name(value) for value in _values(attributes, name, key)]


def head_counts(
    attributes: Attributes, numbers: Indices, field: str, decimal: str | None
) -> tuple[Floats, list[str]]:
    """The count of each feature, and a warning if some have none. `numbers` are for messages."""
    values = _values(attributes, field, "fields")
    missing = [number for number, value in enumerate(values) if _is_missing(value)]
    written = {n: v for n, v in enumerate(values) if type(v) not in (int, float) and not _is_missing(v)}
    texts = {f"feature {numbers[n]}, attribute '{field}'": str(value) for n, value in written.items()}
    known = dict.fromkeys(missing, 0.0) | dict(zip(written, parse_numbers(texts, decimal)[0], strict=True))
    counts = [known.get(number, value) for number, value in enumerate(values)]
    for number, count in enumerate(counts):
        if not 0 <= count < 1e300:
            raise InputError(
                f"feature {numbers[number]} has '{field}' = {count}, but a head count is finite and 0 or "
                f"more. Mend it, or choose another attribute for {option('fields')}."
            )
    if len(missing) == len(values):
        raise InputError(f"no feature has a value for '{field}'. Choose another for {option('fields')}.")
    warning = f"{len(missing)} feature(s) have no '{field}' and count as 0; the first is number"
    return np.array(counts, float), [f"{warning} {numbers[number]}." for number in missing[:1]]


def _candidates(attributes: Attributes, name: str) -> list[str]:
    """A shapefile keeps only the first ten letters of an attribute's name."""
    names = Names(attributes)
    return names.candidates(name) or [found for found in names.candidates(name[:10]) if len(found) == 10]


def _values(attributes: Attributes, name: str, key: str) -> list[Any]:
    found = _candidates(attributes, name)
    with located(option(key)):
        if not attributes.keys() - {"id"} and not found:
            raise InputError(
                f"there is no '{name}', nor any other attribute. A shapefile needs its .dbf file."
            )
        return attributes[found[0] if len(found) == 1 else Names(attributes).match(name, "attribute")]


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value)) or not str(value).strip()


def _as_name(value: Any) -> str:
    if _is_missing(value):
        return UNNAMED
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return re.sub(r"[\s\x00-\x1f]+", " ", str(value)).strip()
