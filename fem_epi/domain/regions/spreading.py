"""Shares the head counts of polygons and of points among the cells of a mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.features import Shapes

_REACH = 4  # standard deviations, beyond which a city has no people


@dataclass(frozen=True)
class Cells:
    """A mesh, the number of the district that each of its cells is in, and where each district lies."""

    mesh: Mesh
    districts: Indices
    footprints: Shapes

    def sums(self, amounts: Floats) -> Floats:
        """The total in each district, of an amount in each cell."""
        return np.bincount(self.districts, amounts).astype(float)

    @cached_property
    def centres(self) -> Floats:
        return self.mesh.points[self.mesh.cells, :2].mean(axis=1)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.centres)

    def nearest(self, places: Floats, districts: Indices) -> Indices:
        """The nearest cell of each place's own district or, if that has no cells, of any."""
        nearest = self.tree.query(places)[1]
        strayed = (self.districts[nearest] != districts) & np.isin(districts, self.districts)
        for district in np.unique(districts[strayed]):
            own, these = np.flatnonzero(self.districts == district), strayed & (districts == district)
            nearest[these] = own[KDTree(self.centres[own]).query(places[these])[1]]
        return nearest

    @cached_property
    def hosts(self) -> dict[int, int]:
        """For each district that has a place but no cells, the district of the nearest cell."""
        lost = np.setdiff1d(np.flatnonzero(~shapely.is_empty(self.footprints)), self.districts)
        nearest = self.tree.query(shapely.get_coordinates(shapely.point_on_surface(self.footprints[lost])))[1]
        return dict(zip(lost.tolist(), self.districts[nearest].tolist(), strict=True))

    def homes(self, districts: Indices) -> Indices:
        """The district on the mesh that holds the people of each of `districts`: itself, or its host."""
        return np.array([self.hosts.get(number, number) for number in districts.tolist()], np.int64)


def roughened(shapes: Shapes, districts: Indices, size: float) -> Shapes:
    """Quicker to intersect with cells. A shape that is a whole district seldom is, and stays as it is."""
    parts, rough = np.bincount(districts)[districts] > 1, shapes.copy()
    simple = shapely.simplify(shapes[parts], np.minimum(size, np.sqrt(shapely.area(shapes[parts]))) / 100)
    rough[parts] = shapely.make_valid(simple, method="structure", keep_collapsed=False)
    shapely.prepare(rough)
    return rough


def polygon_shares(
    cells: Cells, shapes: Shapes, districts: Indices
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """(cells, polygons): the share of each polygon's people in each cell, and 1 where the two touch.

    People stay in their district. Those of a district with no cells go to its host, where it lies.
    """
    measures, homes = cells.mesh.cell_measures, cells.homes(districts)
    alone = np.flatnonzero(np.bincount(districts)[districts] == 1)
    sole_polygon = np.full(max(districts.max(), cells.districts.max()) + 1, -1)
    sole_polygon[districts[alone]] = alone
    whole = sole_polygon[cells.districts]
    cell, polygon, overlap = _overlaps(cells, shapes, np.flatnonzero(whole < 0), districts)
    # A cell that reaches past the true coast or border is filled by the polygons that it does meet,
    # or else by the nearest one.
    filled = overlap * measures[cell] / np.bincount(cell, overlap, len(measures))[cell]
    found: list[tuple[Indices, Indices, Floats]] = [(cell, polygon, filled)]
    beyond = np.setdiff1d(np.flatnonzero(whole < 0), cell)
    for district in np.unique(cells.districts[beyond]):
        own, these = np.flatnonzero(districts == district), beyond[cells.districts[beyond] == district]
        whole[these] = own[shapely.STRtree(shapes[own]).nearest(shapely.points(cells.centres[these]))]
    even = np.flatnonzero(whole >= 0)
    found.append((even, whole[even], measures[even]))
    if len(dropped := np.flatnonzero(~np.isin(districts, cells.districts))):
        cell, polygon, overlap = _overlaps(cells, shapes[dropped], np.arange(len(measures)), homes[dropped])
        found.append((cell, dropped[polygon], overlap))
    cell, polygon, weight = (np.concatenate(part) for part in zip(*found, strict=True))
    shape = (len(measures), len(shapes))
    touching = sparse.coo_array((np.ones(len(cell)), (cell, polygon)), shape).tocsr()

    missed = np.setdiff1d(np.arange(len(shapes)), polygon)
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    cell, polygon = np.append(cell, cells.nearest(inside, homes[missed])), np.append(polygon, missed)
    weight = np.append(weight, np.ones(len(missed)))
    shares = weight / np.bincount(polygon, weight)[polygon]
    return sparse.coo_array((shares, (cell, polygon)), shape).tocsr(), touching


def _overlaps(
    cells: Cells, shapes: Shapes, among: Indices, districts: Indices | None = None
) -> tuple[Indices, Indices, Floats]:
    """Each cell, polygon and area of overlap; with `districts`, only those within a district."""
    triangles = shapely.polygons(cells.mesh.points[cells.mesh.cells[among], :2])
    polygon, triangle = shapely.STRtree(triangles).query(shapes, "intersects")
    if districts is not None:
        own = districts[polygon] == cells.districts[among[triangle]]
        polygon, triangle = polygon[own], triangle[own]
    areas = shapely.area(triangles[triangle])
    cut = ~shapely.contains_properly(shapes[polygon], triangles[triangle])
    areas[cut] = shapely.area(shapely.intersection(shapes[polygon[cut]], triangles[triangle[cut]]))
    return among[triangle[areas > 0]], polygon[areas > 0], areas[areas > 0]


def smoothed_points(
    cells: Cells, places: Floats, districts: Indices, counts: Floats, smoothing: float
) -> Floats:
    """(cells, columns of `counts`). Each point is a Gaussian, kept within its district and its island."""
    homes = cells.nearest(places, cells.homes(districts))
    zones = cells.districts * cells.mesh.components + cells.mesh.pieces[cells.mesh.cells[:, 0]]
    amounts = np.zeros((len(zones), counts.shape[1]))
    for place, home, count in zip(places, homes, counts, strict=True):
        near = np.array([home, *cells.tree.query_ball_point(place, _REACH * smoothing)])
        near = np.unique(near[zones[near] == zones[home]])
        squares = ((cells.centres[near] - place) ** 2).sum(axis=1)
        weights = cells.mesh.cell_measures[near] * np.exp((squares.min() - squares) / (2 * smoothing**2))
        amounts[near] += np.outer(weights / weights.sum(), count)
    return amounts
