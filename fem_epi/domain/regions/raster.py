"""Head counts in the pixels of a GeoTIFF, read a strip at a time so that any size fits in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.interpolate import RectBivariateSpline

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.borders import cross
from fem_epi.domain.regions.coast import SLIVER, ashore
from fem_epi.domain.regions.features import Shapes
from fem_epi.domain.regions.flattening import full_turn, parts_of_kind
from fem_epi.domain.regions.geotiff import Band, opened_band
from fem_epi.domain.regions.pixel_values import mark_notes, two_largest, unit_area, unit_notes
from fem_epi.domain.regions.pixels import Pieces, cut
from fem_epi.domain.regions.projection import transformer
from fem_epi.errors import InputError

_STRIP_PIXELS = 2_000_000
_COAST_KM = 2.0  # how far a generalised outline may lie from the true coast
_COAST_PIXELS = (2, 40)  # the least and the most for that distance
_AREA_SAMPLES = 65  # along each side of a strip; the area of a pixel changes slowly


@dataclass(frozen=True)
class _Strip:
    """Some rows of pixels, with a margin of further rows above and below where the raster has them."""

    pieces: Pieces  # of the edges that cross it
    values: Floats  # people, and 0 where there is no data
    blank: Mask
    rim: Mask  # at the edge of a raster that was cropped to the region
    own: Mask  # (rows, 1): not in the margin
    negative: bool
    largest: Floats  # the two largest stored values


@dataclass
class _Tally:
    """The people in each shape, and what the warnings need. Areas are in pixels."""

    counts: Floats
    area: float = 0.0
    covered: float = 0.0
    guessed: float = 0.0
    lost: float = 0.0
    negative: bool = False
    largest: Floats = field(default_factory=lambda: np.zeros(2))


@dataclass(frozen=True)
class Raster:
    """A GeoTIFF, as seen from the equal-area `plane` of a mesh, which is in km."""

    path: Path
    plane: str

    def counts(self, shapes: Shapes) -> tuple[Floats, list[str]]:
        """Returns the people in each of a region's shapes, which must not overlap, and warnings."""
        with opened_band(self.path) as band:
            tally = self._tally(band, shapes)
            if not tally.covered:
                raise InputError("does not reach the region. Is it the right country or tile?")
            pixel_area = shapely.area(shapes).sum() / tally.area
            notes = [
                *mark_notes(band, *tally.largest),
                *_notes(tally, _reach(pixel_area) * np.sqrt(pixel_area)),
                *unit_notes(band, self.path, tally.counts.sum(), pixel_area),
            ]
        return tally.counts, [f"{self.path}: {note}" for note in notes]

    def people_on(self, parts: Shapes) -> float:
        """Returns the people on some parts of a region that `counts` has already checked."""
        with opened_band(self.path) as band:
            return float(self._tally(band, parts).counts.sum())

    def on_cells(self, mesh: Mesh) -> tuple[Floats, Floats]:
        """Returns each cell's people, and the highest density of itself and the pixels on its sides."""
        count = len(mesh.cells)
        ends, owners = mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), np.arange(count).repeat(3)
        amounts, peaks = np.zeros(count), np.zeros(count)
        with opened_band(self.path) as band:
            for edges in self._in_pixels(band, mesh.points[:, :2], ends):
                sides = edges[:, 1] - edges[:, 0]
                pixels = np.abs(cross(sides[::3], sides[1::3])) / 2
                for strip in self._strips(band, edges, owners, 1):
                    amounts += strip.pieces.integrals(strip.values * strip.own, count)
                    peaks = np.maximum(peaks, pixels * strip.pieces.highest(strip.values, count))
        return np.abs(amounts), np.maximum(peaks, np.abs(amounts)) / mesh.cell_measures

    def _tally(self, band: Band, shapes: Shapes) -> _Tally:
        polygons, owners = parts_of_kind(shapely.orient_polygons(shapes), shapely.GeometryType.POLYGON)
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        starts = np.flatnonzero(np.diff(ring) == 0)
        ends, owners = np.column_stack([starts, starts + 1]), owners[polygon[ring[starts]]]
        tally = _Tally(np.zeros(len(shapes)))
        for edges in self._in_pixels(band, corners, ends):
            tally.area = abs(cross(edges[:, 0], edges[:, 1]).sum()) / 2
            reach = _reach(shapely.area(polygons).sum() / tally.area)
            for strip in self._strips(band, edges, owners, 2 * reach + 2):
                coverage = strip.pieces.coverage()
                shore = ashore(strip.values, strip.blank, strip.rim, coverage, reach)
                tally.counts += strip.pieces.integrals(shore.values * strip.own, len(shapes))
                tally.covered += float((coverage * strip.own).sum())
                tally.guessed += float((shore.guessed * strip.own).sum())
                tally.lost += float((shore.lost * strip.own).sum())
                tally.negative |= strip.negative
                tally.largest = two_largest(np.append(tally.largest, strip.largest))
        tally.counts = np.abs(tally.counts)
        return tally

    def _in_pixels(self, band: Band, points: Floats, ends: Indices) -> Iterator[Floats]:
        """Yields the edges in columns and rows: on a raster in degrees, also a whole turn east and west."""
        with transformer(self.plane, band.crs) as forward:
            x, y = forward.transform(*points.T)
        if turn := full_turn(band.crs):
            x = x - turn * np.round((x - x[0]) / turn)
        lengths = np.hypot(*(np.diff(axis[ends]).ravel() for axis in (x, y)))
        stretches = lengths / np.hypot(*np.diff(points[ends], axis=1)[:, 0].T).clip(1e-3)
        if not stretches.max() < 1000 * np.median(stretches):
            raise InputError(
                "the region crosses the rim of its map. Reproject it to one that is whole there, with a "
                "method that keeps sums (gdalwarp -r sum)."
            )
        to_pixels = np.linalg.inv(band.transform)[:2]
        for shift in {0, -turn, turn}:
            yield (np.column_stack([x + shift, y, np.ones(len(x))]) @ to_pixels.T)[ends]

    def _strips(self, band: Band, edges: Floats, owners: Indices, margin: int) -> Iterator[_Strip]:
        """Yields the pixels around some edges, with a `margin` of pixels on every side."""
        # Columns beyond a whole turn of the Earth repeat the first ones.
        turn = round(full_turn(band.crs) / np.hypot(*band.transform[:2, 0]), 6) or np.inf
        size = np.array([np.ceil(min(band.source.width, turn)), band.source.height], int)
        low = (np.floor(edges.min(axis=(0, 1))) - margin).clip(0, size).astype(int)
        high = (np.ceil(edges.max(axis=(0, 1))) + margin).clip(0, size).astype(int)
        if (high <= low).any():
            return
        columns, per_area = np.arange(low[0], high[0]), unit_area(band)
        cropped = (edges.min(axis=(0, 1)) < 1).all() and (edges.max(axis=(0, 1)) > size - 1).all()
        height = max(_STRIP_PIXELS // len(columns), margin)
        for top in range(low[1], high[1], height):
            rows = np.arange(max(top - margin, low[1]), min(top + height + margin, high[1]))
            stored = band.stored(((rows[0], rows[-1] + 1), (low[0], high[0])))
            values = np.minimum(stored, 1e100) * band.scale + band.offset  # `mark_notes` refuses the huge
            if per_area:
                values *= self._pixel_areas(band, rows, columns) / per_area
            blank = ~(values >= 0)
            yield _Strip(
                pieces=cut(edges - (low[0], rows[0]), owners, values.shape, turn - low[0]),
                values=np.where(blank, 0.0, values),
                blank=blank,
                rim=(np.isin(rows, (0, size[1] - 1))[:, None] | np.isin(columns, (0, size[0] - 1))) & cropped,
                own=((rows >= top) & (rows < top + height))[:, None],
                negative=bool((values < 0).any()),
                largest=two_largest(stored),
            )

    def _pixel_areas(self, band: Band, rows: Indices, columns: Indices) -> Any:
        """Returns the km² of each pixel, from the Jacobian of the map to the plane."""
        down, across = (
            np.linspace(each[0] + 0.49, each[-1] + 0.51, _AREA_SAMPLES) for each in (rows, columns)
        )
        samples = np.stack(np.broadcast_arrays(across, down[:, None], 1.0), axis=-1)
        steps = 0.01 * np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]])
        places = (samples + steps[:, None, None]) @ band.transform.T
        with transformer(band.crs, self.plane) as back, np.errstate(invalid="ignore"):
            x, y = back.transform(places[..., 0], places[..., 1])
            areas = np.abs((x[1] - x[0]) * (y[3] - y[2]) - (x[3] - x[2]) * (y[1] - y[0])) / 0.02**2
        areas[~np.isfinite(areas)] = 0  # off the Earth
        return RectBivariateSpline(down, across, areas, kx=1, ky=1)(rows + 0.5, columns + 0.5)


def _reach(pixel_area: float) -> int:
    return int(np.clip(np.round(_COAST_KM / np.sqrt(pixel_area)), *_COAST_PIXELS))


def _notes(tally: _Tally, reach: float) -> Iterator[str]:
    if tally.negative:
        yield "some pixels are negative, and were taken to have no data."
    if tally.covered < (1 - SLIVER) * tally.area:
        yield f"{1 - tally.covered / tally.area:.1%} of the region lies beyond its edge, and has nobody."
    if not tally.counts.any():
        yield "has nobody in the region."
    if tally.lost >= 0.5:
        yield (
            f"{tally.lost:,.0f} people were left out who live within {reach:.3g} km outside the outline, "
            "beside the sea, empty land or the raster's edge. If they belong in it, use a finer outline."
        )
    if tally.guessed >= 0.5:
        yield (
            "pixels that the outline cuts were counted whole where nobody lives beyond them, as at a coast. "
            f"Shared by area, they would give {tally.guessed:,.0f} people fewer."
        )
