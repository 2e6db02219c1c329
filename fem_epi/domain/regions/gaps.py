"""Finds the slivers between polygons that were meant to meet. Left open, they would stop all diffusion."""

import numpy as np
import shapely

from fem_epi.domain.regions.features import Shapes
from fem_epi.domain.regions.flattening import joined, parts_of_kind

_WIDEST_OPEN_GAP = 0.25  # km; any wider opening to the sea is taken for a strait


def find_gaps(features: Shapes, land: shapely.Geometry, size: float) -> Shapes:
    """Polygons that cover the gaps, and overlap the land on each side very slightly."""
    width = min(size / 10, np.sqrt(land.area) / 50)
    parts = parts_of_kind(features, shapely.GeometryType.POLYGON)[0]
    gaps = [*_thin_holes(parts, land, width), *_cracks(parts, land, min(width, _WIDEST_OPEN_GAP))]
    return joined(_grown(np.array(gaps, object), width * 1e-4))


def cuts_across(gaps: Shapes, spacing: float) -> Shapes:
    """Grid squares that cut long gaps into short pieces, so that each can go to the district beside it."""
    corners = shapely.get_coordinates(shapely.segmentize(shapely.boundary(gaps), spacing / 2))
    low = np.unique(np.floor(corners / spacing), axis=0)
    return shapely.boundary(shapely.box(*(low * spacing).T, *((low + 1) * spacing).T))


def _grown(shapes: Shapes, distance: float) -> Shapes:
    with np.errstate(all="ignore"):  # GEOS divides by zero at a hairpin, and copes
        grown = shapely.buffer(shapes, distance, join_style="mitre", mitre_limit=2)
    return shapely.make_valid(grown, method="structure", keep_collapsed=False)  # mitres can cross


def _thin_holes(parts: Shapes, land: shapely.Geometry, width: float) -> Shapes:
    """Those between several polygons: a thin hole in a single one is a lake."""
    rings, polygon = shapely.get_rings(joined(land), return_index=True)
    holes = shapely.polygons(rings[np.diff(polygon, prepend=-1) == 0])
    holes = holes[2 * shapely.area(holes) < width * shapely.length(holes)]
    touching = shapely.STRtree(parts).query(holes, "dwithin", width * 1e-4)[0]
    return holes[np.bincount(touching, minlength=len(holes)) > 1]


def _cracks(parts: Shapes, land: shapely.Geometry, width: float) -> Shapes:
    """Long, narrow openings between two polygons. An opening within a single one is an inlet."""
    coast = shapely.boundary(land)
    shapely.prepare(coast)
    coastal = parts[shapely.dwithin(coast, parts, width * 1e-4)]
    rough = shapely.simplify(coastal, width / 20)
    reach = _grown(rough, width)
    first, second = shapely.STRtree(reach).query(reach, "intersects")
    between = shapely.union_all(
        shapely.intersection(reach[first[first < second]], reach[second[first < second]])
    )
    near = rough[np.unique(first[first != second])]
    closed = _grown(shapely.union_all(_grown(near, width / 2)), -width / 2)
    cracks = joined(shapely.intersection(between, closed).difference(land))
    return cracks[shapely.length(cracks) > 10 * width]
