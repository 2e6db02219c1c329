"""Bilinear forms, assembled by scikit-fem on linear simplices in space.

For each compartment and every test function v,

    ∫ ∂u/∂t v  +  Σ a(u, v)  =  ∫ f(u) v  +  ∫_boundary g v,

with a form a for each term. Nodal quadrature turns the other integrals into a weight for each node.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.element import DiscreteField

from fem_epi.arrays import Floats, Indices
from fem_epi.case.terms.diffusion import laplace, weighted_laplace
from fem_epi.case.terms.term import Form
from fem_epi.domain.mesh import Mesh

_CHUNK = 50_000  # cells assembled at once, which bounds scikit-fem's temporary arrays
_MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}


def laid_flat(points: Floats, cells: Indices) -> skfem.Mesh:
    """The cells as a disconnected scikit-fem mesh, each turned into a space of its own dimension.

    Cell k keeps its shape and the order of its corners, so a surface assembles like a plane.
    """
    dimension = cells.shape[1] - 1
    corners = points[cells] - points[cells[:, :1]]
    if dimension < 3:
        corners = np.einsum("kij,kaj->kia", corners, _frames(corners))
    numbers = np.arange(cells.size, dtype=np.int32).reshape(cells.shape)
    return _MESHES[dimension](corners.reshape(-1, dimension).T.copy(), numbers.T.copy())


def _frames(corners: Floats) -> Floats:
    """(cells, dimension, 3): the directions in space of each cell's own axes. Its first corner is at 0."""
    if corners.shape[1] == 4:
        return np.broadcast_to(np.eye(3), (len(corners), 3, 3))
    axes = [_unit(corners[:, 1])]
    if corners.shape[1] == 3:
        axes.append(_unit(np.cross(np.cross(axes[0], corners[:, 2]), axes[0])))
    return np.stack(axes, axis=1)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def stiffness(mesh: Mesh, coefficient: Floats | None = None) -> sparse.csr_array:
    """The matrix of ∫ d ∇u·∇v, with d constant on each cell (default 1)."""
    if coefficient is None:
        return assemble(mesh, Form(laplace))
    return assemble(mesh, Form(weighted_laplace), coefficient[None, None])


def assemble(mesh: Mesh, form: Form, coefficient: Floats | None = None) -> sparse.csr_array:
    """`coefficient` is `w.k`, with a last axis for the cells."""
    blocks = list(_blocks(mesh, form, coefficient))
    while len(blocks) > 1:  # in pairs, so that no entry is copied more than log(chunks) times
        blocks = [sum(blocks[i + 1 : i + 2], blocks[i]) for i in range(0, len(blocks), 2)]
    return blocks[0]


def _blocks(mesh: Mesh, form: Form, coefficient: Floats | None) -> Iterator[sparse.csr_array]:
    for start in range(0, len(mesh.cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        cells = mesh.cells[chunk].astype(np.int32)
        basis = _basis(laid_flat(mesh.points, cells), form.order)
        given = {} if coefficient is None else {"k": coefficient[..., chunk, None]}
        if form.axes:
            given["x"] = _lift(basis, mesh.points[cells], form.axes)
        local = form.bilinear.coo_data(basis, **given)
        rows, columns = cells.ravel()[local.indices]
        yield sparse.csr_array((local.data, (rows, columns)), shape=(len(mesh.points),) * 2)


def _basis(flat: skfem.Mesh, order: int) -> Any:
    if order > 1:
        return skfem.Basis(flat, flat.elem(), intorder=order, disable_doflocs=True)
    dimension = flat.dim()  # scikit-fem has no rule with a single point
    centroid = np.full((dimension, 1), 1 / (dimension + 1)), np.array([1 / (1, 2, 6)[dimension - 1]])
    return skfem.Basis(flat, flat.elem(), quadrature=centroid, disable_doflocs=True)


def _lift(basis: Any, corners: Floats, axes: int) -> Floats:
    """Turns the basis's gradients back into the mesh's coordinates, and returns its quadrature points."""
    frames = _frames(corners - corners[:, :1])[..., :axes]
    shapes = [shape for (shape,) in basis.basis]
    basis.basis = [(DiscreteField(np.array(s), np.einsum("kax,akq->xkq", frames, s.grad)),) for s in shapes]
    return np.einsum("ikq,kix->xkq", np.array(shapes), corners[..., :axes])
