"""Lays features out on a local equal-area plane, in km, as valid polygons."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.features import Features, Shapes
from fem_epi.domain.regions.options import option
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE, equal_area_plane, parse_crs, transformer
from fem_epi.errors import InputError

_EARTH_RADIUS = 6371.0
_SPECK = 1e-3  # km
_WIDEST_REACH = math.radians(120)  # from the centre; distances are then out by a factor of two


@dataclass(frozen=True)
class Flat:
    """One valid shape per feature, empty where the feature has no area."""

    shapes: Shapes
    footprints: Shapes  # the same, with a speck for a feature that has a place but no area
    crs: str
    mended: Indices  # the numbers of the features that were not valid


def flatten(features: Features, crs: str | None, plane: str | None = None) -> Flat:
    """Edges are straight in the file's own coordinates, as a GIS program draws them."""
    shapes = features.shapes
    polygons, owners = parts_of_kind(shapes, shapely.GeometryType.POLYGON)
    solid = shapely.area(shapely.convex_hull(polygons)) != 0  # a line would gain some area by being bent
    polygons, owners = polygons[solid], owners[solid]
    if not len(polygons):
        raise InputError(
            "holds no polygons with an area. Give the outline of the region as polygons, not lines; "
            f"cities go in {option('points')}."
        )
    rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
    corners, ring_of_corner = shapely.get_coordinates(rings, return_index=True)
    source = checked_crs(crs, corners)
    corners, ring_of_corner = _densify(corners, ring_of_corner, full_turn(source))
    places = to_longitude_latitude(corners, source)
    plane = plane or plane_about(places)[0]
    rings = shapely.linearrings(to_plane(places, plane), indices=ring_of_corner)
    flat = np.full(len(shapes), shapely.MultiPolygon())
    shapely.multipolygons(shapely.polygons(rings, indices=polygon_of_ring), indices=owners, out=flat)
    invalid = np.flatnonzero(~shapely.is_valid(flat))
    # "structure" keeps both halves of a bow tie, and the land where two parts of one feature overlap.
    flat[invalid] = shapely.make_valid(flat[invalid], method="structure", keep_collapsed=False)
    return Flat(flat, _with_specks(flat, shapes, source, plane), plane, features.numbers[invalid])


