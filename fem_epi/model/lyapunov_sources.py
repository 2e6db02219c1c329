"""Whether a model's citations can be relied on: only those of the library were checked against the papers.

The test is by content. A copy of a built-in model passes under any name, and an edited one does not.
"""

from functools import cache

from fem_epi.model.expressions import names_in, words_in
from fem_epi.model.loading import LIBRARY, without_aliases
from fem_epi.model.lyapunov import formula_words, supplied_names
from fem_epi.model.model import Model
from fem_epi.toml_tables import Table, read_toml

_CONTENT = ("compartments", "infected", "flows", "equations", "new_infections", "lyapunov")


def citation_fault(model: Model) -> str | None:
    """Why the model's `lyapunov` table is not a cited theorem about these reactions; None if it is."""
    same = [table for table in _library() if all(table.get(key) == model.table.get(key) for key in _CONTENT)]
    if not same or "lyapunov" not in model.table:
        return "the functional or the model is your own, so no cited theorem covers it"
    faults = [_definition_fault(model, table) for table in same]
    return faults[0] if all(faults) else None


def _definition_fault(model: Model, original: Table) -> str | None:
    functions = original["lyapunov"].get("functions", {})
    fixed = {name: text for name, text in original.get("define", {}).items() if name not in functions}
    texts = [*original.get("flows", ()), *original.get("equations", {}).values(), *fixed.values()]
    used = formula_words(model).union(*map(words_in, texts))
    typed = model.table.get("define", {})
    for name in sorted((typed.keys() | fixed.keys()) & (used - functions.keys())):
        if typed.get(name) != fixed.get(name):
            return f"[define] changes {name}, so this is not the model of the cited theorem"
    for name, argument in functions.items():
        if others := names_in(model.definitions[name]).intersection(model.compartments) - {argument}:
            return (
                f"{name} depends on {', '.join(sorted(others))}, but the theorem lets it use {argument} alone"
            )
    special = {name for name in used if name == "R0" or name.startswith("d_") or name.endswith("_eq")}
    for name in sorted(special.difference(supplied_names(model))):
        return f"the model uses the name {name}, which the theorem's conditions need"
    return None


@cache
def _library() -> list[Table]:
    written = [read_toml(path)["model"] for path in sorted(LIBRARY.glob("*.toml"))]
    return [*written, *map(without_aliases, written)]
