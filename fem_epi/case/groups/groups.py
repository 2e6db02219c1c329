"""A case's groups, and the names that its compartments, counts and parameters have in each."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fem_epi import limits
from fem_epi.arrays import Floats
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import parse_number, renamed, words_in
from fem_epi.toml_tables import as_list, as_table, as_texts, required, shown

_STORED = ("names", "ages", "shared", "compartments", "counts", "parameters", "formulas")


@dataclass(frozen=True)
class Groups:
    """The groups of a case. In the group "old", the bare name S is called S_old.

    Attributes:
        ages: the age at which each group begins; empty if they are not given.
        shared: the compartments that have no groups.
        compartments, counts, parameters, formulas: the bare names that each group has its own of. The counts
            include new_infections, and the formulas are the definitions and the couplings.
        contacts: by coupling, the contacts that one person of a row's group has with each column's group.
            An entry that was typed as a formula is NaN.
    """

    names: tuple[str, ...]
    ages: tuple[float, ...] = ()
    shared: tuple[str, ...] = ()
    compartments: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    formulas: tuple[str, ...] = ()
    contacts: Mapping[str, Floats] = field(default_factory=dict, compare=False)

    @classmethod
    def from_stored(cls, table: Mapping[str, Any]) -> "Groups":
        """Returns the groups that a run's summary holds under `case.groups`."""
        contacts = {name: np.array(rows, float) for name, rows in table["contacts"].items()}
        return cls(**{key: tuple(table[key]) for key in _STORED}, contacts=contacts)

    @property
    def stored(self) -> dict[str, Any]:
        """The groups as plain data, which `from_stored` reads."""
        contacts = {name: matrix.tolist() for name, matrix in self.contacts.items()}
        return {key: list(getattr(self, key)) for key in _STORED} | {"contacts": contacts}

    @property
    def bare(self) -> frozenset[str]:
        """The names that stand for each group's own in a formula of the model."""
        return frozenset((*self.compartments, *self.parameters, *self.formulas))

    def members(self, name: str) -> tuple[str, ...]:
        """Returns the full names of a bare name, in the order of the groups."""
        return tuple(f"{name}_{group}" for group in self.names)

    def split(self, name: str) -> tuple[str, str | None]:
        """Returns the bare name and the group of a full name, and any other name with None."""
        bare = self.bare.union(self.counts)
        for group in self.names:
            if name.endswith(f"_{group}") and name[: -len(group) - 1] in bare:
                return name[: -len(group) - 1], group
        return name, None

    def require(self, names: Collection[str], key: str) -> None:
        """Raises InputError, under `key`, if one of `names` is not a group."""
        for name in (name for name in names if name not in self.names):
            raise InputError(f"{key}: {shown(name)} is not a group. {suggestion(name, self.names)}")

    def own(self, text: str, group: str) -> str:
        """Returns a formula with each bare name, counts included, replaced by that of `group`."""
        return renamed(text, {name: f"{name}_{group}" for name in self.bare.union(self.counts)})

    def summed(self, text: str, key: str) -> str:
        """Returns a formula with each bare name replaced by its sum over the groups.

        Raises InputError, under `key`, for a parameter that differs by group, since its sum means nothing.
        """
        for name in sorted(words_in(text).intersection(self.parameters)):
            raise InputError(
                f"{key}: {name} differs by group, but a bare name here is the sum over the groups. Name one "
                f"group's, as in {name}_{self.names[0]}, or put the formula under [counts] or [define]."
            )
        bare = words_in(text) & self.bare.union(self.counts)
        return renamed(text, {name: f"({' + '.join(self.members(name))})" for name in bare})


def read_groups(entry: Any, compartments: tuple[str, ...]) -> Groups:
    """Returns the groups of a [groups] table, for a model with these `compartments`."""
    table = as_table(entry, "groups", ("names", "ages", "shared", "ageing"))
    names = as_texts(required(table, "names", "groups", '["child", "adult"]'), "groups.names")
    shared = as_texts(table.get("shared", []), "groups.shared")
    for name in (name for name in shared if name not in compartments):
        raise InputError(
            f"groups.shared: {shown(name)} is not a compartment. {suggestion(name, compartments)}"
        )
    own = tuple(name for name in compartments if name not in shared)
    if not names or not own:
        raise InputError("groups: needs at least one name, and a compartment that is not shared. Add them.")
    if (count := len(names) * len(own) + len(set(shared))) > limits.COMPARTMENTS:
        raise InputError(
            f"groups.names: {len(names)} groups of {len(own)} make {count} compartments, beyond the limit of "
            f"{limits.COMPARTMENTS}. Use fewer groups; with `ages`, a finer contact matrix is averaged."
        )
    for index, name in enumerate(names):
        if not re.fullmatch(r"\w{1,40}", name):
            raise InputError(
                f"groups.names: {shown(name)} cannot end a name such as {own[0]}_child. Use letters, digits "
                'and _, as in "0_4" or "65_plus".'
            )
        if name in names[:index]:
            raise InputError(f"groups.names: {shown(name)} is listed twice. Remove one.")
    return Groups(names, _ages(table["ages"], len(names)) if "ages" in table else (), shared, own)


def _ages(entry: Any, count: int) -> tuple[float, ...]:
    ages = tuple(parse_number(age, "groups.ages") for age in as_list(entry, "groups.ages"))
    if len(ages) != count or ages[0] < 0 or any(later <= earlier for earlier, later in pairwise(ages)):
        raise InputError(
            f"groups.ages: give the age at which each of the {count} groups begins, rising, as in "
            f"[0, 18, 65] for three. Found {shown(entry)}."
        )
    return ages
