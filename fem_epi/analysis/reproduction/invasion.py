"""Invasion numbers: the reproduction number of a strain that is brought into an equilibrium without it."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.problem.kinetics import slopes_of
from fem_epi.analysis.problem.next_generation import split, with_infected
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.model.differentiation import vanishing
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model


def absent_strains(
    model: Model, state: Mapping[str, float], couplings: tuple[Coupling, ...] = ()
) -> dict[str, Model]:
    """Returns, under names such as "E2+I2", the model in which each absent strain alone is infected.

    So a case that it takes from another strain is a new infection too.
    """
    return _strains(model, tuple(name for name in model.infected if state[name] == 0), couplings)


@lru_cache(maxsize=64)
def _strains(model: Model, absent: tuple[str, ...], couplings: tuple[Coupling, ...]) -> dict[str, Model]:
    """Finds the sets of absent compartments that all lead to each other, through new infections."""
    if not absent:
        return {}
    indices = [model.compartments.index(name) for name in absent]
    rates = tuple(as_local(model.reactions[index], couplings) for index in indices)
    feeds = ~vanishing(slopes_of(rates, absent), absent).reshape(len(absent), -1)
    count, labels = connected_components(feeds, connection="strong")
    groups = (tuple(np.array(absent)[labels == label].tolist()) for label in range(count))
    found = {
        "+".join(group): with_infected(model, group)
        for group in sorted(groups, key=lambda g: absent.index(g[0]))
    }
    return {name: each for name, each in found.items() if _infects(each, couplings)}


def _infects(strain: Model, couplings: tuple[Coupling, ...]) -> bool:
    parts = split(strain)
    rates = (as_local(rate, couplings) for rate in parts.new_infections)
    return parts.known and not names_in(*rates).isdisjoint(strain.infected)
