"""Reading TOML, and checking its tables with messages that name the key."""

import numbers
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fem_epi import limits
from fem_epi.errors import InputError, suggestion
from fem_epi.files import read_text

FORMAT = 1  # of case and model files; a file that does not say is format 1
Table = Mapping[str, Any]
# tomllib needs time and memory quadratic in the length of a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.CASE_BYTES)
    if _LONG_KEY.search(text):
        raise InputError(f"{path}: a key is nested more than 50 deep. Keys look like section.key.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text, fractions, expressions and keys with Greek letters or "
            'spaces go in straight quotes, as in sigma = "1/5", and decimals take a point.'
        ) from error


def require_format(document: Table) -> None:
    found = document.get("format", FORMAT)
    if type(found) is not int or found != FORMAT:
        raise InputError(f"format: {shown(found)} is not one this version reads ({FORMAT}). Upgrade fem-epi.")


def as_table(value: Any, key: str, allowed: Collection[str] | None = None) -> Table:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{key}: expected a table of name = value entries, found {shown(value)}.")
    if len(value) > limits.NAMED_VALUES:
        raise InputError(f"{key}: more than the limit of {limits.NAMED_VALUES} entries. Use fewer.")
    for name in value:
        if allowed is not None and name not in allowed:
            raise InputError(f"{key}{'.' if key else ''}{name}: unknown key. {suggestion(name, allowed)}")
    return value


def required(table: Table, name: str, key: str, example: str) -> Any:
    if name not in table:
        raise InputError(f"{key}{'.' if key else ''}{name}: missing. Add it, as in {name} = {example}.")
    return table[name]


def as_text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key}: expected text in quotes, found {shown(value)}.")
    return value


def as_list(value: Any, key: str, length: int | None = None) -> list[Any]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple) or length not in (None, len(items)):
        wanted = "a list" if length is None else f"a list of {length}"
        raise InputError(f"{key}: expected {wanted} in square brackets, found {shown(value)}.")
    return list(items)


def as_texts(value: Any, key: str) -> tuple[str, ...]:
    return tuple(as_text(item, key) for item in as_list(value, key))


def as_count(value: Any, key: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{key}: expected a whole number of at least {least}, found {shown(value)}.")
    if int(value) >= 2**63:
        raise InputError(f"{key}: far beyond the limit of any machine's memory. Use a smaller number.")
    return int(value)


def shown(value: Any) -> str:
    """A user's value, short enough for a message."""
    try:
        text = str(value).lower() if isinstance(value, bool) else repr(value)
    except (ValueError, RecursionError):
        return "a value too large to show"
    return text if len(text) <= 80 else f"{text[:77]}..."