def _with_specks(flat: Shapes, shapes: Shapes, crs: str, plane: str) -> Shapes:
    footprints = flat.copy()
    with transformer(crs, plane) as forward:
        for number in np.flatnonzero(shapely.area(flat) == 0):
            corners = shapely.get_coordinates(shapes[number])
            x, y = forward.transform(*corners[len(corners) // 2]) if len(corners) else (math.nan, math.nan)
            placed = math.isfinite(x + y)
            footprints[number] = shapely.box(x, y, x + _SPECK, y + _SPECK) if placed else shapely.Polygon()
    return footprints


def parts_of_kind(shapes: Shapes, kind: shapely.GeometryType) -> tuple[Shapes, Indices]:
    """The single polygons or points within any geometries, and the number of the geometry each is from."""
    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, within = shapely.get_parts(shapes, return_index=True)
        owners = owners[within]
    wanted = (shapely.get_type_id(shapes) == kind) & ~shapely.is_empty(shapes)
    return shapes[wanted], owners[wanted]


def joined(shapes: Shapes | shapely.Geometry) -> Shapes:
    """The separate polygons that some shapes cover."""
    return parts_of_kind(np.array([shapely.union_all(shapes)]), shapely.GeometryType.POLYGON)[0]


def checked_crs(crs: str | None, coordinates: Floats) -> str:
    """`crs`, once it is known and the coordinates could be in it."""
    if not np.isfinite(coordinates).all():
        raise InputError("some coordinates are not finite numbers. Export the file again.")
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    extent = f"x runs from {low[0]:.7g} to {high[0]:.7g} and y from {low[1]:.7g} to {high[1]:.7g}"
    if crs is None:
        raise InputError(
            f"does not say which coordinate system it is in (a shapefile needs its .prj file); {extent}. "
            f"Name it with {option('crs')}: EPSG:4326 if those are longitudes and latitudes."
        )
    turn = full_turn(crs)
    if turn and (np.abs(coordinates).max(axis=0) > [1.001 * turn, 0.25001 * turn]).any():
        raise InputError(
            f"should hold longitudes and latitudes, but {extent}. If those are metres, name their coordinate "
            f"system with {option('crs')}, such as EPSG:32632. Otherwise check that longitude comes first."
        )
    if not turn and not parse_crs(crs).is_projected:
        raise InputError(f"its coordinate system is not that of a map. Name one with {option('crs')}.")
    in_metres = not turn and parse_crs(crs).axis_info[0].unit_conversion_factor < 2
    if in_metres and (np.abs(coordinates) <= [180, 90]).all() and (high - low).max() < 50:
        raise InputError(
            f"should be in '{parse_crs(crs).name}', but {extent}, which look like degrees. "
            f"If they are, give EPSG:4326 for {option('crs')}."
        )
    return crs


def to_longitude_latitude(coordinates: Floats, crs: str) -> Floats:
    with transformer(crs, LONGITUDE_LATITUDE) as forward:
        places = np.column_stack(forward.transform(*coordinates.T))
    if not np.isfinite(places).all():
        raise InputError(
            f"some coordinates lie off the Earth in '{parse_crs(crs).name}'. "
            f"Name the right coordinate system with {option('crs')}."
        )
    return np.column_stack([(places[:, 0] + 180) % 360 - 180, places[:, 1].clip(-90, 90)])


def to_plane(places: Floats, plane: str) -> Floats:
    with transformer(LONGITUDE_LATITUDE, plane) as forward:
        return np.column_stack(forward.transform(*places.T))


def full_turn(crs: str) -> float:
    """360 for degrees and 400 for grads; 0 for a projected system."""
    system = parse_crs(crs)
    return round(math.tau / system.axis_info[0].unit_conversion_factor, 9) if system.is_geographic else 0


def _densify(corners: Floats, rings: Indices, turn: float) -> tuple[Floats, Indices]:
    """Adds points along long edges, which will curve. Edges cross the 180° meridian the short way."""
    steps = np.diff(corners, axis=0, append=corners[-1:])
    steps[np.diff(rings, append=-1) != 0] = 0
    if turn:
        short = steps[:, 0] - turn * np.round(steps[:, 0] / turn)
        # A box from -180 to 180 is a polar cap, unless it is only a speck that was rounded onto the meridian.
        tall = np.bincount(rings, np.abs(steps[:, 1])) > 2
        all_round = tall & (np.bincount(rings, np.abs(short)) < 1e-9)
        steps[:, 0] = np.where(all_round[rings], steps[:, 0], short)
    longest = min(np.ptp(corners, axis=0).max() / 200, turn / 3600 or np.inf) or 1
    pieces = np.ceil(np.hypot(*steps.T) / longest).clip(1).astype(int)
    edge = np.repeat(np.arange(len(corners)), pieces)
    along = (np.arange(len(edge)) - (pieces.cumsum() - pieces)[edge]) / pieces[edge]
    return corners[edge] + along[:, None] * steps[edge], rings[edge]


def plane_about(places: Floats) -> tuple[str, float]:
    """The plane centred on the smallest circle that holds the places, and how much it distorts."""
    longitude, latitude = np.radians(places.T)
    across = np.cos(latitude)
    x, y, z = np.mean([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], axis=1)
    plane = equal_area_plane(math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y))))
    for _ in range(2):
        flat = to_plane(places, plane)
        if np.isfinite(flat).all():
            circle = shapely.minimum_bounding_circle(shapely.linestrings(flat).convex_hull)
            centre = shapely.get_coordinates(circle.centroid if circle.area else shapely.points(flat[0]))
            plane = equal_area_plane(*to_longitude_latitude(centre, plane)[0])
    flat = to_plane(places, plane)
    if not np.hypot(*flat.T).max() < 2 * _EARTH_RADIUS * math.sin(_WIDEST_REACH / 2):
        raise InputError(
            "covers too much of the Earth to lie flat. Keep only the part you need with "
            f"{option('where')}, check {option('crs')}, or use a mesh of a sphere."
        )
    return plane, distortion(flat)


def distortion(points: Floats) -> float:
    """The largest relative error of a short distance, at some points of an equal-area plane."""
    half_sine = np.hypot(*points[:, :2].T).max() / (2 * _EARTH_RADIUS)
    return 1 / math.sqrt(1 - half_sine**2) - 1
