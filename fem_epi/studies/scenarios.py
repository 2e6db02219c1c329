"""[scenarios]: each is the case with some entries replaced, as `--set` replaces them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.case.sections import case_keys, command_tables
from fem_epi.errors import InputError, located, suggestion
from fem_epi.toml_tables import Table, as_table, shown
from fem_epi.words import listed

BASELINE = "baseline"
_MOST = 50
_RIVALS = ({"doses", "coverage"},)  # keys of which an entry has one


@dataclass(frozen=True, eq=False)
class Scenario:
    """`changes` are the entries that it replaces, by key."""

    name: str
    case: Case
    changes: dict[str, Any]
    warnings: tuple[str, ...] = ()


def read_scenarios(case: Case) -> list[Scenario]:
    """Returns the baseline and then each scenario, built and checked."""
    table = as_table(case.document.get("scenarios", {}), "scenarios")
    if len(table) > _MOST:
        raise InputError(f"scenarios: more than the limit of {_MOST}. To vary one parameter, use `sweep`.")
    if BASELINE in table:
        raise InputError(f"scenarios.{BASELINE}: that is the name of the case itself. Rename the scenario.")
    if any(not name.strip() for name in table):
        raise InputError("scenarios: one has an empty name. Name it, as in [scenarios.closure].")
    return [Scenario(BASELINE, case, {}), *(_scenario(case, name, entry) for name, entry in table.items())]


def _scenario(case: Case, name: str, entry: Any) -> Scenario:
    key = f"scenarios.{name}"
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{key}: expected a table, found {shown(entry)}. Write [{key}], then parameters.beta = 0.2."
        )
    with located(key):
        whole = dict(_changes(entry, case.document))
        before = {each: _entry(case.document, each) for each in whole}
        completed = {each: _completed(before[each], value) for each, value in whole.items()}
        try:
            changes, changed = whole, _varied(case, whole, before)
        except InputError:
            # TOML cannot tell campaigns.v.doses = 0 from campaigns.v = { doses = 0 }.
            if all(completed[each] is whole[each] for each in whole):
                raise
            needy = [each for each in whole if not _stands_alone(case, whole, completed, before, each)]
            changes = whole | {each: completed[each] for each in needy}
            changed = _varied(case, changes, before)
    warnings = [f"{key}: {warning}" for warning in changed.warnings if warning not in case.warnings]
    warnings += [
        f"{key}: replaces all of {each}, which so loses its {listed(lost, last=' and ')}."
        for each, value in changes.items()
        if (lost := _lost(before[each], value))
    ]
    own, base = changed.require_time(), case.require_time()
    if (own.start, own.end) != (base.start, base.end):
        warnings.append(f"{key}: covers another period than the baseline, and its changes include that.")
    return Scenario(name, changed, changes, tuple(warnings))


def _changes(entry: Table, document: Table) -> Iterator[tuple[str, Any]]:
    for section, table in entry.items():
        first = section.partition(".")[0]
        if first not in case_keys():
            mend = f"Write parameters.{first}." if first in document.get("parameters", {}) else ""
            raise InputError(f"{section}: unknown key. {mend or suggestion(first, case_keys())}")
        if first in command_tables():
            raise InputError(f"{section}: all scenarios share [{first}]. Move this entry there.")
        if (
            "." in section
            or not isinstance(table, Mapping)
            or not isinstance(document.get(section, {}), Mapping)
        ):
            yield section, table
        else:
            yield from (
                (f'{section}."{name}"' if "." in name else f"{section}.{name}", table[name]) for name in table
            )


def _entry(document: Table, key: str) -> Any:
    section, _, name = key.partition(".")
    table = document.get(section)
    return table.get(name.strip('"')) if name and isinstance(table, Mapping) else table


def _varied(case: Case, changes: Table, before: Table) -> Case:
    """The replaced entries are kept as a scenario, so that a parameter that only they used is no error."""
    return vary(case, {**changes, f"scenarios.{BASELINE}": dict(before)})


def _stands_alone(case: Case, whole: Table, completed: Table, before: Table, key: str) -> bool:
    if completed[key] is whole[key]:
        return True
    try:
        _varied(case, {**completed, key: whole[key]}, before)
    except InputError:
        return False
    return True


def _completed(old: Any, new: Any) -> Any:
    """Returns `new` with the keys of `old` that it lacks. A number picks from a list, counting from 1."""
    if isinstance(old, list) and isinstance(new, Mapping) and {*new} <= {str(n + 1) for n in range(len(old))}:
        return [_completed(item, new.get(str(at), item)) for at, item in enumerate(old, 1)]
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)) or old is new:
        return new
    replaced = set().union(*(rivals for rivals in _RIVALS if rivals & new.keys()))
    kept = {name: entry for name, entry in old.items() if name not in replaced}
    return kept | {name: _completed(old.get(name), entry) for name, entry in new.items()}


def _lost(old: Any, new: Any) -> list[str]:
    """The keys that go when an entry is replaced by a part of itself, which may not have been meant."""
    is_part = isinstance(old, Mapping) and isinstance(new, Mapping) and new.keys() < old.keys()
    return [name for name in old if name not in new] if is_part and "of" not in new else []
