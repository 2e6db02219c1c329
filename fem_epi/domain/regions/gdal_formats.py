"""Shapefiles and GeoPackages, through GDAL.

GDAL picks its driver from a file's content, and some drivers follow links to other files or hosts. So it
only ever sees a private copy, under a fixed name, of a file that we have recognised first.
"""

import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import shapely
from shapely.errors import ShapelyError

from fem_epi.arrays import Indices
from fem_epi.domain.regions.attributes import Attributes
from fem_epi.domain.regions.code_pages import decoded
from fem_epi.domain.regions.features import Features, Shapes, choose_layer, selected
from fem_epi.domain.regions.options import Options
from fem_epi.errors import InputError

SHAPEFILE_MARK = b"\x00\x00\x27\x0a"
_LANGUAGE_BYTE = 29  # of a .dbf file
# None, or a mark for Windows-1252, which programs write whatever the text is.
_NO_LANGUAGE = (b"", b"\x00", b"\x03", b"\x57", b"\x58", b"\x59")
GEOPACKAGE_MARK = b"SQLite format 3\x00"


def read_shapefile(copy: Path, options: Options) -> Features:
    import pyogrio

    repairs = []
    restoring = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    if not copy.with_suffix(".shx").exists():
        repairs.append("The shapefile has no .shx file, so its index was rebuilt.")
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})
    try:
        _require_whole(copy)
        undeclared = options.encoding is not None or not _declares_code_page(copy)
        attributes, ids, crs = _read_attributes(copy, None, "ISO-8859-1" if undeclared else None)
        if undeclared:
            attributes, notes = decoded(attributes, options)
            repairs += notes
        features = selected(attributes, len(ids), options, crs, lambda at: _read_shapes(copy, None, ids[at]))
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": restoring})
    return replace(features, repairs=repairs)


def read_geopackage(copy: Path, options: Options) -> Features:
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
    layer = choose_layer([str(name) for (name,) in layers], options.layer)
    attributes, ids, crs = _read_attributes(copy, layer, None)
    return selected(attributes, len(ids), options, crs, lambda at: _read_shapes(copy, layer, ids[at]))


def _require_whole(shapefile: Path) -> None:
    """GDAL reads the missing end of a shapefile as features that have no shape."""
    with shapefile.open("rb") as stream:
        declared = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if shapefile.stat().st_size < declared:
        raise InputError("the .shp file was cut short. Copy or download it again.")


def _declares_code_page(shapefile: Path) -> bool:
    if shapefile.with_suffix(".cpg").exists() or not shapefile.with_suffix(".dbf").exists():
        return True
    with shapefile.with_suffix(".dbf").open("rb") as stream:
        return stream.read(_LANGUAGE_BYTE + 1)[_LANGUAGE_BYTE:] not in _NO_LANGUAGE


@contextmanager
def _gdal(copy: Path) -> Iterator[Any]:
    """Gives pyogrio's reader, and turns its errors into InputError."""
    from pyogrio import raw
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ring order and measures, which do not matter here
            yield raw.read
    except (DataLayerError, DataSourceError, ShapelyError, NotImplementedError, ValueError) as error:
        cause = str(error).replace(str(copy.with_suffix("")), "")
        raise InputError(f"cannot be read ({cause}). Export it again from your GIS program.") from error


def _read_attributes(
    copy: Path, layer: str | None, encoding: str | None
) -> tuple[Attributes, Indices, str | None]:
    """Returns the attributes, GDAL's number for each feature, and the coordinate system."""
    with _gdal(copy) as read:
        settings = {"read_geometry": False, "return_fids": True, "datetime_as_string": True}
        about, ids, _, columns = read(copy, layer=layer, encoding=encoding, **settings)
    crs = about["crs"]
    if crs and "undefined" in crs[:60].lower():  # a GeoPackage's way of saying that it has none
        crs = None
    attributes = {str(key): column.tolist() for key, column in zip(about["fields"], columns, strict=True)}
    if "id" not in map(str.lower, attributes):
        attributes["id"] = ids.tolist()
    return attributes, ids, crs


def _read_shapes(copy: Path, layer: str | None, ids: Indices) -> Shapes:
    with _gdal(copy) as read:
        binary = read(copy, layer=layer, columns=[], fids=ids, force_2d=True)[2]
        return shapely.from_wkb(binary, on_invalid="fix")
