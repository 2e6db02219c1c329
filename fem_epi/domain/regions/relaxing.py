"""Nudges simplified borders: widens land that is too thin for good triangles, and restores the areas."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import lsqr

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.borders import SEA, Borders, cross

_THIN = 0.45  # of an edge's size
_WIDENING_ROUNDS = 8
_AREA_ROUNDS = 30
_AREA_TOLERANCE = 1e-5


def relax(borders: Borders, areas: Floats) -> Borders:
    """`areas` is what each label should enclose. No node moves far enough in one round to cross an edge."""
    for number in range(_WIDENING_ROUNDS + _AREA_ROUNDS):
        missing = areas - borders.areas(len(areas))
        widening = number < _WIDENING_ROUNDS
        if not widening and np.abs(missing).sum() < _AREA_TOLERANCE * areas.sum():
            break
        node, edge, along, offsets = _near_pairs(borders)
        distances = np.hypot(*offsets.T)
        room = np.full(len(borders.points), np.inf)
        np.minimum.at(room, borders.edges.ravel(), borders.sizes.repeat(2) / 2)
        for affected in (node, *borders.edges[edge].T):
            np.minimum.at(room, affected, distances)
        steps = _area_steps(borders, missing, room)
        if widening:
            steps += _widening_steps(borders, node, edge, along, offsets)
        steps *= np.minimum(1, 0.4 * room / np.hypot(*steps.T).clip(1e-300))[:, None]
        borders = replace(borders, points=borders.points + steps)
    return borders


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


def _widening_steps(borders: Borders, node: Indices, edge: Indices, along: Floats, offsets: Floats) -> Floats:
    """Pushes apart a node and an edge that have only a little land between them."""
    start, end = borders.edges[edge].T
    on_the_right = cross(borders.points[end] - borders.points[start], offsets) < 0
    over_land = borders.sides[edge, on_the_right.astype(int)] != SEA
    distances = np.hypot(*offsets.T)
    lacking = (_THIN * borders.sizes[edge] - distances).clip(0) * over_land
    pushes = offsets * (lacking / distances.clip(1e-300) / 4)[:, None]
    steps = np.zeros_like(borders.points)
    np.add.at(steps, node, pushes)
    np.add.at(steps, start, -(1 - along)[:, None] * pushes)
    np.add.at(steps, end, -along[:, None] * pushes)
    return steps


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
