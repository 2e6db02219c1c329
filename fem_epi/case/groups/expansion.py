"""From a case with [groups] to the tables that one would type without it.

A contact matrix becomes definitions, such as met_old = 1*met_of_child + 2*met_of_old. So the result is an
ordinary case, and every solver and analysis treats it as one.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_epi.case.couplings import coupling
from fem_epi.case.groups.contacts import FILE_KEYS, Contacts
from fem_epi.case.groups.entries import BY_GROUP, mixes_groups, own_entry, words_of
from fem_epi.case.groups.groups import Groups, read_groups
from fem_epi.case.groups.reactions import Reactions
from fem_epi.case.terms import boundary, cross_diffusion, sections
from fem_epi.errors import InputError
from fem_epi.model.loading import read_compartments
from fem_epi.toml_tables import Table, as_table, required


def expand_groups(document: Table, folder: Path) -> tuple[dict[str, Any], Groups, list[str]]:
    """Returns the tables without [groups], the groups, and warnings.

    The document's `model` must be a table, with the case's [define] merged into it.
    """
    expansion = _Expansion(document, folder)
    return expansion.tables(), expansion.groups, expansion.warnings


class _Expansion:
    def __init__(self, document: Table, folder: Path) -> None:
        self.document, self.model = document, document["model"]
        self.groups = read_groups(document["groups"], read_compartments(self.model))
        self.warnings: list[str] = []
        self.named = {key: dict(as_table(document.get(key, {}), key)) for key in ("parameters", "couplings")}
        self.named["define"] = dict(self.model.get("define", {}))
        self.sums: list[str] = []
        self.contacts: dict[str, Contacts] = {}
        for name, entry in list(self.named["couplings"].items()):
            if mixes_groups(entry):
                self._separate(name, entry, folder)
        self._find_bare_names()

    def _separate(self, name: str, entry: Table, folder: Path) -> None:
        """Leaves what a coupling takes from one group under NAME_of, to be mixed afterwards."""
        key, inner = f"couplings.{name}", f"{name}_of"
        required(as_table(entry, key, coupling.KEYS), "of", key, '"I/N"')
        taken = {*self.model["compartments"], *self.named["parameters"], *self.named["define"]}
        for clash in sorted({name, inner} & taken | {inner} & self.named["couplings"].keys()):
            raise InputError(f"{key}: needs the name '{clash}', which is taken. Rename one of the two.")
        if "contacts" in entry and entry.get("over") == "groups":
            raise InputError(f'{key}: has both contacts and over = "groups". Keep one.')
        if "contacts" in entry and BY_GROUP in words_of(entry.get("commuting")):
            raise InputError(
                f"{key}.commuting: cannot differ by group beside `contacts`, since those who meet would take "
                "each other's trips. Give one table; those who stay at home can have a second coupling."
            )
        if "contacts" in entry:
            self.contacts[name] = Contacts(entry, key, self.groups, folder)
            self.warnings += self.contacts[name].warnings
            used = ("contacts", "people", *(() if "commuting" in entry else FILE_KEYS))
        else:
            self.sums.append(name)
            used = ("over",)
        rest = {each: value for each, value in self.named["couplings"].pop(name).items() if each not in used}
        if rest.keys() == {"of"}:
            self.named["define"][inner] = rest["of"]
        else:
            self.named["couplings"][inner] = rest

    def _find_bare_names(self) -> None:
        """A name has groups if it is given by group, or uses one that has."""
        groups, parameters, define = self.groups, self.named["parameters"], self.named["define"]
        words = {name: words_of(entry) for table in self.named.values() for name, entry in table.items()}
        mentioned, bare = self._mentioned(), {BY_GROUP, *groups.compartments, *self.contacts}
        for table in (parameters, define):
            alone = table.keys() - mentioned  # gamma_old, which can only be meant as gamma's own
            bare |= {name for name in table if not alone.isdisjoint(groups.members(name))}
        full = {each for name in words for each in groups.members(name)}
        while more := {name for name, used in words.items() if used & bare and name not in full} - bare:
            bare |= more
        self._refuse_two_meanings(bare, words)
        counts = as_table(self.document.get("counts", {}), "counts")
        own = {each for name in counts for each in groups.members(name)}
        self.groups = replace(
            groups,
            parameters=tuple(name for name in parameters if name in bare),
            formulas=tuple(
                n for n in (*self.named["define"], *self.named["couplings"], *self.contacts) if n in bare
            ),
            counts=tuple(n for n, entry in counts.items() if words_of(entry) & bare and n not in own),
            contacts={name: each.matrix for name, each in self.contacts.items()},
        )
        self.bare = self.groups.bare

    def _refuse_two_meanings(self, bare: set[str], words: Mapping[str, frozenset[str]]) -> None:
        """Refuses a name such as gamma_old that may or may not be meant as the group's own gamma."""
        parameters = self.named["parameters"]
        for name in (name for name in parameters if name not in bare):
            for full in sorted(parameters.keys() & set(self.groups.members(name)) - words[name]):
                raise InputError(
                    f"parameters.{full}: a formula names it, so it could be one group's {name}, or another "
                    f"parameter. For the first, write {name} = {{ groups = {{ {full[len(name) + 1 :]} = ... "
                    "}, default = ... } in its place. For the second, rename it."
                )
        for name in sorted(bare):
            for full in sorted(set(self.groups.members(name)) & {*bare, *self.groups.shared}):
                raise InputError(
                    f"groups.names: one group's {name} is called {full}, which is taken. Rename one."
                )

    def _mentioned(self) -> frozenset[str]:
        tables = [self.document.get(key) for key in ("initial", "counts", *sections())]
        tables += [*self.named.values(), self.model.get("equations"), self.model.get("new_infections")]
        entries = [list(table.values()) for table in tables if isinstance(table, Mapping)]
        typed = [each.entries for each in self.contacts.values()]
        return words_of([entries, typed, self.model.get("flows"), self.document["groups"].get("ageing")])

    def tables(self) -> dict[str, Any]:
        document, groups = self.document, self.groups
        found = {key: entry for key, entry in document.items() if key != "groups"}
        found |= {key: self._by_name(self.named[key], key, self.bare) for key in ("parameters", "couplings")}
        found["counts"] = self._by_name(document.get("counts", {}), "counts", groups.counts)
        for key in document.keys() & {"initial", *sections()}:
            if key == boundary.SECTION:
                parts = as_table(document[key], key).items()
                found[key] = {part: self._by_compartment(table, f"{key}.{part}") for part, table in parts}
            else:
                found[key] = self._by_compartment(document[key], key)
        model = {key: entry for key, entry in self.model.items() if key != "lyapunov"}
        model |= Reactions(self.model, groups, document["groups"].get("ageing")).written_out()
        model["define"] = self._by_name(self.named["define"], "define", self.bare) | self._mixing()
        return {key: entry for key, entry in found.items() if key in document or entry} | {"model": model}

    def _own(self, entry: Any, key: str, group: str) -> Any:
        if (
            key.startswith(f"{cross_diffusion.SECTION}.")
            and isinstance(entry, Mapping)
            and "groups" not in entry
        ):
            parts = (own_entry(list(pair), key, group, self.groups, self.bare) for pair in entry.items())
            return dict(parts)  # its keys are formulas too
        is_list = isinstance(entry, list | tuple) and key.startswith(("parameters.", "initial."))
        if is_list and entry and all(isinstance(item, int | float) for item in entry):
            raise InputError(
                f"{key}: is a list. Give values by group under their names, as in "
                f"{{ groups = {{ {group} = {entry[0]}, ... }} }}."
            )
        return own_entry(entry, key, group, self.groups, self.bare)

    def _by_name(self, table: Table, section: str, repeated: Collection[str]) -> dict[str, Any]:
        """Repeats the entries with those names. One under a full name, such as gamma_old, has precedence."""
        found, group_of = (
            {},
            {f"{name}_{g}": g for name in repeated if name in table for g in self.groups.names},
        )
        for name, entry in table.items():
            key = f"{section}.{name}"
            if name in group_of:
                found[name] = self._own(entry, key, group_of[name])
                if section != "counts" and name in words_of(found[name]) - words_of(entry):
                    raise InputError(
                        f"{key}: uses its own bare name, which in this group means {name} itself. Give the "
                        "common value another name, and use that in both."
                    )
            elif name not in repeated:
                found[name] = self._common(entry, key)
            # Beside gamma_old, gamma stays a parameter that the other groups read, so a study can vary it.
            is_plain = isinstance(entry, str | int | float) and words_of(entry).isdisjoint(self.bare)
            if is_common := section == "parameters" and name in repeated and is_plain:
                found[name] = entry
            for group in self.groups.names if name in repeated else ():
                full, own = f"{name}_{group}", name if is_common else self._own(entry, key, group)
                if section == "parameters" and isinstance(own, str) and own.strip() == full:
                    continue  # it is a field of the mesh, or has an entry of its own
                if full in found.keys() - table.keys() or (
                    full in table and section == "parameters" and full in words_of(own)
                ):
                    raise InputError(
                        f"{key}: in the group {group} it is called {full}, which is taken. Rename one."
                    )
                found.setdefault(full, own)
        return found

    def _by_compartment(self, entry: Any, section: str) -> dict[str, Any]:
        table, groups = as_table(entry, section), self.groups
        found: dict[str, Any] = {}
        for name in sorted(table, key=lambda name: name not in groups.compartments):
            key, (bare, group) = f"{section}.{name}", groups.split(name)
            if name in groups.compartments:
                found |= {f"{name}_{each}": self._own(table[name], key, each) for each in groups.names}
            elif group and bare in groups.compartments:
                found[name] = self._own(table[name], key, group)
            else:
                found[name] = self._common(table[name], key) if name in groups.shared else table[name]
        return found

    def _common(self, entry: Any, key: str) -> Any:
        for name in sorted(words_of(entry) & (self.bare | {BY_GROUP})):
            if name == BY_GROUP:
                raise InputError(f"{key}: is shared by all groups, so it has no values by group. Give one.")
            raise InputError(
                f"{key}: is shared by all groups, but each has its own {name}. Write one, as in "
                f"{self.groups.members(name)[0]}, or their sum."
            )
        return entry

    def _mixing(self) -> dict[str, str]:
        def parts(name: str) -> list[str]:
            return [self._own(f"{name}_of", name, group) for group in self.groups.names]

        found = {name: " + ".join(parts(name)) for name in self.sums}
        for name, contacts in self.contacts.items():
            taken = parts(name)
            for group, row in zip(self.groups.names, contacts.entries, strict=True):
                weights = (self._own(entry, name, group) if entry[0] == "(" else entry for entry in row)
                found[f"{name}_{group}"] = " + ".join(map("{}*{}".format, weights, taken))
        return found
