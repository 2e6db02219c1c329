"""Outlines in longitude and latitude, cut at the 180th meridian as GeoJSON asks (RFC 7946, section 3.1.9).

A straight edge of a map is a curve in degrees, the more so near a pole, and a ring around a pole does not
close. So edges are halved until they are short, and such a ring is closed along the pole's own line.
"""

import math
from typing import Any

import numpy as np
import shapely
import shapely.affinity

from fem_epi.arrays import Floats
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE, transformer

_LONGEST = 0.25  # degrees along an edge
_HALVINGS = 30  # an edge through a pole never becomes short


def in_degrees(outlines: list[Any], crs: str) -> list[Any]:
    """Returns Shapely polygons, given in the system `crs`, as multipolygons between 180° W and 180° E."""
    with transformer(crs, LONGITUDE_LATITUDE) as forward:
        return [
            shapely.MultiPolygon([p for part in shapely.get_parts(each) for p in _polygons(part, forward)])
            for each in outlines
        ]


def _polygons(polygon: Any, forward: Any) -> list[Any]:
    whole, *holes = (_enclosed(ring, forward) for ring in shapely.get_rings(polygon))
    parts = shapely.get_parts(whole.difference(shapely.union_all(holes)) if holes else whole)
    return [part for part in parts if part.area]


def _enclosed(ring: Any, forward: Any) -> Any:
    """Returns the part of the globe that a ring encloses."""
    path = _path(shapely.get_coordinates(ring.segmentize(ring.length / 8)), forward)
    if turns := round((path[-1, 0] - path[0, 0]) / 360):
        land = shapely.Polygon(ring)
        poles = {y: forward.transform(0, y, direction="INVERSE") for y in (-90, 90)}
        pole = min(poles, key=lambda y: land.distance(shapely.Point(np.nan_to_num(poles[y], posinf=1e30))))
        # From the corner nearest the pole, the way there crosses no other part of the ring.
        first = int(np.argmax(path[:-1, 1] * pole))
        path = np.vstack([path[first:-1], path[: first + 1] + np.array([360 * turns, 0])])
        path = np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole]])
    shape = shapely.make_valid(shapely.Polygon(path), method="structure", keep_collapsed=False)
    west, east = (math.floor((x + 180) / 360) for x in (path[:, 0].min(), path[:, 0].max()))
    if west == east == 0:
        return shape
    globe, grid = shapely.box(-180, -90, 180, 90), 1e-9  # on which the two ends of a cap meet exactly
    shifted = (shapely.affinity.translate(shape, -360 * turn) for turn in range(west, east + 1))
    parts = shapely.get_parts([shapely.intersection(each, globe, grid_size=grid) for each in shifted])
    return shapely.union_all(parts[shapely.area(parts) > 0], grid_size=grid)


def _path(corners: Floats, forward: Any) -> Floats:
    """Returns a line's longitudes and latitudes. The longitudes run on past 180° without a jump."""
    for _ in range(_HALVINGS):
        longitudes, latitudes = forward.transform(*corners.T)
        path = np.column_stack([np.unwrap(longitudes, period=360), latitudes])
        long = np.flatnonzero(np.abs(np.diff(path, axis=0)).max(axis=1) > _LONGEST)
        if not len(long):
            break
        corners = np.insert(corners, long + 1, (corners[long] + corners[long + 1]) / 2, axis=0)
    return path
