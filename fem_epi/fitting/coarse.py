"""A coarser mesh of any mesh, good enough to find where a fit should start.

Nodes are clustered, and a cell survives if its corners lie in different clusters.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh, cells_to_nodes, outer_facets, simplex_measures

_FLAT = 1e-3  # of a typical cell's size
_MOST_LOST = 0.1  # of the domain's measure


def coarsened(mesh: Mesh, nodes: int) -> Mesh | None:
    """With about that many nodes. None if it would lose a region, a boundary or much of the domain."""
    centres, cluster = _clusters(mesh, nodes)
    corners = cluster[mesh.cells]
    sizes = simplex_measures(mesh.points[centres], corners)
    _, first = np.unique(np.sort(corners, axis=1), axis=0, return_index=True)
    kept = np.sort(first[sizes[first] > _FLAT * np.median(mesh.cell_measures)])
    used, cells = np.unique(corners[kept], return_inverse=True)
    number = np.full(len(centres), -1)
    number[used] = np.arange(len(used))

    def averaged(values: Floats) -> Floats:
        weights = mesh.node_measures
        return (np.bincount(cluster, weights * values) / np.bincount(cluster, weights))[used]

    cells = cells.reshape(len(kept), mesh.dimension + 1)
    regions: dict[str, Indices] = {
        name: np.flatnonzero(np.isin(kept, own)) for name, own in mesh.regions.items()
    }
    boundaries = {name: _whole(number[cluster[facets]]) for name, facets in mesh.boundaries.items()}
    lost = abs(sizes[kept].sum() / mesh.measure - 1)
    if lost > _MOST_LOST or not all(map(len, [*regions.values(), *boundaries.values()])):
        return None
    point_fields = {name: averaged(values) for name, values in mesh.point_fields.items()}
    cell_fields = {
        name: averaged(cells_to_nodes(mesh, values))[cells].mean(axis=1)
        for name, values in mesh.cell_fields.items()
    }
    return Mesh(mesh.points[centres[used]], cells, regions, boundaries, point_fields, cell_fields, mesh.crs)


def _clusters(mesh: Mesh, count: int) -> tuple[Indices, Indices]:
    """The centres, and the one nearest to each node along edges. The outline gets its centres first."""
    size = len(mesh.points)
    here, there = (mesh.cells[:, ends].ravel() for ends in np.triu_indices(mesh.dimension + 1, 1))
    here, there = np.unique(np.sort([here, there], axis=0), axis=1).astype(np.int32)  # for SciPy 1.14
    lengths = np.linalg.norm(mesh.points[here] - mesh.points[there], axis=1)
    graph = sparse.csr_array((lengths, (here, there)), (size, size))
    graph = graph + graph.T
    spacing = (mesh.measure / count) ** (1 / mesh.dimension)
    covered, centres = np.zeros(size, bool), []
    for node in np.concatenate([np.unique(outer_facets(mesh.cells)), np.arange(size)]):
        if not covered[node]:
            centres.append(node)
            covered |= np.isfinite(dijkstra(graph, indices=node, limit=spacing))
    nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2]
    chosen, cluster = np.unique(nearest, return_inverse=True)
    return chosen, cluster


def _whole(facets: Indices) -> Indices:
    """Those whose corners all survive, and are distinct."""
    facets = np.unique(np.sort(facets, axis=1), axis=0)
    return facets[(facets[:, 0] >= 0) & (np.diff(facets, axis=1) > 0).all(axis=1)]
