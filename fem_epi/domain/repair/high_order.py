"""Higher-order cells become linear cells on all their nodes, so that curved sides and data are kept.

Programs agree that corners come first and on little else, so each further node's place on the cell's
lattice is found from where it lies.
"""

from functools import reduce
from itertools import combinations, product

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.facets import set_keys
from fem_epi.domain.raw import SHAPES, Block, RawMesh, counted
from fem_epi.domain.shapes import kuhn_simplices

# Each shape as a product of simplices, and where that product puts its corners.
_FACTORS = {
    "line": ([1], [0, 1]),
    "triangle": ([2], [0, 1, 2]),
    "tetra": ([3], [0, 1, 2, 3]),
    "quad": ([1, 1], [0, 1, 3, 2]),
    "wedge": ([1, 2], [0, 1, 2, 3, 4, 5]),
    "hexahedron": ([1, 1, 1], [0, 1, 3, 2, 4, 5, 7, 6]),
}
# Quadratic cells that lack the centres of quadrilaterals or have extra ones: nodes held, and nodes used.
_EDGE_NODES_ONLY = {
    "triangle": {7: 6},
    "quad": {8: 8},
    "tetra": {11: 10, 14: 10, 15: 10},
    "pyramid": {13: 13, 19: 13},
    "wedge": {15: 15, 21: 15},
    "hexahedron": {20: 20},
}
_HIGHEST_ORDER = 10
_BATCH = 2**12
_FARTHEST = 0.6  # from its site that a node may lie, on average, in the lattice's spacings

Children = list[tuple[str, Indices]]


def linear_blocks(raw: RawMesh, blocks: list[Block]) -> list[Block]:
    """The cells, subdivided if all those of the highest dimension share an order, or else on corners."""
    dimension = max(block.dimension for block in blocks)
    main = [block for block in blocks if block.dimension == dimension]
    orders = {_order(block) for block in main}
    if orders == {1}:
        return [_corners(block) for block in blocks]
    order = orders.pop() if len(orders) == 1 else None
    placed = [_on_lattice(raw.points, block, order) if order else None for block in blocks]
    if not order or any(n is None for b, n in zip(blocks, placed, strict=True) if b.dimension == dimension):
        raw.warnings.append(
            "Used only the corners of the higher-order cells, whose kind is unusual or mixed, so curved "
            "sides became straight. Save the mesh with complete cells of one order to keep them."
        )
        return [_corners(block) for block in blocks]
    cells = counted(sum(len(block.nodes) for block in main), "cell")
    raw.repairs.append(f"Subdivided {cells} of order {order} into linear cells on the same nodes.")
    _add_centres(raw, [(b.shape, n) for b, n in zip(blocks, placed, strict=True) if n is not None])
    linear = []
    for block, nodes in zip(blocks, placed, strict=True):
        if nodes is None:
            linear.append(_corners(block))
            continue
        for shape, table in _lattice(block.shape, order)[1]:
            parts = nodes[:, table].reshape(-1, table.shape[1])
            linear.append(Block(shape, parts, np.repeat(block.origin, len(table))))
    return linear


def _corners(block: Block) -> Block:
    corners = None if block.shape == "polygon" else SHAPES[block.shape][1]
    return Block(block.shape, block.nodes[:, :corners], block.origin)


def _order(block: Block) -> int | None:
    count = block.nodes.shape[1]
    if block.shape in ("vertex", "polygon") or count == SHAPES[block.shape][1]:
        return 1
    if count in _EDGE_NODES_ONLY.get(block.shape, ()):
        return 2
    for order in range(2, 3 if block.shape == "pyramid" else _HIGHEST_ORDER + 1):
        if (size := len(_lattice(block.shape, order)[0])) >= count:
            return order if size == count else None
    return None


def _on_lattice(points: Floats, block: Block, order: int) -> Indices | None:
    """The cells' nodes in lattice order, with -1 for a centre that they lack; None if they do not fit."""
    from scipy.optimize import linear_sum_assignment

    if _order(block) != order:
        return None
    weights, count = _lattice(block.shape, order)[0], block.nodes.shape[1]
    corners, used = weights.shape[1], _EDGE_NODES_ONLY.get(block.shape, {}).get(count, count)
    support = np.count_nonzero(weights, axis=1)
    sites = np.flatnonzero((support > 1) & ((support == 2) | (used == len(weights))))
    costs = _distances(points, block.nodes[:, :used], weights[sites]) * order**2
    rows, columns = linear_sum_assignment(costs)
    if costs[rows, columns].max() > _FARTHEST**2:
        return None
    nodes = np.full((len(block.nodes), len(weights)), -1)
    nodes[:, weights.argmax(axis=0)] = block.nodes[:, :corners]
    nodes[:, sites] = block.nodes[:, corners + columns]
    return nodes


