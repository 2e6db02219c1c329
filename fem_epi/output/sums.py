"""The sums over groups that stand beside each group's own results, as S does beside S_child and S_old."""

from collections.abc import Mapping
from typing import Any

from fem_epi.case.groups.groups import Groups


def stored_groups(case: Mapping[str, Any]) -> Groups | None:
    """Returns the groups of a case as summary.json holds it."""
    return Groups.from_stored(case["groups"]) if "groups" in case else None


def with_sums(columns: Mapping[str, Any], groups: Groups | None, counts: bool = False) -> dict[str, Any]:
    """Returns the columns of compartments, or of `counts`, led by any sums over the groups that they lack."""
    if groups is None:
        return dict(columns)
    sums = {}
    for name in groups.counts if counts else groups.compartments:
        first, *others = groups.members(name)
        if name not in columns and first in columns:
            unknown = columns[first] is None
            sums[name] = None if unknown else sum((columns[other] for other in others), columns[first])
    return {**sums, **columns}
