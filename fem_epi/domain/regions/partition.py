"""Turns districts that may overlap or leave gaps into borders, leaving out what is too small to mesh."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.regions.borders import SEA, Borders, edges_between, without_unused_nodes
from fem_epi.domain.regions.features import Shapes
from fem_epi.domain.regions.flattening import joined
from fem_epi.domain.regions.gaps import cuts_across, find_gaps

_GAP = -2  # the label of land that no district claims
_SMALLEST_PART = 1 / 4  # of size²: an island, a hole or an exclave
_SMALLEST_DISTRICT = 1 / 100  # of size²: the largest part of a district, which carries its name
_NOTABLE_PART = 0.08  # of its district, whose rest would be too dense without it


@dataclass(frozen=True)
class Partition:
    """The borders, and what was changed to get them. Areas are in km²."""

    borders: Borders
    area: float  # of the districts as they were given, with overlaps counted once
    overlaps: float
    gaps: float
    holes: Floats  # those that were filled
    islands: Shapes  # those that were left out
    exclaves: Shapes  # the parts that went to a neighbour


def partition(districts: Shapes, features: Shapes, size: float) -> Partition:
    """Each edge's labels are numbers of `districts`, which are unions of `features`."""
    land = shapely.union_all(districts)
    gaps = find_gaps(features, land, size)
    outlines = shapely.boundary(np.concatenate([districts[shapely.area(districts) > 0], gaps]))
    lines = shapely.union_all(
        np.concatenate([outlines, cuts_across(gaps, size / 2)]), grid_size=_grain(land, size)
    )
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    given = _claims(faces, districts, gaps)
    points, edges, beside = edges_between(faces)
    lengths = np.hypot(*(points[edges[:, 0]] - points[edges[:, 1]]).T)
    # The open sea is one more face, the last, which is where the index SEA points.
    layout = _Layout(np.append(shapely.area(faces), np.inf), beside % (len(faces) + 1), lengths)
    closed = layout.close_gaps(np.append(given, SEA))
    labels = layout.absorb_small_parts(closed, size)
    part, areas = layout.parts(labels)
    sides = labels[beside]
    kept = sides[:, 0] != sides[:, 1]
    sizes = np.sqrt(areas[part[beside]].min(axis=1)).clip(max=size)
    changed, land_given = (labels != closed)[:-1], given >= 0
    return Partition(
        borders=without_unused_nodes(Borders(points, edges[kept], sides[kept], sizes[kept])),
        area=land.area,
        overlaps=float(shapely.area(districts).sum() - land.area),
        gaps=float(shapely.area(faces[given == _GAP]).sum()),
        holes=shapely.area(joined(faces[changed & (given == SEA)])),
        islands=joined(faces[land_given & (labels[:-1] == SEA)]),
        exclaves=joined(faces[changed & land_given & (labels[:-1] != SEA)]),
    )


def _grain(land: shapely.Geometry, size: float) -> float:
    """A power of two, far below anything that matters and far above rounding."""
    return 2.0 ** np.floor(np.log2(1e-7 * min(size, np.sqrt(land.area))))


def _claims(faces: Shapes, districts: Shapes, gaps: Shapes) -> Indices:
    """The label of each face. Where districts overlap the smallest wins, as an enclave drawn on top would."""
    inside = shapely.STRtree(shapely.point_on_surface(faces))
    labels = np.full(len(faces), SEA)
    labels[inside.query(gaps, "intersects")[1]] = _GAP
    for label in np.argsort(-shapely.area(districts), kind="stable"):
        labels[inside.query(districts[label], "intersects")] = label
    return labels


@dataclass(frozen=True)
class _Layout:
    """The area of each face, the two faces beside each edge, and the length of that edge."""

    areas: Floats
    beside: Indices
    lengths: Floats

    def parts(self, labels: Indices) -> tuple[Indices, Floats]:
        """The connected part that each face is in, and the area of each part."""
        alike = self.beside[labels[self.beside[:, 0]] == labels[self.beside[:, 1]]]
        links = sparse.coo_array((np.ones(len(alike), bool), tuple(alike.T)), (len(labels),) * 2)
        part = connected_components(links, directed=False)[1]
        return part, np.bincount(part, self.areas).astype(float)

    def close_gaps(self, labels: Indices) -> Indices:
        faces = np.arange(len(labels))
        while True:
            donors = self._longest_neighbours(faces, labels == _GAP, labels >= 0)
            if (donors == faces).all():
                return np.where(labels == _GAP, SEA, labels)
            labels = labels[donors]

    def absorb_small_parts(self, labels: Indices, size: float) -> Indices:
        """Each small part goes to a larger neighbour on land or, if it has none, to the sea."""
        while True:
            part, areas = self.parts(labels)
            owner = labels[np.unique(part, return_index=True)[1]]
            largest = np.zeros(owner.max() + 2)
            np.maximum.at(largest, owner, areas)
            whole = np.bincount(owner - SEA, areas)[owner - SEA]
            named = ((areas == largest[owner]) | (areas > _NOTABLE_PART * whole)) & (owner != SEA)
            small = areas < size**2 * np.where(named, _SMALLEST_DISTRICT, _SMALLEST_PART)
            small &= areas < areas[owner != SEA].max(initial=0)
            unchanged = np.arange(len(areas))
            rank = np.argsort(np.argsort(areas + np.where(small, 0, size**2), kind="stable"))
            for allowed in (owner != SEA, owner == SEA):
                donors = self._longest_neighbours(part, small, allowed, rank)
                if (donors != unchanged).any():
                    break
            else:
                return labels
            while (donors[donors] != donors).any():
                donors = donors[donors]
            labels = owner[donors][part]

    def _longest_neighbours(
        self, group: Indices, takers: Mask, givers: Mask, rank: Indices | None = None
    ) -> Indices:
        """For each taker, the giver of higher rank that shares most border with it. Others get themselves."""
        pairs = group[np.concatenate([self.beside, self.beside[:, ::-1]])]
        usable = takers[pairs[:, 0]] & givers[pairs[:, 1]]
        if rank is not None:
            usable &= rank[pairs[:, 0]] < rank[pairs[:, 1]]
        lengths = np.tile(self.lengths, 2)[usable]
        shared = sparse.coo_array((lengths, tuple(pairs[usable].T)), (len(takers),) * 2).tocsr()
        return np.where(np.diff(shared.indptr) > 0, shared.argmax(axis=1), np.arange(len(takers)))