def _distances(points: Floats, cells: Indices, weights: Floats) -> Floats:
    """From each site to each node after the corners: the mean square over the cells, scaled to size 1."""
    corners, products = weights.shape[1], np.zeros((cells.shape[1],) * 2)
    for start in range(0, len(cells), _BATCH):
        nodes = points[cells[start : start + _BATCH]]
        sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        scaled = (nodes - nodes[:, :1]) / np.where(sizes > 0, sizes, 1)[:, None, None]
        products += np.tensordot(scaled, scaled, ((0, 2), (0, 2))) / len(cells)
    sites_squared = np.einsum("ij,jk,ik->i", weights, products[:corners, :corners], weights)
    return sites_squared[:, None] - 2 * weights @ products[:corners, corners:] + products.diagonal()[corners:]


def _add_centres(raw: RawMesh, blocks: list[tuple[str, Indices]]) -> None:
    """Fill in the missing centres where the serendipity map puts them, once for all cells that share one."""
    for corners, edge_weights in ((4, [0.5] * 4), (8, [0.25] * 12)):
        gaps, sources = [], []
        for shape, nodes in blocks:
            for site in np.flatnonzero(nodes[0] < 0):
                support = _lattice(shape, 2)[0] > 0
                if support[site].sum() == corners:
                    sizes = np.where((support <= support[site]).all(axis=1), support.sum(axis=1), 0)
                    gaps.append(nodes[:, site])
                    sources.append(np.hstack([nodes[:, sizes == 1], nodes[:, sizes == 2]]))
        if gaps:
            rows = np.concatenate(sources)
            _, first, numbers = np.unique(set_keys(rows), return_index=True, return_inverse=True)
            added = raw.add_nodes(rows[first], np.array([-0.25] * corners + edge_weights))[numbers]
            for gap, part in zip(gaps, np.split(added, np.cumsum([len(gap) for gap in gaps])), strict=False):
                gap[:] = part


def _lattice(shape: str, order: int) -> tuple[Floats, Children]:
    """The corners' weights at each site of a cell's lattice, and the linear cells on those sites."""
    if shape == "pyramid":
        return _quadratic_pyramid()
    factors, corners = _FACTORS[shape]
    weights, cells = reduce(_product, [_simplex_lattice(dimension, order) for dimension in factors])
    return weights[:, corners], [(shape, cells[:, corners])]


def _simplex_lattice(dimension: int, order: int) -> tuple[Floats, Indices]:
    """Freudenthal's subdivision: the Kuhn simplices of a grid that lie where x >= y >= z."""
    grid = np.array(list(product(range(order + 1), repeat=dimension)))
    weights = -np.diff(grid, axis=1, prepend=order, append=0) / order
    inside = weights.min(axis=1) >= 0
    cells = kuhn_simplices(np.arange(len(grid)).reshape((order + 1,) * dimension))
    return weights[inside], (np.cumsum(inside) - 1)[cells[inside[cells].all(axis=1)]]


def _product(slow: tuple[Floats, Indices], fast: tuple[Floats, Indices]) -> tuple[Floats, Indices]:
    cells = slow[1][:, None, :, None] * len(fast[0]) + fast[1][None, :, None, :]
    return np.kron(slow[0], fast[0]), cells.reshape(len(slow[1]) * len(fast[1]), -1)


def _quadratic_pyramid() -> tuple[Floats, Children]:
    edges = [pair for pair in combinations(range(5), 2) if pair not in ((0, 2), (1, 3))]
    sites = [{corner} for corner in range(5)] + [set(edge) for edge in edges] + [{0, 1, 2, 3}]

    def at(*corners: int) -> int:
        return sites.index(set(corners))

    centre, waist = len(sites) - 1, [at(corner, 4) for corner in range(4)]
    pyramids, tetrahedra = [[*waist, at(4)], [*waist[::-1], centre]], []
    for corner in range(4):
        after, before = (corner + 1) % 4, (corner - 1) % 4
        pyramids.append([at(corner), at(corner, after), centre, at(corner, before), waist[corner]])
        tetrahedra.append([at(corner, after), centre, waist[corner], waist[after]])
    weights = np.array([[(corner in site) / len(site) for corner in range(5)] for site in sites])
    return weights, [("pyramid", np.array(pyramids)), ("tetra", np.array(tetrahedra))]
