"""`--set section.key=value`: changes to a case's tables before they are read."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from fem_epi.case.domain import KINDS
from fem_epi.errors import InputError
from fem_epi.toml_tables import Table, shown

Overrides = Mapping[str, Any] | Iterable[str]
_KEY_PART = re.compile(r'"([^"]*)"|([^."]+)')


def overridden(document: Table, overrides: Overrides | None) -> dict[str, Any]:
    """A changed copy; `overrides` is {"parameters.beta": 0.4} or ["parameters.beta=0.4"]."""
    if isinstance(overrides, str):
        overrides = [overrides]
    pairs = list(overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides or ()))
    result = dict(document)
    for key, value in pairs:
        path = [quoted or bare.strip() for quoted, bare in _KEY_PART.findall(key)]
        if not 1 <= len(path) <= 20:
            raise InputError(f"--set {shown(key)}: not a key. Write section.key=value.")
        if len(path) == 2 and path[0] == "domain" and path[1] in KINDS:
            result["domain"] = _only_kind(result.get("domain"), path[1], [key for key, _ in pairs])
        result = _replaced(result, path, value)
    return result


def _split(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(
            f"--set {shown(text)}: no value. Write section.key=value, as in parameters.beta=0.4."
        )
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value.strip()  # a name, a path or an expression, which need no quotes here


def _only_kind(domain: Any, kind: str, set_keys: list[str]) -> Any:
    """Setting another kind of domain replaces the case's own, with the keys that went with it."""
    if not isinstance(domain, Mapping):
        return {}
    kept = (kind, "refine", *KINDS[kind])
    return {key: value for key, value in domain.items() if key in kept or f"domain.{key}" in set_keys}


def _replaced(table: Any, path: list[str], value: Any) -> Any:
    """A number picks from a list, counting from 1."""
    if isinstance(table, list | tuple) and path[0].isdecimal():
        items, index = list(table), int(path[0]) - 1
        if not 0 <= index < len(items):
            raise InputError(f"--set: the list has no entry {path[0]}. Count from 1 to {len(items)}.")
        items[index] = _replaced(items[index], path[1:], value) if path[1:] else value
        return items
    table = table if isinstance(table, Mapping) else {}
    return {**table, path[0]: _replaced(table.get(path[0]), path[1:], value) if path[1:] else value}
