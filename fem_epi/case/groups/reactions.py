"""A model's flows or equations, written out for each group."""

from collections.abc import Iterator, Mapping
from typing import Any

import sympy

from fem_epi.case.groups.entries import own_entry
from fem_epi.case.groups.groups import Groups
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in, parse, words_in
from fem_epi.model.loading import flow_parts, read_definitions
from fem_epi.model.structure import terms
from fem_epi.toml_tables import Table, as_list, as_table, as_texts, shown


class Reactions:
    """`model` is the [model] table for one group, and `ageing` the entry of [groups], or None."""

    def __init__(self, model: Table, groups: Groups, ageing: Any) -> None:
        self.model, self.groups, self.bare = model, groups, groups.bare
        self.ageing = [] if ageing is None else _ageing(ageing, groups)

    def written_out(self) -> dict[str, Any]:
        """Returns the keys of [model] that differ once there are groups, but for `define`."""
        model, found = self.model, dict[str, Any]()
        for key in model.keys() & {"compartments", "infected"}:
            found[key] = [full for name in as_texts(model[key], f"model.{key}") for full in self._full(name)]
        if "flows" in model:
            flows = [each for text in as_texts(model["flows"], "model.flows") for each in self._flows(text)]
            found["flows"] = flows + [f"{young} -> {old}: {rate}" for young, old, rate in self._ageing()]
        for key in model.keys() & {"equations", "new_infections"}:
            found[key] = self._rates(as_table(model[key], f"model.{key}"), f"model.{key}")
        for young, old, rate in self._ageing() if "equations" in model else ():
            for name, sign in ((young, "-"), (old, "+")):
                if name in found["equations"]:
                    found["equations"][name] = f"({found['equations'][name]}) {sign} {rate}"
        return found

    def _full(self, name: str) -> tuple[str, ...]:
        return self.groups.members(name) if name in self.groups.compartments else (name,)

    def _own(self, entry: Any, key: str, group: str) -> Any:
        return own_entry(entry, key, group, self.groups, self.bare)

    def _ageing(self) -> Iterator[tuple[str, str, str]]:
        for name in self.groups.compartments:
            members = self.groups.members(name)
            for index, rate in enumerate(self.ageing):
                own = self._own(rate, "groups.ageing", self.groups.names[index])
                yield members[index], members[index + 1], f"({own})*{members[index]}"

    def _flows(self, text: str) -> list[str]:
        key, (source, target, rate) = f"model.flows, {shown(text)}", flow_parts(text)
        if source in self.groups.compartments or target in self.groups.compartments:
            flows = [
                [self._own(part or "", key, g) for part in (source, target, rate)] for g in self.groups.names
            ]
            return [f"{start} -> {end}: {own}".strip() for start, end, own in flows if start != end]
        if group := self.groups.split(source or "")[1]:
            return [self._own(text, key, group)]
        if self.groups.split(target or "")[1]:
            for name in sorted(words_in(rate) & self.bare):
                raise InputError(
                    f"{key}: which group's {name} is meant? Write one, as in {self.groups.members(name)[0]}, "
                    "or "
                    f'for their sum add total = {{ of = "{name}", over = "groups" }} under [couplings].'
                )
        return [f"{source or ''} -> {target or ''}: {self._added_up(rate, key)}".strip()]

    def _rates(self, table: Table, key: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, rate in sorted(table.items(), key=lambda item: item[0] not in self.groups.compartments):
            if name in self.groups.compartments:
                found |= {f"{name}_{g}": self._own(rate, f"{key}.{name}", g) for g in self.groups.names}
            elif group := self.groups.split(name)[1]:
                found[name] = self._own(rate, f"{key}.{name}", group)
            else:
                found[name] = self._added_up(rate, f"{key}.{name}")
        return found

    def _added_up(self, rate: Any, key: str) -> Any:
        """Returns a rate of shared compartments: what each group adds, and the other terms once."""
        if words_in(rate).isdisjoint(self.bare):
            return rate
        texts = {
            name: text for name, text in self.model.get("define", {}).items() if not isinstance(text, Mapping)
        }
        parts = terms(parse(rate, key, read_definitions(texts, ())))
        once = [part for part in parts if names_in(part).isdisjoint(self.bare)]
        each = str(sympy.Add(*(part for part in parts if part not in once))) if once else rate
        summands = [*map(str, once), *(self._own(each, key, group) for group in self.groups.names)]
        return " + ".join(f"({summand})" for summand in summands)


def _ageing(entry: Any, groups: Groups) -> list[str]:
    rates, key = as_list(entry, "groups.ageing"), "groups.ageing"
    if len(rates) != len(groups.names) - 1:
        raise InputError(
            f"{key}: has {len(rates)} rates, but {len(groups.names)} groups need {len(groups.names) - 1}: "
            "one from each group to the next. Those who leave the last are a flow of the model."
        )
    for rate in (parse(rate, key) for rate in rates):
        if rate.is_number and rate < 0:
            raise InputError(f"{key}: {float(rate):g} is negative. Give rates that are 0 or more.")
    return list(map(str, rates))
