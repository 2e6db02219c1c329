"""The order in which sparse factors take a mesh's nodes."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from fem_epi.arrays import Indices
from fem_epi.domain.mesh import Mesh

_KNOWN: WeakKeyDictionary[Mesh, Indices] = WeakKeyDictionary()


def elimination_ranks(mesh: Mesh) -> Indices:
    """Returns each node's turn in the minimum-degree order.

    One order serves every matrix on the mesh. With several unknowns to a node or a cell, it also gives
    sparser factors than SuperLU finds from the matrix itself.
    """
    if mesh not in _KNOWN:
        _KNOWN[mesh] = _by_minimum_degree(mesh.cells, len(mesh.points))
    return _KNOWN[mesh]


def _by_minimum_degree(cells: Indices, nodes: int) -> Indices:
    corners = cells.shape[1]
    rows = np.arange(0, cells.size + 1, corners)
    members = sparse.csr_array((np.ones(cells.size), cells.ravel(), rows), (len(cells), nodes))
    graph = sparse.csc_array(members.T @ members + sparse.eye_array(nodes))
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    # SciPy gives the order only with factors, so these drop all that they can.
    options = {"SymmetricMode": True}
    return spilu(graph, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, options).perm_c.copy()
