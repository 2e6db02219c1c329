"""Recognises a GIS file by its content, unpacks it if it is zipped, and reads its features."""

import re
import shutil
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from fem_epi.domain.regions.code_pages import assumed, code_page
from fem_epi.domain.regions.features import MOST_BYTES, Features, choose_layer
from fem_epi.domain.regions.gdal_formats import (
    GEOPACKAGE_MARK,
    SHAPEFILE_MARK,
    read_geopackage,
    read_shapefile,
)
from fem_epi.domain.regions.json_formats import parse_json_features
from fem_epi.domain.regions.kml import parse_kml_features
from fem_epi.domain.regions.options import Options, option
from fem_epi.domain.regions.sidecars import SIDECARS, sidecars
from fem_epi.errors import InputError, located
from fem_epi.files import read_text, require_file
from fem_epi.limits import memory_bytes
from fem_epi.tables import encodings
from fem_epi.tables.sheets import TIFF_MARKS

_ZIPPED_KINDS = (".shp", ".gpkg", ".geojson", ".topojson", ".kml")
_ZIP_MARK = b"PK\x03\x04"
_MOST_COMPRESSION = 200  # outlines pack about tenfold, and a zip bomb a thousandfold
_JSON_SWELLING = 12  # bytes of Python objects per byte of JSON


def read_features(path: Path, options: Options) -> Features:
    """Reads the features of a GeoJSON, TopoJSON, KML, shapefile or GeoPackage file, zipped or not."""
    require_file(path)
    with located(path), TemporaryDirectory(prefix="fem-epi-") as scratch:
        if _head(path).startswith(_ZIP_MARK):
            path, layer = _unpack(path, options.layer, Path(scratch))
            options = replace(options, layer=layer)
        head = _head(path)
        if head.startswith(SHAPEFILE_MARK) and path.suffix.lower() == ".shp":
            choose_layer([path.stem], options.layer)
            return read_shapefile(_private_copy(path, Path(scratch) / "copy.shp"), options)
        if head.startswith(GEOPACKAGE_MARK):
            return read_geopackage(_private_copy(path, Path(scratch) / "copy.gpkg"), options)
        if _opens_an_object(head) or _opens_kml(head):
            return _read_text_format(path, options)
        if head.startswith(TIFF_MARKS):
            raise InputError(f"is a GeoTIFF. Give an outline here, and this file with {option('raster')}.")
        if path.suffix.lower() in SIDECARS[".shp"]:
            raise InputError("is only one part of a shapefile. Give the .shp file beside it.")
        raise InputError(
            "is not GeoJSON, TopoJSON, KML, a shapefile (.shp or .zip) or a GeoPackage. "
            "Export the region in one of these formats from a GIS program such as QGIS."
        )


def is_gis_file(path: Path) -> bool:
    require_file(path)
    head = _head(path)
    marked = head.startswith((SHAPEFILE_MARK, GEOPACKAGE_MARK)) or _opens_an_object(head)
    return marked or _opens_kml(head) or path.suffix.lower() in (".zip", ".kmz")


def _read_text_format(path: Path, options: Options) -> Features:
    parse = parse_kml_features if _opens_kml(_head(path)) else parse_json_features
    most = memory_bytes() // _JSON_SWELLING
    if path.stat().st_size > most or not encodings.is_legacy(data := path.read_bytes()):
        return parse(read_text(path, most), options)
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    if encoding := options.encoding or (declared and declared[1].decode()):
        return parse(encodings.decoded(data, encoding), options)
    words = [word for word in re.findall(rb'"([^"]*)"', data) if not word.isascii()]
    encoding = code_page(words, words, options)
    features = parse(data.decode(encoding, "replace"), options)
    return replace(features, repairs=[assumed(encoding), *features.repairs])


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(1024)


def _opens_an_object(head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf\xfe\xff\x00 \t\r\n").startswith(b"{")


def _opens_kml(head: bytes) -> bool:
    return bool(re.search(rb"<(\w+:)?kml[\s>]", head.replace(b"\x00", b"")))


def _private_copy(path: Path, copy: Path) -> Path:
    shutil.copyfile(path, copy)
    for sidecar in sidecars(path):
        shutil.copyfile(sidecar, copy.with_suffix(sidecar.suffix.lower()))
    return copy


def _unpack(path: Path, layer: str | None, folder: Path) -> tuple[Path, str | None]:
    """Unpacks one data set under names of our own. Gives its file, and the layer still to be chosen."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                PurePosixPath(member.filename.replace("\\", "/")): member for member in archive.infolist()
            }
            main, layer = _choose_member([name for name in members if not name.name.startswith(".")], layer)
            suffixes = (main.suffix.lower(), *SIDECARS.get(main.suffix.lower(), ()))
            wanted = {str(main.with_suffix(suffix)).lower() for suffix in suffixes}
            chosen = {name.suffix.lower(): members[name] for name in members if str(name).lower() in wanted}
            _require_modest(sum(member.file_size for member in chosen.values()), path.stat().st_size)
            for suffix, member in chosen.items():  # zipfile never reads past the declared size
                with archive.open(member) as source, (folder / f"unpacked{suffix}").open("wb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"cannot be unzipped ({error}). Download it again, or unzip it yourself.") from error
    return folder / f"unpacked{suffixes[0]}", layer


def _choose_member(names: list[PurePosixPath], layer: str | None) -> tuple[PurePosixPath, str | None]:
    found = [name for name in names if name.suffix.lower() in _ZIPPED_KINDS]
    found = found or [name for name in names if name.suffix.lower() == ".json"]
    if not found:
        raise InputError(
            "is a zip file with no shapefile, GeoPackage, GeoJSON or KML in it. Is it the right file?"
        )
    if len(found) == 1 and found[0].suffix.lower() != ".shp":
        return found[0], layer
    by_stem = {name.stem: name for name in found}
    layers = by_stem if len(by_stem) == len(found) else {str(name): name for name in found}
    return layers[choose_layer(list(layers), layer)], None


def _require_modest(unpacked: int, packed: int) -> None:
    if unpacked > min(MOST_BYTES, max(_MOST_COMPRESSION * packed, 20_000_000)):
        raise InputError(
            f"would unpack from {packed:,} to {unpacked:,} bytes, which is beyond our limit. "
            "If you trust it, unzip it yourself and give the file inside."
        )
