"""GeoJSON and TopoJSON. We parse them ourselves: GDAL would fetch a linked CRS, and rejects UTF-16."""

import json
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from fem_epi.arrays import Floats
from fem_epi.domain.regions.features import Features, choose_layer, columns, polygon, selected
from fem_epi.domain.regions.options import Options, option
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE
from fem_epi.errors import InputError

Json = dict[str, Any]
_MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    RecursionError,
    ShapelyError,
)


def parse_json_features(text: str, options: Options) -> Features:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "If the file was cut short, download or export it again."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError("holds JSON that no GIS program writes. Export it again.") from error
    try:
        return _topology(document, options) if document["type"] == "Topology" else _geojson(document, options)
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"is JSON, but not well-formed GeoJSON or TopoJSON ({type(error).__name__}: {error}). "
            "Export it as GeoJSON from a GIS program."
        ) from error


def _geojson(document: Json, options: Options) -> Features:
    if options.layer not in (None, document.get("name")):
        raise InputError(f"GeoJSON has no layers to choose from. Leave out {option('layer')}.")
    records = document["features"] if document["type"] == "FeatureCollection" else [document]
    geometries = [record.get("geometry") if record["type"] == "Feature" else record for record in records]
    return _features(document, options, records, geometries, _positions, lambda point: point)


def _topology(document: Json, options: Options) -> Features:
    chosen = document["objects"][choose_layer(list(document["objects"]), options.layer)]
    records = chosen["geometries"] if chosen["type"] == "GeometryCollection" else [chosen]
    packing = document.get("transform")

    def unpack(positions: Floats) -> Floats:
        return positions * packing["scale"][:2] + packing["translate"][:2] if packing else positions

    @cache
    def arc(number: int) -> Floats:
        positions = _positions(document["arcs"][number])
        return unpack(positions.cumsum(axis=0)) if packing else positions

    def ring(numbers: list[int]) -> Floats:
        return np.concatenate([arc(number) if number >= 0 else arc(~number)[::-1] for number in numbers])

    return _features(document, options, records, records, ring, unpack)


def _features(
    document: Json,
    options: Options,
    records: list[Json],
    geometries: list[Json | None],
    ring: Callable[[Any], Floats],
    point: Callable[[Floats], Floats],
) -> Features:
    def build(geometry: Json | None) -> shapely.Geometry | None:
        if not geometry or not geometry["type"]:
            return None
        kind, content = geometry["type"], geometry.get("arcs", geometry.get("coordinates"))
        if kind == "GeometryCollection":
            return shapely.geometrycollections([build(part) for part in geometry["geometries"]] or [None])
        if kind.removeprefix("Multi") not in ("Point", "LineString", "Polygon"):
            raise ValueError(f"unknown type {kind!r}")
        if not content:
            return None
        if kind in ("Point", "MultiPoint"):
            return shapely.multipoints(point(_positions([content] if kind == "Point" else content)))
        parts = content if kind.startswith("Multi") else [content]
        if kind in ("LineString", "MultiLineString"):
            return shapely.MultiLineString([ring(part) for part in parts])
        return shapely.MultiPolygon([polygon([ring(r) for r in part if r]) for part in parts])

    attributes, crs = columns([_attributes(record) for record in records]), _declared_crs(document)
    return selected(attributes, len(records), options, crs, lambda at: [build(geometries[n]) for n in at])


def _positions(positions: list[list[float]]) -> Floats:
    array = np.array([position[:2] for position in positions], float)
    if array.shape[1:] != (2,) or not np.isfinite(array).all():
        raise ValueError("a position is not a pair of finite numbers")
    return array


def _attributes(record: Json) -> Json:
    return ({"id": record["id"]} if "id" in record else {}) | (record.get("properties") or {})


def _declared_crs(document: Json) -> str | None:
    """Longitude and latitude, unless the file has the `crs` member of the 2008 specification."""
    declared = document.get("crs")
    if not declared:
        return LONGITUDE_LATITUDE
    if isinstance(declared, str):
        return declared
    details = declared.get("properties") or {}
    if "code" in details:
        return f"EPSG:{details['code']}"
    return str(details["name"]) if "name" in details else None
