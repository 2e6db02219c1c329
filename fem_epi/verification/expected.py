"""The published sets, and the expected.toml beside each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.errors import InputError, located, suggestion
from fem_epi.files import shipped_folder
from fem_epi.model.expressions import parse_number
from fem_epi.toml_tables import (
    Table,
    as_list,
    as_table,
    as_text,
    as_texts,
    read_toml,
    require_format,
    required,
    shown,
)

EXPECTED_FILE = "expected.toml"


@dataclass(frozen=True)
class Rest:
    """An equilibrium, its growth rate in mode 0, and its unstable bands if the set has a domain."""

    state: dict[str, float]
    growth: float
    bands: list[float] | None


@dataclass(frozen=True)
class Expected:
    """`printed` keeps the paper's digits as text, since they say how closely it can be held to them."""

    printed: dict[str, tuple[str, ...]]
    misprints: dict[str, str]
    R0: float
    equilibria: tuple[Rest, ...]
    R_modes: list[float] | None
    theta: list[float] | None
    totals: dict[str, float] | None
    restart: Table | None


def published_folders(names: Sequence[str] = ()) -> list[Path]:
    """All the shipped sets; or those whose names start with one of `names`, which may also be folders."""
    shipped = sorted(path.parent for path in (shipped_folder() / "cases" / "published").glob("*/case.toml"))
    if not shipped:
        raise InputError("the published cases are missing from this installation. Install fem-epi again.")
    chosen: list[Path] = []
    for name in names:
        own = [Path(name)] if (Path(name) / EXPECTED_FILE).is_file() else []
        found = own or [folder for folder in shipped if folder.name.startswith(name)]
        if not found:
            hint = suggestion(name, [folder.name for folder in shipped])
            raise InputError(
                f"{shown(name)} is neither a published set nor a folder with {EXPECTED_FILE}. {hint}"
            )
        chosen += found
    return list(dict.fromkeys(chosen)) if names else shipped


def read_expected(folder: Path) -> Expected:
    path = folder / EXPECTED_FILE
    with located(path):
        document = read_toml(path)
        require_format(document)
        as_table(document, "", ("format", "printed", "misprints", "exact", "restart"))
        typed = as_table(document.get("printed", {}), "printed")
        printed = {key: _printed(value, f"printed.{key}") for key, value in typed.items()}
        misprints = as_table(document.get("misprints", {}), "misprints", printed)
        exact = as_table(
            document.get("exact", {}), "exact", ("R0", "R_modes", "theta", "totals", "equilibria")
        )
        rests = as_list(required(exact, "equilibria", "exact", "[]"), "exact.equilibria")
        totals = _named(exact["totals"], "exact.totals") if "totals" in exact else None
        if totals is not None:
            required(totals, "t", "exact.totals", "1")
        return Expected(
            printed,
            {key: as_text(why, f"misprints.{key}") for key, why in misprints.items()},
            parse_number(required(exact, "R0", "exact", "1.5"), "exact.R0"),
            tuple(map(_rest, rests)),
            _numbers(exact["R_modes"], "exact.R_modes") if "R_modes" in exact else None,
            _numbers(exact["theta"], "exact.theta") if "theta" in exact else None,
            totals,
            as_table(document["restart"], "restart", ("initial", "end")) if "restart" in document else None,
        )


def _printed(value: Any, key: str) -> tuple[str, ...]:
    texts = as_texts(value, key) if isinstance(value, list) else (as_text(value, key),)
    _numbers(texts, key)
    return texts


def _numbers(entry: Any, key: str) -> list[float]:
    return [parse_number(value, key) for value in as_list(entry, key)]


def _named(entry: Any, key: str) -> dict[str, float]:
    return {name: parse_number(value, f"{key}.{name}") for name, value in as_table(entry, key).items()}


def _rest(entry: Any) -> Rest:
    key = "exact.equilibria"
    table = as_table(entry, key, ("state", "growth", "unstable_bands"))
    bands = None
    if "unstable_bands" in table:
        pairs = as_list(table["unstable_bands"], f"{key}.unstable_bands")
        bands = [end for pair in pairs for end in _numbers(pair, f"{key}.unstable_bands")]
    return Rest(
        _named(required(table, "state", key, "{ S = 2, I = 0 }"), f"{key}.state"),
        parse_number(required(table, "growth", key, "-0.3"), f"{key}.growth"),
        bands,
    )
