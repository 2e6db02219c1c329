"""One group's version of any entry of a case: its bare names made full, and `groups = {...}` chosen from."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from fem_epi.case.groups.groups import Groups
from fem_epi.case.tabulated import KEYS
from fem_epi.errors import InputError
from fem_epi.model.expressions import renamed, words_in
from fem_epi.toml_tables import as_table

# Under these a text names a file, a column or a place, and is no formula.
_LITERAL = frozenset((*KEYS, "region", "commuting", "over", "contacts", "people")) - {"default"}
BY_GROUP = "[groups]"  # stands among the words of an entry that has values by group


def mixes_groups(entry: Any) -> bool:
    """Returns whether an entry of [couplings] reaches across groups."""
    return isinstance(entry, Mapping) and ("contacts" in entry or entry.get("over") == "groups")


def words_of(entry: Any) -> frozenset[str]:
    """Returns the names in an entry's formulas, and BY_GROUP if it gives values by group."""
    return frozenset(_words(entry, False, 0))


def _words(entry: Any, literal: bool, depth: int) -> Iterator[str]:
    if depth > 40:
        raise InputError("tables are nested too deep. Name the inner ones as parameters.")
    if isinstance(entry, str) and not literal:
        yield from words_in(entry)
    elif isinstance(entry, list | tuple):
        for item in entry:
            yield from _words(item, literal, depth + 1)
    elif isinstance(entry, Mapping):
        if "groups" in entry:
            yield BY_GROUP
        for name, item in entry.items():
            items = (
                list(item.values()) if name in ("regions", "groups") and isinstance(item, Mapping) else item
            )
            yield from _words(items, literal or name in _LITERAL, depth + 1)


def own_entry(entry: Any, key: str, group: str, groups: Groups, bare: Collection[str]) -> Any:
    """Returns `entry` as it would be typed for `group`, in which the names `bare` are its own."""
    if isinstance(entry, str):
        return renamed(entry, {name: f"{name}_{group}" for name in words_in(entry) if name in bare})
    if isinstance(entry, list | tuple):
        return [own_entry(item, key, group, groups, bare) for item in entry]
    if not isinstance(entry, Mapping):
        return entry
    if "groups" in entry:
        return own_entry(_chosen(entry, key, group, groups), key, group, groups, bare)
    found = {}
    for name, item in entry.items():
        inner = f"{key}.{name}"
        if name == "regions" and isinstance(item, Mapping):
            found[name] = {place: own_entry(each, inner, group, groups, bare) for place, each in item.items()}
        else:
            names = () if name in _LITERAL else set(bare) - {"r"} if name == "kernel" else bare
            found[name] = own_entry(item, inner, group, groups, names)
    return found


def _chosen(entry: Mapping[str, Any], key: str, group: str, groups: Groups) -> Any:
    if "regions" in entry:
        raise InputError(
            f"{key}: has both groups and regions. Put one inside the other, as in "
            "{ groups = { old = { regions = { North = 1 }, default = 0 } }, default = 0 }."
        )
    listed = as_table(as_table(entry, key, ("groups", "default"))["groups"], f"{key}.groups")
    groups.require(listed, f"{key}.groups")
    if group not in listed and "default" not in entry:
        raise InputError(
            f"{key}.default: missing, and the group '{group}' is not listed. Add one of the two."
        )
    return listed[group] if group in listed else entry["default"]
