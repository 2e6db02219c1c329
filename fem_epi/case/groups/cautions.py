"""The warnings of a case with groups."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.groups.contacts import reciprocity_warning
from fem_epi.case.groups.entries import BY_GROUP, mixes_groups, words_of
from fem_epi.case.groups.groups import Groups
from fem_epi.case.parameters import mesh_quantities
from fem_epi.model.expressions import SPACE, names_in

_NEARLY_ALL = 0.2  # by which a group's people may differ from the whole field's


def group_sizes(case: Case) -> Floats:
    """Returns the people in each group at the start."""
    totals = (np.ones(1) if case.sites is None else case.sites.measures) @ case.start
    return totals[case.group_columns].sum(axis=1)


def with_group_cautions(case: Case, warnings: list[str]) -> tuple[str, ...]:
    """Returns `warnings` with those about contact matrices, and once what is said of every group."""
    if (groups := case.groups) is None:
        return tuple(warnings)
    if len(groups.names) > 1:
        warnings = [*warnings, *_whole_starts(case, groups), *_apart(case, groups), *_born_old(case, groups)]
    for name, matrix in groups.contacts.items():
        key = f"couplings.{name}.contacts"
        # Without a denominator, the matrix holds rates for each pair of people, and is itself symmetric.
        typed = case.document["couplings"][name]
        by_pair = typed["of"] in groups.compartments and "among" not in typed
        warning = reciprocity_warning(
            matrix, np.ones(len(matrix)) if by_pair else group_sizes(case), groups.names
        )
        if warning and by_pair:
            warning = (
                f"`of` is {typed['of']}, a head count, so the matrix holds rates for each pair of people. "
                "But it is far from reciprocal, which for those is symmetric. For contacts a day, write "
                f'of = "{typed["of"]}/N".'
            )
        if warning and not any(each.startswith(key) and "reciprocal" in each for each in warnings):
            warnings = [*warnings, f"{key}: {warning}"]
    return once_for_all_groups(case, warnings)


def _whole_starts(case: Case, groups: Groups) -> Iterator[str]:
    """Warns of a head count, or a field of the mesh, that every group starts with in full."""
    fields, sizes = (
        mesh_quantities(case.mesh).keys() - case.tables.get("parameters", {}).keys(),
        group_sizes(case),
    )
    for name, entry in case.document.get("initial", {}).items():
        if name not in groups.compartments:
            continue
        words, parts = words_of(entry), entry if isinstance(entry, list | tuple) else [entry]
        is_count = any(isinstance(part, Mapping) and part.keys() & {"total", "table"} for part in parts)
        whole = is_count and not words & {*groups.bare, BY_GROUP}
        for field in sorted(words & fields - set(SPACE)):
            assert case.sites is not None
            total = np.sum(case.sites.measures * case.parameters.at(0.0, [field])[field])
            whole = whole or np.allclose(sizes, total, rtol=_NEARLY_ALL, atol=0)
        if whole:
            yield (
                f"initial.{name}: each of the {len(groups.names)} groups starts with all of these people. To "
                f"divide them, give values by group, or name one group, as in {groups.members(name)[0]}."
            )


def _apart(case: Case, groups: Groups) -> Iterator[str]:
    """Warns if no group's reactions depend on another, as when a built-in model is given no coupling."""
    if groups.shared or any(map(mixes_groups, case.document.get("couplings", {}).values())):
        return
    group_of = {f"{name}_{group}": group for name in groups.compartments for group in groups.names}
    for name, rate in zip(case.compartments, case.model.reactions, strict=True):
        if {group_of.get(used) for used in names_in(as_local(rate, case.couplings))} - {None, group_of[name]}:
            return
    yield (
        'groups: no group infects another. To let them meet, add met = { of = "I/N", contacts = '
        '"contacts.csv" } under [couplings], and use it in the flow of infection.'
    )


def _born_old(case: Case, groups: Groups) -> Iterator[str]:
    """Warns if people age, and yet a flow of births enters every group, as a built-in model's does."""
    known = {sympy.Symbol(name): value for name, value in case.parameters.constants.items()}
    inflows = (flow for flow in case.model.flows if flow.source is None)
    entered = {flow.target for flow in inflows if not sympy.S(flow.rate.xreplace(known)).is_zero}
    for name in groups.compartments if "ageing" in case.document["groups"] else ():
        if name not in case.model.typed.get("infected", ()) and entered.issuperset(groups.members(name)):
            yield (
                f"groups.ageing: the inflow to {name} enters every group. If it is births, type the model "
                f'with "-> {groups.members(name)[0]}: ...", or give its rate by group, with 0 for the older.'
            )


def once_for_all_groups(case: Case, warnings: list[str]) -> tuple[str, ...]:
    """Returns `warnings`, with those that differ only in the group put as one, in bare names."""
    if (groups := case.groups) is None:
        return tuple(warnings)
    bare = [re.sub(r"\w+", lambda word: groups.split(word[0])[0], each) for each in warnings]
    common = {each for each in bare if bare.count(each) >= len(groups.names)}
    return tuple(dict.fromkeys(b if b in common else w for b, w in zip(bare, warnings, strict=True)))
