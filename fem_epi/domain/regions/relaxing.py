"""Nudges simplified borders: widens land that is too thin for good triangles, and restores the areas."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import lsqr

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.borders import SEA, Borders, cross

_THIN = 0.45  # of an edge's size
_NARROW_WATER = 0.03  # narrower than this, a strait leaves its shores no room to move
_WIDENING_ROUNDS = (8, 40)  # the least, and the most while some land is still a sliver
_AREA_ROUNDS = 30
_AREA_TOLERANCE = 1e-5


def relax(borders: Borders, areas: Floats) -> Borders:
    """`areas` is what each label should enclose. No node moves far enough in one round to cross an edge."""
    for number in range(_WIDENING_ROUNDS[1]):
        borders, narrowest = _nudge(borders, areas, widening=True)
        if number >= _WIDENING_ROUNDS[0] and narrowest > 1 / 3:
            break
    for _ in range(_AREA_ROUNDS):
        if np.abs(areas - borders.areas(len(areas))).sum() < _AREA_TOLERANCE * areas.sum():
            break
        borders = _nudge(borders, areas, widening=False)[0]
    return borders


def _nudge(borders: Borders, areas: Floats, widening: bool) -> tuple[Borders, float]:
    """One round. Also gives the narrowest width before it, as a share of what it should be."""
    node, edge, along, offsets = _near_pairs(borders)
    distances = np.hypot(*offsets.T).clip(1e-300)
    room = np.full(len(borders.points), np.inf)
    np.minimum.at(room, borders.edges.ravel(), borders.sizes.repeat(2) / 2)
    start, end = borders.edges[edge].T
    for affected in (node, start, end):
        np.minimum.at(room, affected, distances)
    steps = _area_steps(borders, areas - borders.areas(len(areas)), room)

    on_the_right = cross(borders.points[end] - borders.points[start], offsets) < 0
    over_water = borders.sides[edge, on_the_right.astype(int)] == SEA
    lacking = np.where(over_water, _NARROW_WATER, _THIN) * borders.sizes[edge] / distances
    if widening:
        pushes = offsets * ((lacking - 1).clip(0) / 4)[:, None]
        for pushed, share in ((node, np.ones(len(node))), (start, along - 1), (end, -along)):
            np.add.at(steps, pushed, share[:, None] * pushes)
    steps *= np.minimum(1, 0.4 * room / np.hypot(*steps.T).clip(1e-300))[:, None]
    return replace(borders, points=borders.points + steps), 1 / lacking.max(initial=1)


def _near_pairs(borders: Borders) -> tuple[Indices, Indices, Floats, Floats]:
    """Nodes and the edges near them, where the edge's nearest point is, and the vector from there."""
    tree = shapely.STRtree(shapely.points(borders.points))
    edge, node = tree.query(borders.lines, "dwithin", borders.sizes / 2)
    apart = (borders.edges[edge] != node[:, None]).all(axis=1)
    node, edge = node[apart], edge[apart]
    start, end = borders.points[borders.edges[edge]].transpose(1, 0, 2)
    towards, span = borders.points[node] - start, end - start
    along = ((towards * span).sum(axis=1) / (span**2).sum(axis=1)).clip(0, 1)
    return node, edge, along, towards - along[:, None] * span


def _area_steps(borders: Borders, missing: Floats, room: Floats) -> Floats:
    """The least movement that adds the missing areas, to first order. Nodes with more room move more."""
    span = borders.points[borders.edges[:, 1]] - borders.points[borders.edges[:, 0]]
    rightwards = span[:, ::-1] * [0.5, -0.5]
    # Axes: edge, side, end, coordinate. Moving an end rightwards gives area to the label on the left.
    values = (
        rightwards[:, None, None] * np.array([1, -1])[:, None, None] * room[borders.edges][:, None, :, None]
    )
    rows, columns = borders.sides[:, :, None, None] + 1, 2 * borders.edges[:, None, :, None] + np.arange(2)
    places = tuple(np.broadcast_to(index, values.shape).ravel() for index in (rows, columns))
    gradient = sparse.coo_array((values.ravel(), places), (len(missing) + 1, borders.points.size)).tocsr()[1:]
    scale = 1 / np.sqrt(gradient.power(2).sum(axis=1)).clip(1e-100) * (np.diff(gradient.indptr) > 0)
    steps = lsqr(sparse.diags_array(scale) @ gradient, scale * missing, atol=1e-8, btol=1e-8, iter_lim=500)[0]
    return steps.reshape(-1, 2) * room[:, None]
