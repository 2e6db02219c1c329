"""The same case on a mesh with its edges halved, from which errors of the mesh are estimated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import build_case
from fem_epi.case.case import Case
from fem_epi.case.initial import draw
from fem_epi.case.quantities import Field, Quantity, formulas, walk
from fem_epi.case.varying import start_quantities
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.refine import refine
from fem_epi.model.expressions import RANDOM, names_in


def refined(case: Case) -> Case:
    """Returns `case`, which must have a mesh, with every edge halved. The old nodes come first.

    Formulas and tables are read again on the finer mesh. An array given in Python is interpolated if it is by
    node, and repeated if it is by cell, wherever it is nested.
    """
    assert case.mesh is not None
    quantities = [*case.parameters.quantities.values(), *start_quantities(case).values()]
    fields = [part.data for quantity in quantities for part in walk(quantity) if isinstance(part, Field)]
    finer = refine(_with_draws(case.mesh, quantities))
    return build_case(_carried(case.document, case.mesh, fields), case.folder, finer, case.model)


def _with_draws(mesh: Mesh, quantities: list[Quantity]) -> Mesh:
    """Stores each random() as a field, so that the finer case starts from the same noise."""
    names = [name for each in quantities for name in names_in(*formulas(each)) if name.startswith(RANDOM)]
    if not names or mesh.mixed:
        return mesh
    draws = {name: mesh.sites.on_nodes(np.asarray(draw(name, mesh))) for name in names}
    return replace(mesh, point_fields={**mesh.point_fields, **draws})


def _carried(entry: Any, mesh: Mesh, fields: list[Floats]) -> Any:
    """Refines the arrays in `entry` that were read as `fields`. Times or a point may have the same length."""
    if isinstance(entry, Mapping) and not hasattr(entry, "points"):  # a PyVista mesh is a mapping too
        return {key: _carried(value, mesh, fields) for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [_carried(value, mesh, fields) for value in entry]
    if isinstance(entry, np.ndarray) and entry.ndim and entry.size:
        first = entry.reshape(len(entry), -1)[:, 0]  # of a vector or a tensor at each place
        if any(np.array_equal(first, field) for field in fields):
            return _on_finer_mesh(entry.astype(float), mesh)
    return entry


def _on_finer_mesh(values: Floats, mesh: Mesh) -> Floats:
    if len(values) != len(mesh.points):
        return np.repeat(values, 2**mesh.dimension, axis=0)
    return refine(replace(mesh, point_fields={"": values})).point_fields[""]
