"""Head counts in the pixels of a GeoTIFF, read a strip at a time so that any size fits in memory."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.ndimage import binary_dilation

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.borders import cross
from fem_epi.domain.regions.features import Shapes
from fem_epi.domain.regions.flattening import full_turn, parts_of_kind
from fem_epi.domain.regions.pixels import cut
from fem_epi.domain.regions.projection import transformer
from fem_epi.errors import InputError, located
from fem_epi.files import require_file
from fem_epi.tables.sheets import TIFF_MARKS

_STRIP_PIXELS = 2_000_000
_MOST_PEOPLE = 1e10  # in a pixel; more is a mark for no data
_SLIVER = 1e-3  # of a pixel: with less inside the region, it is outside
_AROUND = np.ones((3, 3), bool)


@dataclass(frozen=True)
class _Strip:
    """Some rows of pixels, with one more above and below where the raster has them."""

    corner: Floats  # the column and row of its first pixel
    values: Floats  # 0 where there is no data
    blank: Mask
    own: Mask  # (rows, 1): not one of the two more
    negative: bool


@dataclass(frozen=True)
class Raster:
    """A file, as seen from the plane of a mesh."""

    path: Path
    plane: str

    def counts(self, shapes: Shapes) -> tuple[Floats, list[str]]:
        """The people in each of some shapes that do not overlap, and warnings."""
        polygons, owners = parts_of_kind(shapely.orient_polygons(shapes), shapely.GeometryType.POLYGON)
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        starts = np.flatnonzero(np.diff(ring) == 0)
        ends, owners = np.column_stack([starts, starts + 1]), owners[polygon[ring[starts]]]
        counts, negative, covered, area = np.zeros(len(shapes)), False, 0.0, 0.0
        with self._opened() as source:
            for edges in self._in_pixels(source, corners, ends):
                area = abs(cross(edges[:, 0], edges[:, 1]).sum()) / 2
                for strip in _strips(source, edges):
                    pieces = cut(edges - strip.corner, owners, strip.values.shape)
                    coverage = pieces.coverage()
                    counts += pieces.integrals(_ashore(strip, coverage) * strip.own, len(shapes))
                    covered += float((coverage * strip.own).sum())
                    negative |= strip.negative
            if not covered:
                raise InputError("does not reach the region. Is it the right country or tile?")
        notes = ["some pixels are negative, and were taken to have no data."] if negative else []
        if covered < (1 - _SLIVER) * area:
            notes.append(f"{1 - covered / area:.1%} of the region lies beyond its edge, and has nobody.")
        if not counts.any():
            notes.append("has nobody in the region.")
        return np.abs(counts), [f"{self.path}: {note}" for note in notes]

    def on_cells(self, mesh: Mesh) -> tuple[Floats, Floats]:
        """The people in each cell, and the density of the densest pixel on its sides, or its own if more."""
        count = len(mesh.cells)
        ends, owners = mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), np.arange(count).repeat(3)
        amounts, peaks = np.zeros(count), np.zeros(count)
        with self._opened() as source:
            for edges in self._in_pixels(source, mesh.points[:, :2], ends):
                sides = edges[:, 1] - edges[:, 0]
                pixels = np.abs(cross(sides[::3], sides[1::3])) / 2
                for strip in _strips(source, edges):
                    pieces = cut(edges - strip.corner, owners, strip.values.shape)
                    amounts += pieces.integrals(strip.values * strip.own, count)
                    peaks = np.maximum(peaks, pixels * pieces.highest(strip.values, count))
        return np.abs(amounts), np.maximum(peaks, np.abs(amounts)) / mesh.cell_measures

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """As a GeoTIFF only, and without the files beside it, which could link to others."""
        import rasterio

        require_file(self.path)
        with located(self.path), self.path.open("rb") as stream:
            if stream.read(4) not in TIFF_MARKS:
                raise InputError("is not a GeoTIFF. Unzip it, or convert it with gdal_translate or QGIS.")
        settings = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_CACHEMAX=256 * 2**20)
        with located(self.path), settings, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            try:
                with rasterio.open(self.path.resolve(), driver="GTiff") as source:
                    _require_counts(source)
                    yield source
            except rasterio.errors.RasterioError as error:
                raise InputError(f"cannot be read ({error}). Download or export it again.") from error

    def _in_pixels(self, source: Any, points: Floats, ends: Indices) -> Iterator[Floats]:
        """The edges in columns and rows: on a raster in degrees, also a whole turn east and west."""
        crs = source.crs.to_wkt()
        with transformer(self.plane, crs) as forward:
            x, y = forward.transform(*points.T)
        if turn := full_turn(crs):
            x = x - turn * np.round((x - x[0]) / turn)
        lengths = np.hypot(*(np.diff(axis[ends]).ravel() for axis in (x, y)))
        stretches = lengths / np.hypot(*np.diff(points[ends], axis=1)[:, 0].T).clip(1e-3)
        if not stretches.max() < 1000 * np.median(stretches):
            raise InputError(
                "the region crosses the rim of its map. Reproject it to one that is whole there, with a "
                "method that keeps sums (gdalwarp -r sum)."
            )
        to_pixels = np.reshape(tuple(~source.transform), (3, 3))[:2]
        for shift in {0, -turn, turn}:
            yield (np.column_stack([x + shift, y, np.ones(len(x))]) @ to_pixels.T)[ends]


def _require_counts(source: Any) -> None:
    if source.crs is None or source.transform.is_identity:
        raise InputError("does not say where on the Earth it lies. Export it as a GeoTIFF with its CRS.")
    if source.count != 1:
        raise InputError(f"has {source.count} bands. Save the one with the counts alone (gdal_translate -b).")


def _strips(source: Any, edges: Floats) -> Iterator[_Strip]:
    low = (np.floor(edges.min(axis=(0, 1))) - 1).clip(0).astype(int)
    high = np.minimum(np.ceil(edges.max(axis=(0, 1))) + 1, [source.width, source.height]).astype(int)
    if (high <= low).any():
        return
    height = max(_STRIP_PIXELS // (high[0] - low[0]), 1)
    for top in range(low[1], high[1], height):
        rows = np.arange(max(top - 1, low[1]), min(top + height + 1, high[1]))
        read = source.read(1, window=((rows[0], rows[-1] + 1), (low[0], high[0])), masked=True)
        values = read.astype(float).filled(np.nan) * source.scales[0] + source.offsets[0]
        if (values > _MOST_PEOPLE).any():
            raise InputError(
                f"has a pixel of {np.nanmax(values):g} people. If that means no data, declare it "
                "(gdal_translate -a_nodata)."
            )
        blank, own = ~(values >= 0), (rows >= top) & (rows < top + height)
        corner = np.array([low[0], rows[0]], float)
        yield _Strip(corner, np.where(blank, 0.0, values), blank, own[:, None], bool((values < 0).any()))


def _ashore(strip: _Strip, coverage: Floats) -> Floats:
    """A pixel that the outline cuts counts by area, but whole where there is no data beyond: at a coast."""
    outside = coverage < _SLIVER
    if not (outside & strip.blank).any():
        return strip.values
    coastal = binary_dilation(outside & strip.blank, _AROUND) & ~outside
    coastal &= ~binary_dilation(outside & ~strip.blank, _AROUND)
    return strip.values / np.where(coastal, coverage, 1)
