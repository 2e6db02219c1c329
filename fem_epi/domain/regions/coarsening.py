"""Simplifies borders to the mesh size by collapsing short edges, without changing what touches what.

Along a plain stretch of border the merged node is placed so that the area on each side is unchanged.
Many edges collapse in each round, none of them next to another.
"""

import numpy as np
import shapely
from scipy import sparse

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.regions.borders import Borders, cross, grade, subdivide, without_unused_nodes

_SHORT = 0.62  # of an edge's size
_ATTEMPTS = 6  # an edge that cannot collapse is left alone after this many rounds
_HAIRLINE = 0.03  # of an edge's size: a spike thinner than this is cut off
# How close, in its own lengths, a collapse may bring an edge to another. Later passes retry what failed.
_CLEARANCES = (1e-2, 0, 0)
_MOST_ROUNDS = 600


def coarsen(borders: Borders) -> Borders:
    random = np.random.default_rng(0)
    borders = grade(subdivide(borders))
    for clearance in _CLEARANCES:
        borders = _collapse_short_edges(borders, clearance, random)
    return subdivide(borders)


def _collapse_short_edges(borders: Borders, clearance: float, random: np.random.Generator) -> Borders:
    attempts = np.zeros(len(borders.edges), int)
    for _ in range(_MOST_ROUNDS):
        tips = _spike_tips(borders)[borders.edges]
        wanted = (borders.lengths < _SHORT * borders.sizes) | tips.any(axis=1)
        chosen = _scattered(borders, wanted & (attempts < _ATTEMPTS), random)
        if not len(chosen):
            break
        places = _merged_places(borders, chosen, attempts[chosen])
        spike, tip = np.nonzero(tips[chosen])
        places[spike] = borders.points[borders.edges[chosen[spike], 1 - tip]]
        margins = clearance * borders.lengths[chosen] + 1e-9 * borders.sizes[chosen]
        safe = _keeps_topology(borders, chosen, places, margins)
        attempts[chosen] += 1
        attempts[np.isin(borders.edges, borders.edges[chosen[safe]]).any(axis=1)] = 0
        attempts = np.delete(attempts, chosen[safe])
        borders = _collapse(borders, chosen[safe], places[safe])
    return borders


def _spike_tips(borders: Borders) -> Mask:
    """The nodes where a plain stretch of border doubles back on itself."""
    directed = np.concatenate([borders.edges, borders.edges[:, ::-1]])
    plain = np.flatnonzero(np.bincount(directed[:, 0])[directed[:, 0]] == 2)
    pairs = plain[np.argsort(directed[plain, 0], kind="stable")].reshape(-1, 2)
    one, other = (borders.points[directed[half, 1]] - borders.points[directed[half, 0]] for half in pairs.T)
    shorter, longer = np.sort([np.hypot(*one.T), np.hypot(*other.T)], axis=0)
    thin = np.abs(cross(one, other)) < _HAIRLINE * longer * borders.sizes[pairs[:, 0] % len(borders.edges)]
    tips = np.zeros(len(borders.points), bool)
    tips[directed[pairs[:, 0], 0]] = thin & ((one * other).sum(axis=1) > 0.99 * shorter * longer)
    return tips


def _scattered(borders: Borders, candidates: Mask, random: np.random.Generator) -> Indices:
    """Some of the candidate edges, the shortest first, of which no two are joined by a single edge."""
    shortness = borders.lengths / borders.sizes
    jittered = np.log2(shortness.clip(1e-3)) + random.random(len(shortness))
    rank = np.where(candidates, np.argsort(np.argsort(jittered)), len(shortness))
    best = rank
    for _ in range(2):
        at_nodes = np.full(len(borders.points), len(shortness))
        np.minimum.at(at_nodes, borders.edges.ravel(), best.repeat(2))
        best = at_nodes[borders.edges].min(axis=1)
    return np.flatnonzero(candidates & (rank == best))


