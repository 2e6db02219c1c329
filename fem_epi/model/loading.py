"""From a [model] table, a model file or a built-in name to a Model."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sympy

from fem_epi import limits
from fem_epi.errors import InputError, located, suggestion
from fem_epi.model.expressions import evaluation_order, parse, require_name, words_in
from fem_epi.model.model import Flow, Model
from fem_epi.toml_tables import Table, as_table, as_text, as_texts, read_toml, require_format, required, shown

LIBRARY = Path(__file__).parent / "library"
KEYS = (
    "title",
    "source",
    "compartments",
    "infected",
    "define",
    "flows",
    "equations",
    "new_infections",
    "lyapunov",
)
_MET = "_met"
_FLOW = re.compile(r"([^:]*?)(?:->|→)([^:]*):(.*)", re.DOTALL)


def built_in_names() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.toml"))


def load_model(entry: Any, folder: Path = Path(), define: Table | None = None) -> Model:
    """`entry` is what a case has under `model`; `define` replaces or adds to its named expressions."""
    if isinstance(entry, Mapping):
        return build_model(entry, "custom", define)
    path = model_path(entry, folder)
    with located("model"):
        document = read_toml(path)
    with located(path):
        as_table(document, "", ("format", "model"))
        require_format(document)
        if "model" not in document:
            raise InputError("no [model] table. Start the file with the line [model].")
        table = without_aliases(document["model"]) if path.parent == LIBRARY else document["model"]
        model = build_model(table, path.stem)
    return build_model(model.table, model.name, define) if define else model


def without_aliases(table: Table) -> Table:
    """A built-in model's I_met is the infection that the susceptible meet, which is I unless a case says so.

    Until one does, the name stays free, and stored runs and reports show the model in its plain form.
    """
    define = {name: text for name, text in table.get("define", {}).items() if not name.endswith(_MET)}
    plain = {**table, "define": define, "flows": [flow.replace(_MET, "") for flow in table["flows"]]}
    return {key: value for key, value in plain.items() if key != "define" or define}


def _with_aliases(table: Table, name: str, define: Table) -> Table:
    if name not in built_in_names() or not any(key.endswith(_MET) for key in define):
        return table
    written = read_toml(model_path(name))["model"]
    return (
        written if without_aliases(written) == table and define.keys() & written.get("define", {}) else table
    )


def model_path(entry: Any, folder: Path = Path()) -> Path:
    name = as_text(os.fspath(entry) if isinstance(entry, os.PathLike) else entry, "model")
    if name in built_in_names():
        return LIBRARY / f"{name}.toml"
    if name.endswith(".toml") or os.path.isfile(folder / name):  # noqa: PTH113 (never raises)
        return folder / name
    hint = suggestion(name, built_in_names())
    raise InputError(f"model: {shown(name)} is neither a built-in model nor a file. {hint}")


def with_definitions(entry: Any, name: str, define: Table | None) -> dict[str, Any]:
    """Returns the [model] table of the model `name`, with a case's [define] merged in."""
    table = dict(_with_aliases(as_table(entry, "model", KEYS), name, define or {}))
    if define or "define" in table:
        table["define"] = {**as_table(table.get("define", {}), "model.define"), **(define or {})}
    return table


def build_model(entry: Any, name: str, define: Table | None = None) -> Model:
    table = with_definitions(entry, name, define)
    for key in ("title", "source"):
        as_text(table.get(key, ""), f"model.{key}")
    compartments = read_compartments(table)
    infected = _distinct(table.get("infected", []), "model.infected")
    for member in infected:
        _require_compartment(member, compartments, "model.infected")
    definitions = read_definitions(table.get("define", {}), compartments)
    if ("flows" in table) == ("equations" in table):
        raise InputError('model: give either flows, as in ["S -> I: beta*S*I"], or equations, but not both.')
    flows = _flows(table.get("flows", []), compartments, definitions)
    if "flows" in table:
        reactions = tuple(_net_rate(flows, member) for member in compartments)
    else:
        reactions = _equations(table["equations"], compartments, definitions)
    new_infections = _new_infections(table, infected, flows, definitions)
    return Model(name, compartments, infected, definitions, flows, reactions, new_infections, table)


