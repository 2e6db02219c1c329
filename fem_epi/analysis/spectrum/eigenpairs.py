"""Eigenvalues of the Laplacian with no flux through the boundary."""

import os
from typing import Any

from fem_epi.analysis.spectrum.bands import BandContents, eigenvalues_in_band
from fem_epi.analysis.spectrum.laplacian import Eigenpairs, Laplacian
from fem_epi.domain.reading import as_mesh, read_mesh
from fem_epi.errors import InputError

__all__ = ["BandContents", "Eigenpairs", "Laplacian", "eigenvalues_in_band", "neumann_eigenpairs"]


def neumann_eigenpairs(mesh: Any, k: int = 20) -> Eigenpairs:
    """The k lowest Neumann eigenpairs, zeros included, with error estimates.

    `mesh` is a Mesh, the path of a mesh file, or a scikit-fem, meshio or PyVista mesh. If it has
    fewer than k unknowns, all its eigenpairs are returned, with a warning.
    """
    if mesh is None:
        raise InputError("a well-mixed model has no mesh, and so no eigenvalues. Add a [domain] table.")
    mesh = read_mesh(os.fspath(mesh)) if isinstance(mesh, str | os.PathLike) else as_mesh(mesh)
    return Laplacian(mesh).lowest(k)