def _merged_places(borders: Borders, chosen: Indices, attempts: Indices) -> Floats:
    """Junctions stay where they are, coastal ones above all. Later attempts try other places."""
    nodes, ends = len(borders.points), borders.edges[chosen]
    degree = np.bincount(borders.edges.ravel(), minlength=nodes)
    weight = (degree > 2) + np.isin(np.arange(nodes), borders.edges[borders.coastal]).astype(int)
    first, second = borders.points[ends[:, 0]], borders.points[ends[:, 1]]
    along = 0.5 + 0.5 * np.sign(weight[ends[:, 1]] - weight[ends[:, 0]])
    along = np.select([attempts == _ATTEMPTS - 2, attempts == _ATTEMPTS - 1], [0, 1], along)
    places = first + along[:, None] * (second - first)

    neighbours = np.bincount(borders.edges.ravel(), borders.edges[:, ::-1].ravel(), nodes).astype(int)
    plain = np.flatnonzero((degree[ends] == 2).all(axis=1) & (attempts < 3))
    before, after = borders.points[neighbours[ends[plain]] - ends[plain, ::-1]].transpose(1, 0, 2)
    first, second, chord = first[plain] - before, second[plain] - before, after - before
    lost = cross(first, second) + cross(second, chord) - cross((first + second) / 2, chord)
    shift = (lost / (chord**2).sum(axis=1).clip(1e-300))[:, None] * chord[:, ::-1] * [1, -1]
    modest = np.hypot(*shift.T) < borders.sizes[chosen[plain]] / 2
    places[plain[modest]] += shift[modest]
    return places


def _keeps_topology(borders: Borders, chosen: Indices, places: Floats, margins: Floats) -> Mask:
    """Whether each collapse can be made together with any of the others."""
    points, edges = borders.points, borders.edges
    collapse = np.full(len(points), -1)
    collapse[edges[chosen]] = np.arange(len(chosen))[:, None]
    # A spoke is an edge that has one end moved: from a fixed node to a node that is merged.
    directed = np.concatenate([edges, edges[:, ::-1]])
    fixed, moved = directed[(collapse[directed[:, 0]] < 0) & (collapse[directed[:, 1]] >= 0)].T
    owner = collapse[moved]
    safe = ~_pinches(borders, chosen)
    safe &= sparse.coo_array((np.ones(len(owner)), (owner, fixed))).tocsr().max(axis=1).toarray().ravel() < 2

    # No other node may lie in the area that the moving edges sweep.
    corners = np.concatenate([np.column_stack([fixed, moved]), edges[chosen]])
    sweeper = np.concatenate([owner, np.arange(len(chosen))])
    swept = shapely.convex_hull(
        shapely.linestrings(np.concatenate([points[corners], places[sweeper, None]], axis=1))
    )
    area, node = shapely.STRtree(shapely.points(points)).query(swept, "dwithin", margins[sweeper])
    safe[sweeper[area[(collapse[node] != sweeper[area]) & (node != corners[area, 0])]]] = False
    area, other = shapely.STRtree(shapely.points(places)).query(swept, "dwithin", margins[sweeper])
    safe[np.maximum(sweeper[area], other)[sweeper[area] != other]] = False

    # No new edge may meet an old one, or another new one, except at its fixed end.
    spokes = shapely.linestrings(np.stack([points[fixed], places[owner]], axis=1))
    spoke, edge = shapely.STRtree(borders.lines).query(spokes, "dwithin", margins[owner])
    apart = ((collapse[edges[edge]] != owner[spoke, None]) & (edges[edge] != fixed[spoke, None])).all(axis=1)
    safe[owner[spoke[apart]]] = False
    spoke, other = shapely.STRtree(spokes).query(spokes, "dwithin", margins[owner])
    safe[owner[spoke[(owner[spoke] > owner[other]) & (fixed[spoke] != fixed[other])]]] = False
    return safe


def _pinches(borders: Borders, chosen: Indices) -> Mask:
    """Collapsing a border that runs from coast to coast would leave an isthmus with no width."""
    return ~borders.coastal[chosen] & np.isin(borders.edges[chosen], borders.edges[borders.coastal]).all(
        axis=1
    )


def _collapse(borders: Borders, chosen: Indices, places: Floats) -> Borders:
    kept, removed = borders.edges[chosen].T
    points, renamed = borders.points.copy(), np.arange(len(borders.points))
    points[kept], renamed[removed] = places, kept
    rest = np.delete(np.arange(len(borders.edges)), chosen)
    edges = renamed[borders.edges[rest]]
    return without_unused_nodes(Borders(points, edges, borders.sides[rest], borders.sizes[rest]))