def read_compartments(table: Table) -> tuple[str, ...]:
    key = "model.compartments"
    names = _distinct(required(table, "compartments", "model", '["S", "I", "R"]'), key)
    if not 1 <= len(names) <= limits.COMPARTMENTS:
        raise InputError(
            f"{key}: found {len(names)}; give at least 1, up to the limit of {limits.COMPARTMENTS}."
        )
    for name in names:
        require_name(name, key)
    if "region" in names:
        raise InputError(f"{key}: 'region' names a column of regions.csv. Rename the compartment.")
    return names


def _distinct(value: Any, key: str) -> tuple[str, ...]:
    names, seen = as_texts(value, key), set()
    for name in names:
        if name in seen:
            raise InputError(f"{key}: {shown(name)} is listed twice. Remove one.")
        seen.add(name)
    return names


def _require_compartment(name: str, compartments: tuple[str, ...], key: str) -> None:
    if name not in compartments:
        raise InputError(f"{key}: {shown(name)} is not a compartment. {suggestion(name, compartments)}")


def read_definitions(texts: Table, compartments: tuple[str, ...]) -> dict[str, sympy.Expr]:
    definitions: dict[str, sympy.Expr] = {}
    for name in evaluation_order({name: words_in(text) for name, text in texts.items()}, "define"):
        key = f"define.{name}"
        require_name(name, key)
        if name in compartments:
            raise InputError(f"{key}: '{name}' is already a compartment. Rename the definition.")
        definitions[name] = parse(texts[name], key, definitions)
    return definitions


def _flows(entry: Any, compartments: tuple[str, ...], definitions: Table) -> tuple[Flow, ...]:
    texts = as_texts(entry, "model.flows")
    if len(texts) > limits.FLOWS:
        raise InputError(f"model.flows: more than the limit of {limits.FLOWS} flows. Merge some.")
    return tuple(_flow(text, compartments, definitions) for text in texts)


def flow_parts(text: str) -> tuple[str | None, str | None, str]:
    """Returns the source, the target and the rate of a flow such as "S -> I: beta*S*I"."""
    parts = _FLOW.fullmatch(text) if ":" in text and text.count("->") + text.count("→") == 1 else None
    if parts is None or parts[1].strip() == parts[2].strip():
        raise InputError(
            f'model.flows, {shown(text)}: not a flow. Write "S -> I: rate", "-> S: inflow" or "S ->: '
            'outflow".'
        )
    return parts[1].strip() or None, parts[2].strip() or None, parts[3].strip()


def _flow(text: str, compartments: tuple[str, ...], definitions: Table) -> Flow:
    key, (source, target, rate) = f"model.flows, {shown(text)}", flow_parts(text)
    for end in filter(None, (source, target)):
        _require_compartment(end, compartments, key)
    return Flow(source, target, parse(rate, key, definitions))


def _net_rate(flows: tuple[Flow, ...], name: str) -> sympy.Expr:
    gains = [flow.rate for flow in flows if flow.target == name]
    return sympy.Add(*gains, *(-flow.rate for flow in flows if flow.source == name))


def _equations(entry: Any, compartments: tuple[str, ...], definitions: Table) -> tuple[sympy.Expr, ...]:
    key = "model.equations"
    table = as_table(entry, key, compartments)
    return tuple(
        parse(required(table, name, key, '"0"'), f"{key}.{name}", definitions) for name in compartments
    )


def _new_infections(
    table: Table, infected: tuple[str, ...], flows: tuple[Flow, ...], definitions: Table
) -> tuple[sympy.Expr, ...] | None:
    if "new_infections" in table:
        key = "model.new_infections"
        rates = as_table(table["new_infections"], key, infected)
        return tuple(parse(rates.get(name, 0), f"{key}.{name}", definitions) for name in infected)
    if "flows" not in table:
        return None
    infections = [flow for flow in flows if flow.source is not None and flow.source not in infected]
    return tuple(sympy.Add(*(flow.rate for flow in infections if flow.target == name)) for name in infected)
