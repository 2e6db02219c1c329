"""A GeoTIFF's one band, with what the files beside it add: no-data, scale, unit, mask and place.

GDAL would read those files itself, but they can link to other files and hosts. So it sees only the TIFFs,
and we read the rest in its order of precedence: .aux.xml, the GeoTIFF's own tags, and last a world file.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.regions.projection import parse_crs
from fem_epi.domain.regions.sidecars import WORLD_FILES, sidecars
from fem_epi.errors import InputError, located
from fem_epi.files import read_text, require_file
from fem_epi.tables.sheets import TIFF_MARKS

_MOST_SIDECAR_BYTES = 50_000_000
Window = tuple[tuple[int, int], tuple[int, int]]  # the ranges of rows and of columns


@dataclass(frozen=True)
class Band:
    """The values of an open GeoTIFF.

    Attributes:
        source, mask: rasterio's data sets of the file, and of its .msk file if it has one.
        transform: (3, 3), from a column, a row and 1 to x, y and 1.
        no_data: the stored values that mean it.
        scale, offset: a value is the stored one times `scale`, plus `offset`.
    """

    source: Any
    crs: str
    transform: Floats
    no_data: tuple[float, ...]
    scale: float
    offset: float
    unit: str
    description: str
    mask: Any = None

    def stored(self, window: Window) -> Floats:
        """Reads the values as they are stored, with NaN where there is no data."""
        read = self.source.read(1, window=window, masked=True)
        with np.errstate(over="ignore"):  # a mark typed in decimals is meant at the file's precision
            marks = np.array(self.no_data, read.dtype if read.dtype.kind == "f" else float)
        blank = np.ma.getmaskarray(read) | np.isin(read.data, marks)
        if self.mask is not None:
            blank |= self.mask.read(1, window=window) == 0
        return np.where(blank, np.nan, read.data.astype(float))


@contextmanager
def opened_band(path: Path) -> Iterator[Band]:
    """Opens a GeoTIFF of one band that says where on the Earth it lies, or raises InputError."""
    import rasterio

    require_file(path)
    settings = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_CACHEMAX=256 * 2**20)
    with located(path), settings, warnings.catch_warnings(), ExitStack() as stack:
        with path.open("rb") as stream:
            if stream.read(4) not in TIFF_MARKS:
                raise InputError("is not a GeoTIFF. Unzip it, or convert it with gdal_translate or QGIS.")
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        beside = {other.suffix.lower(): other for other in sidecars(path)}
        try:
            band = _own_band(stack.enter_context(rasterio.open(path.resolve(), driver="GTiff")))
            if ".msk" in beside:
                mask = stack.enter_context(rasterio.open(beside[".msk"].resolve(), driver="GTiff"))
                if mask.shape != band.source.shape:
                    raise InputError(f"is not of the size of its mask {beside['.msk'].name}. Remove that.")
                band = replace(band, mask=mask)
            yield _placed(_with_auxiliary(band, beside[".xml"]) if ".xml" in beside else band, beside)
        except rasterio.errors.RasterioError as error:
            raise InputError(f"cannot be read ({error}). Download or export it again.") from error


def _own_band(source: Any) -> Band:
    if source.count != 1:
        raise InputError(f"has {source.count} bands. Save the one with the counts alone (gdal_translate -b).")
    return Band(
        source,
        source.crs.to_wkt() if source.crs else "",
        np.reshape(tuple(source.transform), (3, 3)),
        () if source.nodata is None else (source.nodata,),
        source.scales[0],
        source.offsets[0],
        source.units[0] or _tagged_unit(source.tags() | source.tags(1)),
        source.descriptions[0] or source.tags().get("TIFFTAG_IMAGEDESCRIPTION", ""),
    )


def _tagged_unit(tags: dict[str, str]) -> str:
    """Finds the unit among a file's metadata, where a conversion from NetCDF leaves it."""
    return next((text for key, text in tags.items() if key.lower() in ("unit", "units", "unittype")), "")


def _with_auxiliary(band: Band, path: Path) -> Band:
    """Applies an .aux.xml file, in which GDAL, QGIS and ArcGIS keep what was set after a file was written."""
    with _reading(path) as text:
        if "<!ENTITY" in text:
            raise ValueError("it declares XML entities")
        root = ElementTree.fromstring(text.lstrip())
        said = {part.tag: (part.text or "").strip() for part in (*root, *root.iterfind("PAMRasterBand/*"))}
        tags = {item.get("key", ""): item.text or "" for item in root.iter("MDI")}
        if said.get("GeoTransform"):
            x, a, b, y, d, e = map(float, said["GeoTransform"].split(","))
            band = replace(band, transform=np.array([[a, b, x], [d, e, y], [0, 0, 1]]))
        return replace(
            band,
            crs=parse_crs(said["SRS"]).to_wkt() if said.get("SRS") else band.crs,
            no_data=(*band.no_data, *map(float, said.get("NoDataValue", "").split())),
            scale=float(said.get("Scale", band.scale)),
            offset=float(said.get("Offset", band.offset)),
            unit=said.get("UnitType") or _tagged_unit(tags) or band.unit,
            description=said.get("Description") or band.description,
        )


def _placed(band: Band, beside: dict[str, Path]) -> Band:
    """Takes what a plain TIFF lacks from its world file and its .prj file."""
    worlds = [beside[suffix] for suffix in WORLD_FILES if suffix in beside]
    if worlds and np.array_equal(band.transform, np.eye(3)):
        with _reading(worlds[0]) as text:
            a, d, b, e, x, y = map(float, text.replace(",", ".").split())  # x and y are a pixel's centre
        rows = [[a, b, x - (a + b) / 2], [d, e, y - (d + e) / 2], [0, 0, 1]]
        band = replace(band, transform=np.array(rows))
    if not band.crs and ".prj" in beside:
        with _reading(beside[".prj"]) as text:
            band = replace(band, crs=parse_crs(text).to_wkt())
    if (
        not band.crs
        or np.array_equal(band.transform, np.eye(3))
        or not abs(np.linalg.det(band.transform)) > 0
    ):
        raise InputError("does not say where on the Earth it lies. Export it as a GeoTIFF with its CRS.")
    return band


@contextmanager
def _reading(path: Path) -> Iterator[str]:
    try:
        yield read_text(path, _MOST_SIDECAR_BYTES)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path.name} beside it cannot be read ({error}). Mend or remove that.") from error
