"""R0 corrected by Richardson extrapolation from a second mesh with its edges halved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.analysis.beside import beside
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
_MOST_NODES = {1: 20_000, 2: 30_000, 3: 2_000}
_MOST_NODES_NEAR_ONE = {1: 500_000, 2: 60_000, 3: 12_000}
_NEAR_ONE = 1.25  # a factor


class Refinement:
    """A second thread solves the finer mesh, from the start if that is needed whatever R0 proves to be."""

    def __init__(self, frozen: Frozen) -> None:
        self._frozen, self._firsts = frozen, [nodes[0] for nodes in frozen.piece_nodes]
        self._fine = beside(self._on_finer_mesh) if self._fits(_MOST_NODES) else None

    def extrapolated(self, by_piece: Floats) -> tuple[Floats, float | None]:
        """R0 on each piece, and an estimate of the error of the largest; None if there is no second mesh.

        The estimate is the change between the meshes. That is generous for smooth coefficients, and
        about right for one that jumps inside a cell.
        """
        R0, fine = by_piece.max(), None if self._fine is None else self._fine.result()
        if self._fine is None and 1 / _NEAR_ONE < R0 < _NEAR_ONE and self._fits(_MOST_NODES_NEAR_ONE):
            fine = self._on_finer_mesh()
        if fine is None or not (0 < R0 < np.inf and np.isfinite(fine).all()):
            return by_piece, None
        return np.maximum(fine + (fine - by_piece) / 3, 0), abs(float(fine.max() - R0))

    def _fits(self, most: dict[int, int]) -> bool:
        return len(self._frozen.mesh.points) <= most[self._frozen.mesh.dimension]

    def _on_finer_mesh(self) -> Floats | None:
        try:
            finer = Frozen(on_finer_mesh(self._frozen.case), self._frozen.t)
            state = disease_free_state(finer)
            return None if state is None else principal(finer, state).by_piece[finer.pieces[self._firsts]]
        except (InputError, SolverError):  # a coefficient may be singular at a new node
            return None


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
