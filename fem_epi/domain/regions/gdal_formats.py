"""Shapefiles and GeoPackages, through GDAL.

GDAL picks its driver from a file's content, and some drivers follow links to other files or hosts. So it
only ever sees a private copy, under a fixed name, of a file that we have recognised first.
"""

import sqlite3
import warnings
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import shapely
from shapely.errors import ShapelyError

from fem_epi.domain.regions.features import Features, choose_layer
from fem_epi.errors import InputError

SHAPEFILE_MARK = b"\x00\x00\x27\x0a"
GEOPACKAGE_MARK = b"SQLite format 3\x00"


def read_shapefile(copy: Path) -> Features:
    import pyogrio

    repairs = []
    restoring = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    if not copy.with_suffix(".shx").exists():
        repairs.append("The shapefile has no .shx file, so its index was rebuilt.")
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})
    try:
        _require_whole(copy)
        features = _read(copy, None)
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": restoring})
    attributes = features.attributes
    if not copy.with_suffix(".cpg").exists():
        attributes = {_as_utf8(key): [_as_utf8(v) for v in values] for key, values in attributes.items()}
    return Features(features.shapes, attributes, features.crs, repairs)


def read_geopackage(copy: Path, layer: str | None) -> Features:
    try:
        with closing(sqlite3.connect(copy)) as database:
            layers = database.execute("SELECT table_name FROM gpkg_geometry_columns").fetchall()
            schema = database.execute("SELECT lower(sql) FROM sqlite_master WHERE sql NOT NULL").fetchall()
    except sqlite3.Error as error:
        raise InputError(f"is not a whole GeoPackage of shapes ({error}). Export it again.") from error
    if any(
        word in sql
        for (sql,) in schema
        for word in ("virtualogr", "virtualshape", "virtualtext", "ogr_datasource")
    ):
        raise InputError("has tables that link to other files. Export the layer to a new GeoPackage.")
    return _read(copy, choose_layer([str(name) for (name,) in layers], layer))


def _require_whole(shapefile: Path) -> None:
    """GDAL reads the missing end of a shapefile as features that have no shape."""
    with shapefile.open("rb") as stream:
        declared = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if shapefile.stat().st_size < declared:
        raise InputError("the .shp file was cut short. Copy or download it again.")


def _read(copy: Path, layer: str | None) -> Features:
    from pyogrio import raw
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ring order and measures, which do not matter here
            about, _, binary, columns = raw.read(copy, layer=layer, force_2d=True, datetime_as_string=True)
        shapes = shapely.from_wkb(binary, on_invalid="fix")
    except (DataLayerError, DataSourceError, ShapelyError, NotImplementedError, ValueError) as error:
        cause = str(error).replace(str(copy.with_suffix("")), "")
        raise InputError(f"cannot be read ({cause}). Export it again from your GIS program.") from error
    crs = about["crs"]
    if crs and "undefined" in crs[:60].lower():  # a GeoPackage's way of saying that it has none
        crs = None
    attributes = {str(key): column.tolist() for key, column in zip(about["fields"], columns, strict=True)}
    return Features(shapes, attributes, crs)


def _as_utf8(value: Any) -> Any:
    """Without a .cpg file, GDAL takes text for Latin-1, although today it is mostly UTF-8."""
    if isinstance(value, str):
        for encoding in ("utf-8", "cp1252"):
            with suppress(UnicodeError):
                return value.encode("latin-1").decode(encoding)
    return value
