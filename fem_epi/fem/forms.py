"""The weak form, assembled by scikit-fem on any simplices in space.

For each compartment and every test function v,

    ∫ ∂u/∂t v  +  ∫ d ∇u·∇v  =  ∫ f(u) v  +  ∫_boundary g v.

Nodal quadrature turns every term but the second into a weight for each node, so the
diffusion term is the only one that needs a matrix.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh

_CHUNK = 50_000  # cells assembled at once, which bounds scikit-fem's temporary arrays
_MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}


@skfem.BilinearForm
def diffusion(u: Any, v: Any, _: Any) -> Any:
    return dot(grad(u), grad(v))


def laid_flat(points: Floats, cells: Indices) -> skfem.Mesh:
    """The cells as a disconnected scikit-fem mesh, each turned into a space of its own dimension.

    Cell k keeps its shape and the order of its corners, so a surface assembles like a plane.
    """
    dimension = cells.shape[1] - 1
    corners = points[cells] - points[cells[:, :1]]
    if dimension < 3:
        along = corners[:, 1] / np.linalg.norm(corners[:, 1], axis=1, keepdims=True)
        flat = np.zeros((*cells.shape, dimension))
        flat[..., 0] = np.einsum("kij,kj->ki", corners, along)
        if dimension == 2:
            flat[:, 2, 1] = np.linalg.norm(np.cross(along, corners[:, 2]), axis=1)
        corners = flat
    numbers = np.arange(cells.size, dtype=np.int32).reshape(cells.shape)
    return _MESHES[dimension](corners.reshape(-1, dimension).T.copy(), numbers.T.copy())


def stiffness(mesh: Mesh, coefficient: Floats | None = None) -> sparse.csr_array:
    """The matrix of ∫ d ∇u·∇v for linear elements, with d constant on each cell (default 1)."""
    blocks = list(_stiffness_blocks(mesh, coefficient))
    while len(blocks) > 1:  # in pairs, so that no entry is copied more than log(chunks) times
        blocks = [sum(blocks[i + 1 : i + 2], blocks[i]) for i in range(0, len(blocks), 2)]
    return blocks[0]


def _stiffness_blocks(mesh: Mesh, coefficient: Floats | None) -> Iterator[sparse.csr_array]:
    for start in range(0, len(mesh.cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        cells = mesh.cells[chunk].astype(np.int32)
        flat, dimension = laid_flat(mesh.points, cells), mesh.dimension
        # Gradients are constant on a cell, so its centroid is enough.
        centroid = np.full((dimension, 1), 1 / (dimension + 1)), np.array([1 / (1, 2, 6)[dimension - 1]])
        local = diffusion.coo_data(skfem.Basis(flat, flat.elem(), quadrature=centroid, disable_doflocs=True))
        rows, columns = local.indices
        values = (
            local.data if coefficient is None else local.data * coefficient[chunk][rows // (dimension + 1)]
        )
        nodes = cells.ravel()
        yield sparse.csr_array((values, (nodes[rows], nodes[columns])), shape=(len(mesh.points),) * 2)
