"""Each group's part in R0, from the left and right eigenvectors of the next generation."""

import numpy as np
from scipy.linalg import eig

from fem_epi.analysis.results import GroupPart
from fem_epi.arrays import Floats
from fem_epi.case.case import Case


def group_parts(case: Case, infected: tuple[str, ...], cases: Floats, worth: Floats) -> dict[str, GroupPart]:
    """Sums by group each infected compartment's new `cases`, and those weighted by their `worth` to R0.

    A shared compartment stands for itself.
    """
    if case.groups is None or not (cases.sum() and worth.sum()):
        return {}
    owners = {
        full: group
        for bare in case.groups.compartments
        for group, full in zip(case.groups.names, case.groups.members(bare), strict=True)
    }
    labels = np.array([owners.get(name, name) for name in infected])
    return {
        name: GroupPart(*(float(each[labels == name].sum() / each.sum()) + 0.0 for each in (worth, cases)))
        for name in dict.fromkeys([*case.groups.names, *labels[cases != 0].tolist()])
    }


def of_matrices(
    case: Case, infected: tuple[str, ...], new: Floats, transitions: Floats
) -> dict[str, GroupPart]:
    """Returns the parts for the matrices F and V; none if several groups have the same R0 apart."""
    if case.groups is None or not (np.isfinite(new).all() and np.isfinite(transitions).all()):
        return {}
    values, left, right = eig(new @ np.linalg.pinv(transitions), left=True)
    if np.isclose(values, values[best := np.argmax(values.real)], rtol=1e-9, atol=0).sum() > 1:
        return {}
    cases = np.abs(right[:, best]) * new.any(axis=1)
    return group_parts(case, infected, cases, cases * np.abs(left[:, best]))
