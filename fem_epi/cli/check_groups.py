"""What `check` says of a case's groups and campaigns. The model is shown once, as it was typed."""

import math
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import print_table
from fem_epi.cli.models import model_heading

if TYPE_CHECKING:
    from fem_epi.case.case import Case

_WIDEST = 8  # groups whose whole matrix fits a screen


def group_facts(case: "Case") -> dict[str, Any]:
    """Returns each group's people, and by coupling the matrix in use and each group's contacts in all."""
    from fem_epi.case.groups.cautions import group_sizes

    assert case.groups is not None
    return {
        "names": case.groups.names,
        "ages": case.groups.ages,
        "people": group_sizes(case),
        "contacts": {
            name: {"matrix": matrix, "totals": matrix.sum(axis=1)}
            for name, matrix in case.groups.contacts.items()
        },
    }


def print_typed_model(case: "Case") -> None:
    from fem_epi.case.groups.entries import mixes_groups
    from fem_epi.presentation.notation import written

    table, each_group = case.model.typed, ", in each group" if case.groups else ""
    infected = ", ".join(table.get("infected", ())) or "none"
    print(f"{model_heading(case.model)}{each_group}; infected: {infected}")
    lines = [
        *table.get("flows", ()),
        *(f"{name}' = {rate}" for name, rate in table.get("equations", {}).items()),
    ]
    lines += [f"{name} = {written(entry)}" for name, entry in table.get("define", {}).items()]
    for name, entry in case.document.get("couplings", {}).items():
        if mixes_groups(entry):
            weight = "contacts[g, h]·" if "contacts" in entry else ""
            others = entry.keys() & {"range", "kernel", "commuting", "among", "delay", "history", "over"}
            reach = written({key: entry[key] for key in entry if key in others and entry[key] != "groups"})
            lines.append(
                f"{name} = Σₕ {weight}({entry['of']})ₕ, over the groups h{reach and f', with {reach}'}"
            )
    print(*(f"  {line}" for line in lines), sep="\n")


def print_groups(case: "Case") -> None:
    if (groups := case.groups) is None:
        return
    columns: dict[str, Any] = {"group": groups.names}
    if groups.ages:
        columns["from age"] = groups.ages
    columns["people"] = group_facts(case)["people"].tolist()
    unit = case.time.unit.removesuffix("s") if case.time and case.time.unit else "day"
    for name, matrix in groups.contacts.items():
        columns[f"{name}: contacts a {unit}"] = list(map(_contacts, matrix.sum(axis=1)))
        if len(groups.contacts) == 1 and len(groups.names) <= _WIDEST:
            columns |= {
                f"with {g}": list(map(_contacts, each))
                for g, each in zip(groups.names, matrix.T, strict=True)
            }
    print(f"Groups{f' (all share {_listed(groups.shared)})' if groups.shared else ''}:")
    print_table(list(columns), zip(*columns.values(), strict=True))
    if ageing := case.document["groups"].get("ageing"):
        print(f"  Each ages into the next, at the rates {_listed(ageing)}.")


def print_campaigns(case: "Case") -> None:
    for campaign in case.campaigns:
        amount, *times = (float(case.parameters.evaluate(each)) for each in campaign.numbers.values())
        dated = case.time is not None and case.time.start is not None
        begin, end = case.time.calendar.texts(times) if case.time and dated else (f"t = {t:g}" for t in times)
        table = case.document["campaigns"][campaign.name]
        gives = f"{amount:,.12g} doses for" if campaign.kind == "doses" else f"reaches {100 * amount:g}% of"
        where = "".join(f"; {key}: {_listed(table[key])}" for key in ("regions", "groups") if key in table)
        print(f"Campaign {campaign.name}: {gives} {table['of']}, from {begin} to {end}{where}.")


def _contacts(value: float) -> float | str:
    return "a formula" if math.isnan(value) else float(f"{value:.4g}")


def _listed(entry: Any) -> str:
    from fem_epi.words import listed

    return listed(entry if isinstance(entry, list | tuple) else [entry])
