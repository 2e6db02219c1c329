"""Checks that every name a case uses has a value, and that every value it gives is used."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import sympy

from fem_epi.case.dates import refuse_undated
from fem_epi.case.groups.entries import mixes_groups
from fem_epi.case.groups.groups import Groups
from fem_epi.case.sections import command_tables
from fem_epi.case.terms import sections
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import RANDOM, SPACE, names_in, require_name, words_in
from fem_epi.model.lyapunov import formula_words
from fem_epi.model.model import Model
from fem_epi.toml_tables import Table


def require_free_names(parameters: Table, model: Model) -> None:
    for name in parameters:
        key = f"parameters.{name}"
        require_name(name, key)
        if name in model.compartments:
            raise InputError(f"{key}: '{name}' is a compartment. Its start belongs under [initial].")
        if name in model.definitions:
            raise InputError(f"{key}: the model defines '{name}'. To replace it, move it under [define].")


def require_count_name(name: str, groups: Groups | None) -> None:
    require_name(name, f"counts.{name}")
    if name in ("new_infections", "region", "date", *(groups.members("new_infections") if groups else ())):
        raise InputError(f"counts.{name}: the incidence tables have a column of that name. Rename it.")


def require_used(document: Table, model: Model, original: Model | None, groups: Groups | None) -> list[str]:
    """An unused parameter is a misspelt one, unless [define] took away its use. Returns warnings."""
    own = ("parameters", "initial", "counts", "couplings", "campaigns", "groups", *sections())
    tables = [document.get(name) for name in own]
    tables += [list(drivers) for drivers in document.get("cross_diffusion", {}).values()]
    tables += [_formulas_for(name, document.get(name)) for name in command_tables()]
    formulas = [model.typed.get(key) for key in ("define", "flows", "equations", "new_infections")]
    mentioned = set(formula_words(model).union(*map(words_in, _texts([*tables, *formulas]))))
    mentioned.update(document.get("campaigns", ()))
    if groups is not None:
        mentioned |= {groups.split(word)[0] for word in mentioned}
        mentioned |= {full for name in mentioned & groups.bare for full in groups.members(name)}
    given, warnings, original = document.get("parameters", {}), [], original or model
    for name in (name for name in given if name not in mentioned):
        if name not in original.parameters:
            missing = [wanted for wanted in model.parameters if wanted not in given]
            hint = suggestion(name, missing if difflib.get_close_matches(name, missing) else model.parameters)
            raise InputError(f"parameters.{name}: unknown key; nothing in the case uses it. {hint}")
        warnings.append(f"parameters.{name} has no effect, now that [define] has changed the model.")
    for name in (name for name in document.get("define", {}) if name not in mentioned):
        others = [known for known in original.definitions if original is not model or known != name]
        if difflib.get_close_matches(name.lower(), [known.lower() for known in others]):
            raise InputError(f"define.{name}: unknown key; nothing uses it. {suggestion(name, others)}")
        warnings.append(f"define.{name} has no effect: nothing in the model or the case uses it.")
    return warnings + [
        f"couplings.{name} has no effect: no reaction or count uses it. Put it in a flow, or for a built-in "
        "model in a definition under [define]."
        for name, entry in document.get("couplings", {}).items()
        if name not in mentioned and mixes_groups(entry)
    ]


def require_model_values(model: Model, known: Collection[str]) -> None:
    missing = [name for name in model.parameters if name not in known]
    refuse_undated(missing, "model")
    _refuse_draws(missing, "model")
    if missing:
        others = f", as it does {', '.join(missing[1:20])}" if missing[1:] else ""
        near = difflib.get_close_matches(missing[0], [*known, *model.compartments, *model.definitions], n=1)
        spelling = f", or correct the name: did you mean '{near[0]}'?" if near else "."
        raise InputError(
            f"parameters.{missing[0]}: missing. The model uses it{others}. "
            f"Add it under [parameters]{spelling}"
        )
    require_known(model.reactions, "model", [*known, *model.compartments], model)


def require_known(
    expressions: Collection[sympy.Expr], key: str, known: Collection[str], model: Model
) -> None:
    unknown = names_in(*expressions).difference(known)
    refuse_undated(unknown, key)
    _refuse_draws(unknown, key)
    for name in sorted(unknown):
        if name in model.compartments:
            raise InputError(
                f"{key}: uses the compartment {name}, which a parameter or a table cannot. Put such an "
                "expression under [define], or write it directly as the diffusion or flux."
            )
        if name in SPACE:
            raise InputError(
                f"{key}: uses the coordinate {name}, but the case is well mixed. Add a [domain]."
            )
        hint = suggestion(name, [other for other in known if other.isidentifier()])
        raise InputError(f"{key}: unknown name '{name}'. {hint} A new name goes under [parameters].")


def _refuse_draws(names: Collection[str], key: str) -> None:
    if any(name.startswith(RANDOM) for name in names):
        raise InputError(f"{key}: uses random(), which only [initial] can. Use a field of the mesh instead.")


def _formulas_for(name: str, table: Any) -> Any:
    """Returns the part of a command's table that can use a parameter. It is unchecked, so of any shape."""
    if name != "fit":
        return table
    data = table.get("data") if isinstance(table, Mapping) else None
    series = data if isinstance(data, list | tuple) else [data]
    return [each.get("observed") for each in series if isinstance(each, Mapping)]


def _texts(entry: Any) -> Iterator[str]:
    pending = [entry]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            yield item
        elif isinstance(item, Mapping | list | tuple):
            pending.extend(item.values() if isinstance(item, Mapping) else item)
