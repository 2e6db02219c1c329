"""[campaigns]: a rate per head that gives a number of doses, or reaches a share of people, at an even pace.

A campaign is written out as definitions, a coupling and a count, so that every solver runs it as it is.
With D doses in the time T, and P people left to reach, the rate is (D/T)/P. With the coverage c, it is
(c/T)/(1 - c·s), where s is the share of T that has passed.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from fem_epi.case.groups.entries import BY_GROUP, words_of
from fem_epi.case.groups.groups import Groups
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import district_names, require_mesh
from fem_epi.domain.counts import mesh_places
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.dates import date_name
from fem_epi.model.expressions import names_in, parse, require_name, words_in
from fem_epi.model.loading import flow_parts
from fem_epi.model.model import Model
from fem_epi.toml_tables import Table, as_list, as_table, as_text, required

_KEYS = ("of", "doses", "coverage", "from", "to", "regions", "groups")
_TOO_EARLY = "to: is not after `from`. A campaign ends as that day begins, so give a later one."
# The rate stays finite as the last people are reached: it stops rising when this share of the doses would
# serve all who are left, or this share of the people is left.
_LAST_DOSES, _LAST_PEOPLE = 1e-3, 1e-6


@dataclass(frozen=True)
class Campaign:
    """`amount` is the doses or the coverage, as `kind` says. It and the times may use parameters."""

    name: str
    kind: str
    amount: sympy.Expr
    begin: sympy.Expr
    end: sympy.Expr

    @property
    def count(self) -> str:
        """The name of the count of the doses that are given. With groups, each has its own."""
        return f"{self.name}_doses"

    @property
    def numbers(self) -> dict[str, sympy.Expr]:
        """The amount, the beginning and the end, under their keys."""
        parts = {self.kind: self.amount, "from": self.begin, "to": self.end}
        return {f"campaigns.{self.name}.{part}": expression for part, expression in parts.items()}

    def offered(self, parameters: Parameters, t: float) -> float | None:
        """Returns the doses on offer from t = 0 until `t`; None for a coverage, which needs no number."""
        if self.kind != "doses":
            return None
        doses, begin, end = (float(parameters.evaluate(each)) for each in (self.amount, self.begin, self.end))
        return doses * max(min(t, end) - max(begin, 0.0), 0.0) / (end - begin)

    def check(self, parameters: Parameters) -> list[str]:
        """Raises InputError if the campaign makes no sense with these values, and returns warnings."""
        key = f"campaigns.{self.name}"
        for place, expression in self.numbers.items():
            for name in sorted(names_in(expression) - parameters.constants.keys()):
                raise InputError(
                    f"{place}: must be one number, but {name} varies. Use a campaign for each value."
                )
        amount, begin, end = (float(parameters.evaluate(each)) for each in self.numbers.values())
        if not end > begin:
            raise InputError(f"{key}.{_TOO_EARLY}")
        if not 0 <= amount <= (1 if self.kind == "coverage" else 1e100):
            mend = (
                "a share from 0 to 1, as in 0.6" if self.kind == "coverage" else "a number that is 0 or more"
            )
            raise InputError(f"{key}.{self.kind}: is {amount:g}. Give {mend}.")
        late = f"{key}: begins before the run does, so only its part from t = 0 on is given."
        return [late] * (begin < 0)


def require_given(campaign: Campaign, table: Table, model: Model, groups: Groups | None) -> None:
    """Raises InputError unless the model's flows give the doses to those among whom they are counted."""
    name, key = campaign.name, f"campaigns.{campaign.name}"
    for place, expression in campaign.numbers.items() if groups else ():
        for used in sorted(names_in(expression) & (groups.bare if groups else set())):
            raise InputError(
                f"{place}: must be one number, but {used} differs by group. Use a campaign for each."
            )
    for full in groups.members(name) if groups and "doses" in table else ():
        if full in model.typed.get("define", {}):
            raise InputError(f"define.{full}: would change the doses of {key}. Use its `groups` instead.")
    rates, definitions = {name, *(groups.members(name) if groups else ())}, model.table["define"]
    while more := {each for each, text in definitions.items() if words_in(text) & rates} - rates:
        rates |= more
    sources = {flow_parts(text)[0] for text in model.table.get("flows", ()) if words_in(text) & rates}
    changed = {each for each, text in model.table.get("equations", {}).items() if words_in(text) & rates}
    if not sources and not changed:
        raise InputError(f'{key}: no flow uses it. Add one to the model, as in "S -> V: {name}*S".')
    for group in _listed(table.get("groups", groups.names), key) if groups else [""]:
        offered = names_in(
            model.parse(groups.own(table["of"], group) if groups else table["of"], f"{key}.of")
        )
        own = {each for each in sources if each and (not groups or groups.split(each)[1] in (group, None))}
        for source in sorted(own - offered):
            raise InputError(
                f"{key}.of: is {table['of']}, but a flow gives its doses to {source}. Name in `of` all who "
                "get them."
            )
        own |= {each for each in changed if not groups or groups.split(each)[1] in (group, None)}
        if None not in sources and not own:
            raise InputError(
                f"{key}: no flow uses it in the group {group}. List those that take part in `groups`."
            )


