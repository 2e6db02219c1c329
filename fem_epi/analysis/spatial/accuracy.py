"""R0 corrected by Richardson extrapolation from a second mesh with its edges halved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.analysis.spatial.disease_free import disease_free_state
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.reproduction import principal
from fem_epi.arrays import Floats
from fem_epi.case.building import build_case
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.refine import refine
from fem_epi.errors import InputError, SolverError

# By dimension, the most nodes of a mesh that is refined: always, and when the verdict could hang on it.
_MOST_NODES = {1: 20_000, 2: 8_000, 3: 2_000}
_MOST_NODES_NEAR_ONE = {1: 500_000, 2: 60_000, 3: 12_000}
_NEAR_ONE = 1.25  # a factor


def extrapolated(frozen: Frozen, by_piece: Floats) -> tuple[Floats, float | None]:
    """R0 on each piece, and an estimate of the error of the largest; None if there is no second mesh.

    The estimate is the change between the meshes. That is generous for smooth coefficients, and
    about right for one that jumps inside a cell.
    """
    mesh, R0 = frozen.mesh, by_piece.max()
    most = _MOST_NODES_NEAR_ONE if 1 / _NEAR_ONE < R0 < _NEAR_ONE else _MOST_NODES
    if len(mesh.points) > most[mesh.dimension] or not 0 < R0 < np.inf:
        return by_piece, None
    try:
        finer = Frozen(on_finer_mesh(frozen.case), frozen.t)
        state = disease_free_state(finer)
        if state is None:
            return by_piece, None
        fine = principal(finer, state).by_piece[finer.pieces[[nodes[0] for nodes in frozen.piece_nodes]]]
    except (InputError, SolverError):  # a coefficient may be singular at a new node
        return by_piece, None
    if not np.isfinite(fine).all():
        return by_piece, None
    return np.maximum(fine + (fine - by_piece) / 3, 0), abs(float(fine.max() - by_piece.max()))


def on_finer_mesh(case: Case) -> Case:
    assert case.mesh is not None
    document = {key: _refined(entry, case.mesh) for key, entry in case.document.items() if key != "domain"}
    return build_case(document, case.folder, refine(case.mesh), case.model)


def _refined(entry: Any, mesh: Mesh) -> Any:
    """`entry` with any arrays that were given in Python carried over to the refined mesh."""
    if isinstance(entry, Mapping):
        return {key: _refined(value, mesh) for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [_refined(value, mesh) for value in entry]
    if isinstance(entry, np.ndarray) and entry.ndim > 1:  # a vector or a tensor at each place
        return np.apply_along_axis(_refined, 0, entry, mesh)
    if isinstance(entry, np.ndarray) and entry.shape == (len(mesh.points),):
        return refine(replace(mesh, point_fields={"": entry.astype(float)})).point_fields[""]
    if isinstance(entry, np.ndarray) and entry.shape == (len(mesh.cells),):
        return refine(replace(mesh, cell_fields={"": entry})).cell_fields[""]
    return entry
