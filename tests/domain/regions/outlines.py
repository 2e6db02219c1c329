"""Small GIS files, and independent measures of the meshes made from them."""

import json

import numpy as np
import pyogrio.raw
import pyproj
import shapely

EARTH = pyproj.Geod(ellps="WGS84")
WEST, EAST = shapely.box(9, 45, 9.5, 45.5), shapely.box(9.5, 45, 10, 45.5)
PEOPLE = {"Forlì": 550_000, "Est": 450_500}


def write_geojson(path, shapes, crs=None, **columns):
    features = [
        {
            "type": "Feature",
            "properties": {key: list(values)[number] for key, values in columns.items()},
            "geometry": None if shape is None else shapely.geometry.mapping(shape),
        }
        for number, shape in enumerate(shapes)
    ]
    document = {"type": "FeatureCollection", "features": features} | ({"crs": crs} if crs else {})
    path.write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")
    return path


def write_pair(path, shapes=(WEST, EAST), **options):
    return write_geojson(path, shapes, name=PEOPLE, population=PEOPLE.values(), **options)


def reprojected(shapes, crs, source=4326):
    forward = pyproj.Transformer.from_crs(source, crs, always_xy=True).transform
    return shapely.transform(
        shapely.segmentize(shapes, 0.02) if source == 4326 else shapes, forward, interleaved=False
    )


def write_with_gdal(path, crs="EPSG:32632", **options):
    columns = [np.array(list(PEOPLE), object), np.array(list(PEOPLE.values()))]
    shapes = shapely.to_wkb(reprojected([WEST, EAST], crs))
    pyogrio.raw.write(
        path, shapes, columns, ["name", "population"], crs=crs, geometry_type="Polygon", **options
    )
    return path


def geodesic_area(*shapes):
    dense = shapely.orient_polygons(shapely.segmentize(shapes, 0.01))
    return sum(EARTH.geometry_area_perimeter(shape)[0] for shape in dense) / 1e6


def counts(mesh, field="population"):
    amounts = mesh.cell_measures * mesh.cell_fields[f"{field} by cell"]
    return {name: amounts[cells].sum() for name, cells in mesh.regions.items()}


def total(mesh, field="population"):
    return mesh.node_measures @ mesh.point_fields[field]


def holes(mesh):
    """By Euler's formula."""
    edges = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    return mesh.components - (len(mesh.points) - len(edges) + len(mesh.cells))


def least_angles(mesh):
    """By the law of cosines."""
    corners = mesh.points[mesh.cells]
    a, b, c = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def covers(mesh, x, y):
    return shapely.intersects_xy(shapely.polygons(mesh.points[mesh.cells, :2]), x, y).any()
