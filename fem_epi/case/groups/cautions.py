"""The warnings of a case with groups."""

import re

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.groups.contacts import reciprocity_warning


def group_sizes(case: Case) -> Floats:
    """Returns the people in each group at the start."""
    totals = (np.ones(1) if case.sites is None else case.sites.measures) @ case.start
    return totals[case.group_columns].sum(axis=1)


def with_group_cautions(case: Case, warnings: list[str]) -> tuple[str, ...]:
    """Returns `warnings` with those about contact matrices, and once what is said of every group."""
    if (groups := case.groups) is None:
        return tuple(warnings)
    for name, matrix in groups.contacts.items():
        key = f"couplings.{name}.contacts"
        # Without a denominator, the matrix holds rates for each pair of people, and is itself symmetric.
        by_pair = case.document["couplings"][name]["of"] in groups.compartments
        warning = reciprocity_warning(
            matrix, np.ones(len(matrix)) if by_pair else group_sizes(case), groups.names
        )
        if warning and not any(each.startswith(key) and "reciprocal" in each for each in warnings):
            warnings = [*warnings, f"{key}: {warning}"]
    return once_for_all_groups(case, warnings)


def once_for_all_groups(case: Case, warnings: list[str]) -> tuple[str, ...]:
    """Returns `warnings`, with those that differ only in the group put as one, in bare names."""
    if (groups := case.groups) is None:
        return tuple(warnings)
    bare = [re.sub(r"\w+", lambda word: groups.split(word[0])[0], each) for each in warnings]
    common = {each for each in bare if bare.count(each) >= len(groups.names)}
    return tuple(dict.fromkeys(b if b in common else w for b, w in zip(bare, warnings, strict=True)))
