"""A case's model and tables, with [groups] and [campaigns] written out as one would type them by hand."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fem_epi.case.campaigns import Campaign, expand_campaigns, require_given
from fem_epi.case.groups.entries import BY_GROUP, mixes_groups, words_of
from fem_epi.case.groups.expansion import expand_groups
from fem_epi.case.groups.groups import Groups, read_groups
from fem_epi.case.terms import sections
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.loading import KEYS, build_model, load_model, read_compartments, with_definitions
from fem_epi.model.model import Model
from fem_epi.toml_tables import Table, as_table, required


@dataclass
class Written:
    """`tables` is None if the case has no shorthand. `original` is the model before the case's [define]."""

    model: Model
    original: Model | None
    tables: dict[str, Any] | None = None
    groups: Groups | None = None
    campaigns: tuple[Campaign, ...] = ()
    warnings: list[str] = field(default_factory=list)


def read_model(document: Table, folder: Path, known: Model | None) -> tuple[Table, str, Model | None]:
    """Returns the [model] table with [define] merged in, its name, and any model built before that."""
    if known is not None:
        return known.typed, known.name, known
    entry = required(document, "model", "", '"sir"')
    define = as_table(document.get("define", {}), "define")
    if "groups" in document and isinstance(entry, dict):  # its flows may name one group's compartments
        return with_definitions(as_table(entry, "model", KEYS), "custom", define), "custom", None
    original = load_model(entry, folder)
    return with_definitions(original.table, original.name, define), original.name, original


def written_out(
    document: Table, folder: Path, mesh: Mesh | None, typed: Table, name: str, original: Model | None
) -> Written:
    """Returns the case's model and tables, from the results of `read_model`."""
    tables, groups, campaigns, warnings = (
        {**document, "model": typed},
        None,
        tuple[Campaign, ...](),
        list[str](),
    )
    if "groups" in document:
        groups = read_groups(document["groups"], read_compartments(typed))
    else:
        _refuse_groups(document)
    if "campaigns" in document:
        tables, campaigns = expand_campaigns(tables, mesh, groups)
    if groups is not None:
        tables, groups, warnings = expand_groups(tables, folder)
        if name == "custom" and "lyapunov" in typed:
            warnings.append("model.lyapunov has no effect: it is written for the model without groups.")
    table, is_short = tables.pop("model"), groups is not None or "campaigns" in document
    template = typed if is_short else None
    if original is not None and original.table == table and original.template == template:
        model = original
    else:
        model = replace(build_model(table, name), template=template)
    if groups is not None and model.new_infections:
        groups = replace(groups, counts=("new_infections", *groups.counts))
    for campaign in campaigns:
        require_given(campaign, document["campaigns"][campaign.name], model, groups)
    tables.pop("define", None)
    return Written(
        model, original, tables | {"model": table} if is_short else None, groups, campaigns, warnings
    )


def _refuse_groups(document: Table) -> None:
    for section in document.keys() & {"parameters", "initial", "counts", "couplings", *sections()}:
        for name, entry in as_table(document[section], section).items():
            nested = (
                list(entry.values())
                if section in ("boundary", "cross_diffusion") and isinstance(entry, dict)
                else entry
            )
            if BY_GROUP in words_of(nested) or (section == "couplings" and mixes_groups(entry)):
                raise InputError(
                    f"{section}.{name}: needs groups, but the case has none. Add a [groups] table, with "
                    'names = ["child", "adult"] for one.'
                )
