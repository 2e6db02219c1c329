"""The files that belong with a GIS file."""

import re
from pathlib import Path

from fem_epi.tables.sheets import TIFF_MARKS

SIDECARS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld")
# QGIS leaves an .aux.xml of mere statistics beside any raster that it shows, which changes no count.
_BEARS_ON_COUNTS = re.compile(
    rb'<(NoDataValue|Scale|Offset|UnitType|Description|SRS|GeoTransform)|"(?i:unit)'
)


def sidecars(path: Path) -> list[Path]:
    """Lists the other files that are read with this one, in whatever case their names are."""
    suffixes = _suffixes(path)
    wanted = {f"{path.stem}{suffix}".lower() for suffix in suffixes}
    found = [other for other in path.parent.iterdir() if other.name.lower() in wanted] if wanted else []
    exact = [other for other in found if other.name.startswith(path.stem)]
    return sorted(other for other in exact or found if other.is_file() and not _is_idle(other))


def _suffixes(path: Path) -> tuple[str, ...]:
    if path.suffix.lower() in SIDECARS or not path.is_file():
        return SIDECARS.get(path.suffix.lower(), ())
    with path.open("rb") as stream:
        is_raster = stream.read(4) in TIFF_MARKS
    return (f"{path.suffix}.aux.xml", f"{path.suffix}.msk", ".prj", *WORLD_FILES) if is_raster else ()


def _is_idle(path: Path) -> bool:
    return path.suffix.lower() == ".xml" and not _BEARS_ON_COUNTS.search(path.read_bytes())
