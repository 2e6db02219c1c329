"""Reading a mesh from a file or from another library's object."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.domain import vtu
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.files import require_file


def read_mesh(path: Path | str, weld: bool = True) -> Mesh:
    """Read a mesh file. `weld=False` keeps coincident nodes apart, so that a cut stays a barrier."""
    path = Path(path)
    require_file(path)
    if vtu.is_ours(path):
        return vtu.read_stored_mesh(path)
    import meshio

    return as_mesh(meshio.read(path))


def as_mesh(source: Any, weld: bool = True) -> Mesh:
    """A Mesh from a Mesh, a scikit-fem mesh or a meshio mesh of simplices."""
    if isinstance(source, Mesh):
        return source
    if hasattr(source, "doflocs"):
        points, cells = source.p.T, source.t.T
    else:
        kinds = [kind for kind in ("tetra", "triangle", "line") if kind in source.cells_dict]
        if not kinds:
            raise InputError("the mesh holds no simplices.")
        points, cells = source.points, source.cells_dict[kinds[0]]
    used, numbers = np.unique(cells, return_inverse=True)
    return Mesh(np.pad(points[used], ((0, 0), (0, 3 - points.shape[1]))), numbers.reshape(cells.shape))
