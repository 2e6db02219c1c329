"""Coasts and district borders as one plane graph, so that neighbours always share their border exactly."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.regions.features import Shapes

SEA = -1  # the label of everything outside the region, holes included
GROWTH = 0.6  # how fast the size grows with the distance from a small district


@dataclass(frozen=True)
class Borders:
    """Straight edges that meet only at their ends.

    Attributes:
        points: (nodes, 2) coordinates.
        edges: (edges, 2) node numbers.
        sides: (edges, 2) the label on the left and on the right of each edge.
        sizes: the length that each edge should have.
    """

    points: Floats
    edges: Indices
    sides: Indices
    sizes: Floats

    @property
    def lengths(self) -> Floats:
        return np.hypot(*(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]]).T)

    @property
    def lines(self) -> Shapes:
        return shapely.linestrings(self.points[self.edges])

    @property
    def coastal(self) -> Mask:
        """For each edge."""
        return (self.sides == SEA).any(axis=1)

    def areas(self, labels: int) -> Floats:
        swept = cross(self.points[self.edges[:, 0]], self.points[self.edges[:, 1]]) / 2
        return np.bincount(self.sides.ravel() + 1, np.outer(swept, [1, -1]).ravel(), labels + 1)[1:].astype(
            float
        )

    def faces(self) -> tuple[Shapes, Indices]:
        """The polygons of land between the edges, and the label of each."""
        faces = shapely.orient_polygons(shapely.get_parts(shapely.polygonize(self.lines)))
        ends = map(tuple, self.points[np.concatenate([self.edges, self.edges[:, ::-1]])].reshape(-1, 4))
        on_the_left = dict(zip(ends, self.sides.T.ravel(), strict=True))
        labels = np.array([on_the_left[tuple(shapely.get_coordinates(face)[:2].ravel())] for face in faces])
        return faces[labels != SEA], labels[labels != SEA]


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def segments(lines: Shapes) -> tuple[Floats, Indices, Indices]:
    """The distinct points of some lines, the node numbers of each segment, and the line it is part of."""
    corners, line = shapely.get_coordinates(lines, return_index=True)
    distinct, nodes = np.unique(corners[:, 0] + 1j * corners[:, 1], return_inverse=True)
    joined = (line[1:] == line[:-1]) & (nodes[1:] != nodes[:-1])
    edges = np.column_stack([nodes[:-1], nodes[1:]])[joined]
    return np.column_stack([distinct.real, distinct.imag]), edges, line[1:][joined]


def edges_between(faces: Shapes) -> tuple[Floats, Indices, Indices]:
    """The points and edges of polygons that fit exactly, and the face (or SEA) on each side of an edge."""
    rings, face_of_ring = shapely.get_rings(shapely.orient_polygons(faces), return_index=True)
    points, directed, ring = segments(rings)
    keys, edge = np.unique(directed.min(axis=1) * len(points) + directed.max(axis=1), return_inverse=True)
    sides = np.full((len(keys), 2), SEA)
    sides[edge, (directed[:, 0] > directed[:, 1]).astype(int)] = face_of_ring[ring]
    return points, np.column_stack(np.divmod(keys, len(points))), sides


def subdivide(borders: Borders) -> Borders:
    """Cuts each long edge into equal pieces of about its size."""
    pieces = np.floor(borders.lengths / borders.sizes + 0.6).clip(1).astype(int)
    edge = np.repeat(np.arange(len(pieces)), pieces)
    place = np.arange(len(edge)) - (pieces.cumsum() - pieces)[edge]
    first, last = borders.edges[edge].T
    added = place > 0
    along = (place / pieces[edge])[added, None]
    new_points = (1 - along) * borders.points[first[added]] + along * borders.points[last[added]]
    starts = np.where(added, len(borders.points) + added.cumsum() - 1, first)
    ends = np.where(place == pieces[edge] - 1, last, np.roll(starts, -1))
    points = np.concatenate([borders.points, new_points])
    return Borders(points, np.column_stack([starts, ends]), borders.sides[edge], borders.sizes[edge])


def grade(borders: Borders) -> Borders:
    """Makes the sizes grow gradually along the borders that lead away from small districts."""
    nodes = len(borders.points)
    own = np.full(nodes, np.inf)
    np.minimum.at(own, borders.edges.ravel(), borders.sizes.repeat(2))
    # The distance from one more node, which is joined to every other by an edge as long as its own size.
    links = np.concatenate([borders.edges, np.column_stack([np.full(nodes, nodes), np.arange(nodes)])])
    costs = np.concatenate([GROWTH * borders.lengths, own])
    graph = sparse.coo_array((costs, tuple(links.T.astype(np.int32))), (nodes + 1,) * 2)
    graded = dijkstra(graph.tocsr(), directed=False, indices=nodes)
    return replace(borders, sizes=np.minimum(borders.sizes, graded[borders.edges].mean(axis=1)))


def without_unused_nodes(borders: Borders) -> Borders:
    used, edges = np.unique(borders.edges, return_inverse=True)
    return Borders(borders.points[used], edges.reshape(-1, 2), borders.sides, borders.sizes)
