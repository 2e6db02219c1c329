"""The settings of a region's mesh, which are flags of `fem-epi mesh` and keys of [domain]."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from fem_epi.errors import InputError
from fem_epi.tables.encodings import known_encoding
from fem_epi.tables.selection import Where, read_where
from fem_epi.toml_tables import as_text, as_texts

_FILES = ("table", "points", "raster")
_NEEDS = (
    *((source, "fields") for source in _FILES),
    ("table", "name_field"),
    ("smoothing", "points"),
    ("id_column", "table"),
    ("table_where", "table"),
)


@dataclass(frozen=True)
class Options:
    """docs/reference/regions.md gives their meanings."""

    size: float
    name_field: str | None = None
    id_field: str | None = None
    where: Where = field(default_factory=dict)
    fields: tuple[str, ...] = ()
    layer: str | None = None
    crs: str | None = None
    table: Path | None = None
    name_column: str | None = None
    id_column: tuple[str, ...] = ()
    table_where: Where = field(default_factory=dict)
    sheet: str | None = None
    points: Path | None = None
    smoothing: float | None = None
    raster: Path | None = None
    decimal: str | None = None
    encoding: str | None = None

    @property
    def files(self) -> list[Path]:
        return [path for name in _FILES if (path := getattr(self, name))]

    @property
    def for_tables(self) -> dict[str, Any]:
        return {"encoding": self.encoding, "sheet": self.sheet, "decimal": self.decimal}


REGION_KEYS = tuple(setting.name for setting in fields(Options))


def option(key: str) -> str:
    """How a setting is spelt on the command line and in a case."""
    flag = "field" if key == "fields" else key.replace("_", "-")
    return f"--{flag} (`{key}` in [domain])"


def read_options(given: Mapping[str, Any], folder: Path = Path()) -> Options:
    """Checks settings from a case, the command line or Python. None stands for one that is not given."""
    values = {key: _checked(key, value, folder) for key, value in given.items() if value is not None}
    if "id_field" in values:
        values.setdefault("name_field", values["id_field"])
    for key, needed in _NEEDS:
        if values.get(key) and not values.get(needed):
            raise InputError(f"{option(key)} needs {option(needed)} too. Add it.")
    if "sheet" in values and not {"table", "points"} & values.keys():
        raise InputError(f"{option('sheet')} needs {option('table')} too. Add it.")
    return Options(**values)


def _checked(key: str, value: Any, folder: Path) -> Any:
    if key in ("size", "smoothing"):
        if not 1e-6 <= value <= 1e9:
            raise InputError(f"{option(key)} is {value:g}. Give a positive length in km, such as 5.")
        return float(value)
    if key in ("fields", "id_column"):
        return tuple(dict.fromkeys(as_texts([value] if isinstance(value, str) else value, f"domain.{key}")))
    if key == "encoding":
        return known_encoding(as_text(value, f"domain.{key}"))
    if key in ("where", "table_where"):
        return read_where(value, f"domain.{key}")
    if key in _FILES:
        return folder / (value if isinstance(value, os.PathLike) else as_text(value, f"domain.{key}"))
    return as_text(value, f"domain.{key}")
