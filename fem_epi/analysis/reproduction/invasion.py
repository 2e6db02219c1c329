"""Invasion numbers: the reproduction number of a strain that is brought into an equilibrium without it."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.reproduction.next_generation import split
from fem_epi.analysis.uniform.switches import without_guards
from fem_epi.model.expressions import names_in
from fem_epi.model.loading import build_model
from fem_epi.model.model import Model


def absent_strains(model: Model, state: Mapping[str, float]) -> dict[str, Model]:
    """By names such as "E2+I2", the model in which that strain alone counts as infected.

    So a case that it takes from another strain is a new infection too.
    """
    return _strains(model, tuple(name for name in model.infected if state[name] == 0))


@lru_cache(maxsize=64)
def _strains(model: Model, absent: tuple[str, ...]) -> dict[str, Model]:
    """A strain is a set of absent compartments that all lead to each other, through new infections."""
    if not absent:
        return {}
    indices = [model.compartments.index(name) for name in absent]
    empty = {model.symbols[index]: sympy.S.Zero for index in indices}
    slopes = model.jacobian.extract(indices, indices).tolist()
    feeds = np.array([[slope.xreplace(empty) != 0 for slope in row] for row in slopes])
    count, labels = connected_components(feeds, connection="strong")
    groups = (tuple(np.array(absent)[labels == label].tolist()) for label in range(count))
    found = {
        "+".join(group): _alone(model, group) for group in sorted(groups, key=lambda g: absent.index(g[0]))
    }
    return {name: each for name, each in found.items() if _infects(each)}


def _alone(model: Model, strain: tuple[str, ...]) -> Model:
    if strain == model.infected:
        return model
    table = {**model.table, "infected": list(strain)}
    if "new_infections" in table:
        table["new_infections"] = {n: rate for n, rate in table["new_infections"].items() if n in strain}
    return without_guards(build_model(table, model.name))


def _infects(strain: Model) -> bool:
    parts = split(strain)
    return parts.known and not names_in(*parts.new_infections).isdisjoint(strain.infected)
