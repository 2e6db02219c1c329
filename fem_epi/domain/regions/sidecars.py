"""The files that belong with a GIS file."""

from pathlib import Path

SIDECARS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}


def sidecars(path: Path) -> list[Path]:
    """The other files that are read with this one, in whatever case their names are."""
    wanted = {f"{path.stem}{suffix}".lower() for suffix in SIDECARS.get(path.suffix.lower(), ())}
    found = [other for other in path.parent.iterdir() if other.name.lower() in wanted] if wanted else []
    exact = [other for other in found if other.stem == path.stem]
    return sorted(other for other in exact or found if other.is_file())
