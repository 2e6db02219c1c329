"""Longitude and latitude to the plane of a geographic mesh, without ever using the network."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyproj
from pyproj.exceptions import ProjError

from fem_epi.errors import InputError

LONGITUDE_LATITUDE = "EPSG:4326"
# Web Mercator says +nadgrids=@null, which is no file.
_NAMES_A_FILE = re.compile(
    r"(grids|file|model)\s*=(?!@null[\s\"]|@null$)|init\s*=(?!epsg:\d)|PARAMETERFILE", re.IGNORECASE
)


def project(crs: str, longitude: float, latitude: float) -> tuple[float, float]:
    """The x and y, in km, of a place on a mesh whose plane is `crs`."""
    if not (-180 <= longitude <= 360 and -90 <= latitude <= 90):
        raise InputError(
            f"[{longitude:g}, {latitude:g}] is not a place on Earth. On a geographic mesh, give the "
            "longitude and then the latitude, in degrees."
        )
    with transformer(LONGITUDE_LATITUDE, crs) as forward:
        x, y = forward.transform(longitude, latitude)
    if not (math.isfinite(x) and math.isfinite(y)):
        raise InputError(f"[{longitude:g}, {latitude:g}] is on the far side of the Earth from this mesh.")
    return float(x), float(y)


def equal_area_plane(longitude: float, latitude: float) -> str:
    """Lambert's azimuthal equal-area projection about a place, in km."""
    return f"+proj=laea +lat_0={latitude:.4f} +lon_0={longitude:.4f} +datum=WGS84 +units=km +no_defs"


def parse_crs(text: str) -> pyproj.CRS:
    """A coordinate system from a code, WKT or a PROJ string that names no file."""
    mend = "Give a code such as EPSG:4326 (longitude and latitude) or EPSG:32632 (a UTM zone)."
    if _NAMES_A_FILE.search(text):
        raise InputError(f"the coordinate system '{text[:80]}' refers to another file. {mend}")
    try:
        return pyproj.CRS.from_user_input(text)
    except (ProjError, ValueError) as error:
        raise InputError(f"'{text[:80]}' is not a known coordinate system. {mend}") from error


@contextmanager
def transformer(source: str, target: str) -> Iterator[pyproj.Transformer]:
    """Takes and gives x before y. PROJ may not fetch datum grids meanwhile, whatever its settings."""
    allowed = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        yield pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except ProjError as error:
        raise InputError(
            f"the coordinate system '{parse_crs(source).name}' cannot be placed on the Earth. "
            "Name the right one with --crs (`crs` in [domain]), such as EPSG:32632."
        ) from error
    finally:
        pyproj.network.set_network_enabled(allowed)