def expand_campaigns(
    document: Table, mesh: Mesh | None, groups: Groups | None
) -> tuple[dict[str, Any], tuple[Campaign, ...]]:
    """Returns the tables without [campaigns], and the campaigns. The document's `model` must be a table."""
    model = document["model"]
    tables = {
        key: dict(as_table(document.get(key, {}), key)) for key in ("parameters", "couplings", "counts")
    }
    tables["define"], campaigns = dict(model.get("define", {})), []
    for name, entry in as_table(document["campaigns"], "campaigns").items():
        key = f"campaigns.{name}"
        require_name(name, key)
        if isinstance(held := tables["parameters"].get(name), int | float) and held == 0:
            del tables["parameters"][name]  # the rate where there is no campaign, as in a scenario's baseline
        campaign, added = _written_out(name, as_table(entry, key, _KEYS), mesh, groups)
        taken = set(model["compartments"]).union(*tables.values())
        for clash in sorted(taken.intersection(each for table in added.values() for each in table)):
            raise InputError(f"{key}: needs the name '{clash}', which is taken. Remove that, or rename one.")
        tables = {section: table | added[section] for section, table in tables.items()}
        campaigns.append(campaign)
    found = {**document, "model": {**model, "define": tables.pop("define")}}
    del found["campaigns"]
    return found | {key: table for key, table in tables.items() if table or key in found}, tuple(campaigns)


def _written_out(
    name: str, table: Table, mesh: Mesh | None, groups: Groups | None
) -> tuple[Campaign, dict[str, dict[str, Any]]]:
    key, kinds = f"campaigns.{name}", [kind for kind in ("doses", "coverage") if kind in table]
    if len(kinds) != 1:
        raise InputError(
            f"{key}: give either doses, as in doses = 200000, or a coverage, as in coverage = 0.6."
        )
    of = as_text(required(table, "of", key, '"S"'), f"{key}.of")
    parse(of, f"{key}.of")
    typed = {part: required(table, part, key, "30") for part in (kinds[0], "from", "to")}
    for part in (part for part, entry in typed.items() if BY_GROUP in words_of(entry)):
        raise InputError(f"{key}.{part}: must be one number. Use one campaign for each group's value.")
    campaign = Campaign(name, kinds[0], *(parse(entry, f"{key}.{part}") for part, entry in typed.items()))
    if campaign.begin == campaign.end:
        raise InputError(f"{key}.{_TOO_EARLY}")
    amount, begin, end = (f"({date_name(e) if isinstance(e, dt.date) else e})" for e in typed.values())
    added: dict[str, dict[str, Any]] = {"parameters": {}, "couplings": {}, "define": {}}
    added["counts"] = {campaign.count: f"{name}*({of})"}
    reached = ""
    if (where := _where(table, key, mesh, groups)) is not None:
        added["parameters"][f"{name}_reach"], reached = where, f"{name}_reach*"
    pace = f"{reached}({begin} <= t)*(t < {end})*{amount}/({end} - {begin})"
    if campaign.kind == "coverage":
        left = f"1 - {amount}*(t - {begin})/({end} - {begin})"
        added["define"][name] = f"{pace}/max({left}, {_LAST_PEOPLE})"
        return campaign, added
    left = f"{reached}({of})"
    if groups is not None:
        added["couplings"][f"{name}_here"], left = {"of": left, "over": "groups"}, f"{name}_here"
    if mesh is not None:
        added["couplings"][f"{name}_left"] = {"of": left, "over": "domain"}
        left = f"{mesh.measure:.12g}*{name}_left"
    added["define"][name] = f"{pace}/max({left}, {_LAST_DOSES}*{amount})"
    return campaign, added


def _where(table: Table, key: str, mesh: Mesh | None, groups: Groups | None) -> Any:
    """Returns the entry of a parameter that is 1 for those whom the campaign reaches; None if that is all."""
    where: Any = None
    if "regions" in table:
        typed = _listed(table["regions"], f"{key}.regions")
        mesh = require_mesh(mesh, f"{key}.regions")
        names = district_names(typed, mesh, f"{key}.regions")
        where = {"regions": dict.fromkeys(_meshed(names, mesh, f"{key}.regions"), 1), "default": 0}
    if groups is None:
        if "groups" in table:
            raise InputError(f"{key}.groups: the case has no groups. Add a [groups] table, or remove this.")
        return where
    if "groups" not in table and "coverage" in table:
        return where
    chosen = _listed(table.get("groups", groups.names), f"{key}.groups")
    groups.require(chosen, f"{key}.groups")
    return {"groups": dict.fromkeys(chosen, where or 1), "default": 0}


def _meshed(names: list[str], mesh: Mesh, key: str) -> list[str]:
    """Returns the districts that have cells. The people of any other can only be reached with their host."""
    hosts = mesh_places(mesh).dropped
    for name in (name for name in names if name in hosts and hosts[name] not in names):
        raise InputError(
            f"{key}: {name} is too small for the mesh, and its people are among those of {hosts[name]}. "
            "List that too, or mesh with a smaller size."
        )
    return [name for name in names if name not in hosts]


def _listed(entry: Any, key: str) -> list[str]:
    items = [entry] if isinstance(entry, str | int) else as_list(entry, key)
    if not items or any(isinstance(item, Mapping | list) for item in items):
        raise InputError(f"{key}: expected a list of one name or more. To reach everyone, leave it out.")
    return list(map(str, items))
