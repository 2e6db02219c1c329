"""GeoTIFF: the people in each pixel, integrated exactly, so that a band sums to its compartment's total."""

import math
from collections.abc import Iterator

import numpy as np
import rasterio
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError
from fem_epi.output.apart import apart
from fem_epi.output.gis.plan import Plan

_MOST_ACROSS = 1500  # pixels, by default
_BATCH = 2**14  # pairs of a cell and a pixel
_ROUNDING = 1e-13  # of a pixel's area


def default_pixel(plan: Plan) -> float:
    """Returns a pixel's side in the mesh's unit: a power of ten."""
    return 10.0 ** math.ceil(math.log10(np.ptp(plan.mesh.points, axis=0).max() / _MOST_ACROSS))


def raster_file(plan: Plan, densities: dict[str, Floats], pixel: float, tags: dict[str, object]) -> bytes:
    """Returns a GeoTIFF with a band for each of the `densities` by site. Pixels off the mesh are NaN."""
    cut = apart(plan.mesh)
    grid = cut.points[:, :2] / pixel * (1, -1)  # rows run from north to south
    origin = np.floor(grid.min(axis=0))
    width, height = np.ceil(grid.max(axis=0)) - origin
    if not 8 * width * height * (len(densities) + 1) < limits.memory_bytes() / 4:
        raise InputError(
            f"--pixel: gives {width:.3g} by {height:.3g} pixels, too many here. Use larger ones."
        )
    width, height = int(width), int(height)
    values = np.column_stack([np.ones(len(grid)), *(density[cut.sites] for density in densities.values())])
    covered, *bands = pixel_integrals(grid - origin, cut.cells, values, (height, width))
    side = pixel * plan.scale
    layout = {"width": width, "height": height, "count": len(bands), "dtype": "float64", "nodata": np.nan}
    place = {"crs": plan.crs, "transform": Affine(side, 0, origin[0] * side, 0, -side, -origin[1] * side)}
    place["geotiff_keys_flavor"] = _keys_for(plan.crs)
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", compress="deflate", bigtiff="if_safer", **layout, **place) as file:
            for number, band in enumerate(bands, 1):
                file.write(np.where(covered > _ROUNDING, band * pixel**2, np.nan), number)
            file.descriptions, file.units = tuple(densities), ("people per pixel",) * len(bands)
            file.update_tags(**tags)
        return bytes(memory.read())


def _keys_for(crs: str) -> str:
    """Returns the kind of GeoTIFF keys that can hold a system. The standard's lack Equal Earth."""
    one_pixel = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": Affine.scale(2, -2)}
    for flavour in ("STANDARD", "ESRI_PE"):
        # Or GDAL would keep the system in a second file, which is never written to disk.
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), MemoryFile() as memory:
            memory.open(driver="GTiff", crs=crs, geotiff_keys_flavor=flavour, **one_pixel).close()
            with memory.open() as file:
                if file.crs and (file.crs.is_projected or file.crs.is_geographic):
                    return flavour
    raise InputError("a GeoTIFF cannot hold this coordinate system. Export the districts to a .gpkg.")


def pixel_integrals(points: Floats, cells: Indices, values: Floats, shape: tuple[int, int]) -> Floats:
    """Integrates piecewise-linear fields over a grid's unit squares, as (fields, rows, columns)."""
    integrals = np.zeros((shape[0] * shape[1], values.shape[1]))
    for cell, pixel in _pairs(points[cells]):
        corners = points[cells[cell]] - pixel[:, None]
        # A barycentric coordinate is linear, so its integral follows from those of 1, x and y.
        homogeneous = np.concatenate([np.ones((len(cell), 1, 3)), corners.transpose(0, 2, 1)], axis=1)
        shares = np.linalg.solve(homogeneous, _moments(corners)[..., None])[..., 0]
        shares = np.maximum(shares * np.sign(np.linalg.det(homogeneous))[:, None], 0)
        amounts = np.einsum("pc,pcf->pf", shares, values[cells[cell]])
        np.add.at(integrals, pixel[:, 1] * shape[1] + pixel[:, 0], amounts)
    return integrals.T.reshape(-1, *shape)


def _pairs(corners: Floats) -> Iterator[tuple[Indices, Indices]]:
    """Yields each triangle with the column and row of every pixel that its bounding box meets."""
    first = np.floor(corners.min(axis=1)).astype(np.int64)
    sizes = np.ceil(corners.max(axis=1)).astype(np.int64) - first
    counts = sizes.prod(axis=1)
    ends = np.cumsum(counts)
    for start in range(0, ends[-1], _BATCH):
        numbers = np.arange(start, min(start + _BATCH, ends[-1]))
        cell = np.searchsorted(ends, numbers, side="right")
        row, column = np.divmod(numbers - (ends - counts)[cell], sizes[cell, 0])
        yield cell, first[cell] + np.column_stack([column, row])


def _moments(corners: Floats) -> Floats:
    """Returns the signed integrals of 1, x and y over the part of each triangle that lies in the unit square.

    Clamping the outline to the square gives that part's outline, plus stretches that enclose nothing.
    The shoelace formula then applies.
    """
    steps = np.roll(corners, -1, axis=1) - corners
    with np.errstate(all="ignore"):
        crossings = np.concatenate([-corners / steps, (1 - corners) / steps], axis=2)
    along = np.sort(np.pad(np.clip(np.nan_to_num(crossings), 0, 1), ((0, 0), (0, 0), (1, 0))))
    outline = np.clip(corners[:, :, None] + along[..., None] * steps[:, :, None], 0, 1).reshape(
        len(corners), -1, 2
    )
    following = np.roll(outline, -1, axis=1)
    twice_areas = outline[..., 0] * following[..., 1] - outline[..., 1] * following[..., 0]
    first_moments = np.einsum("pk,pka->pa", twice_areas, outline + following) / 6
    return np.column_stack([twice_areas.sum(axis=1) / 2, first_moments])
