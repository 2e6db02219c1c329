"""From a GIS file to a mesh in km, with its districts as regions and its head counts as densities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from shapely.errors import GEOSException

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.domain.counts import misfit_warnings
from fem_epi.domain.densities import Zones, free_fit
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions import notes
from fem_epi.domain.regions.attributes import district_numbers
from fem_epi.domain.regions.borders import SEA, Borders
from fem_epi.domain.regions.census import Census, point_census, polygon_census, table_census
from fem_epi.domain.regions.coarsening import coarsen
from fem_epi.domain.regions.features import Shapes, option
from fem_epi.domain.regions.flattening import flatten
from fem_epi.domain.regions.partition import Partition, partition
from fem_epi.domain.regions.projection import parse_crs
from fem_epi.domain.regions.relaxing import relax
from fem_epi.domain.regions.sources import read_features
from fem_epi.domain.regions.spreading import Cells, polygon_shares, smoothed_points
from fem_epi.domain.regions.triangulation import triangulate
from fem_epi.errors import InputError, SolverError, located

_NODES_PER_SQUARE = 2 / math.sqrt(3)  # of side `size`, with equilateral triangles
_THINNEST = 1e-9  # area over perimeter squared: anything less is a line
_FEWEST_ACROSS = 3  # a size is cut down so that the region is about this many cells wide


def mesh_region(
    path: Path,
    size: float,
    *,
    name_field: str | None = None,
    fields: Sequence[str] = (),
    layer: str | None = None,
    crs: str | None = None,
    table: Path | None = None,
    name_column: str | None = None,
    points: Path | None = None,
    smoothing: float | None = None,
    decimal: str | None = None,
) -> Mesh:
    """Triangles with sides of about `size` km over the polygons in `path`.

    Features that share a value of `name_field` form one region. Each of `fields` is a head count, and
    becomes a density per km² with the same total. It is a column of `table` (counts by district), or else
    of `points` (cities, each a Gaussian of standard deviation `smoothing` km, by default `size`), or else
    an attribute of the polygons. `crs` replaces the coordinate system that the file declares.
    """
    fields = list(dict.fromkeys(fields))
    _check_options(size, name_field, fields, crs, table, points, smoothing)
    features = read_features(path, layer)
    with located(path):
        flat = flatten(features.shapes, crs or features.crs)
        names, districts = district_numbers(features, name_field)
        outlines = np.array([shapely.union_all(flat.shapes[districts == n]) for n in range(len(names))])
        asked, size = size, _affordable_size(size, outlines)

    censuses: list[Census] = []
    if table is not None:
        censuses.append(table_census(table, outlines, names, fields, name_column, decimal))
    if points is not None:
        censuses.append(
            point_census(points, outlines, flat.crs, size, _uncounted(fields, censuses), decimal, crs)
        )
    with located(path):
        censuses.append(polygon_census(features, flat, districts, _uncounted(fields, censuses), decimal))

    try:
        parted = partition(outlines, flat.shapes, size)
    except GEOSException as error:
        raise SolverError(
            f"the polygons could not be fitted together ({error}). Try another size."
        ) from error
    nodes, triangles, labels = triangulate(_simplified(parted, len(names)), size)
    regions: dict[str, Indices] = (
        {names[n]: np.flatnonzero(labels == n) for n in np.unique(labels)} if name_field else {}
    )
    mesh = Mesh(np.column_stack([nodes, np.zeros(len(nodes))]), triangles, regions, crs=flat.crs)

    warnings = [warning for census in censuses for warning in census.warnings]
    warnings += notes.cautions(mesh, flat, parted) + notes.dropped_islands(parted, censuses)
    warnings += notes.dropped_districts(mesh, names, outlines, censuses) if name_field else []
    if size < asked:
        warnings.append(
            f"{option('size')} is {asked:g} km, too coarse for this region, so {size:.3g} km was used."
        )
    densities = _densities(Cells(mesh, labels), censuses, size, smoothing or size, warnings)
    return replace(
        mesh,
        point_fields={name: densities[name] for name in fields},
        repairs=(*features.repairs, *notes.repairs(flat, parted)),
        warnings=tuple(warnings),
    )


def _check_options(
    size: float,
    name_field: str | None,
    fields: Sequence[str],
    crs: str | None,
    table: Path | None,
    points: Path | None,
    smoothing: float | None,
) -> None:
    for key, length in (("size", size), ("smoothing", smoothing)):
        if length is not None and not 1e-6 <= length <= 1e9:
            raise InputError(f"{option(key)} is {length:g}. Give a positive length in km, such as 5.")
    for key, given, needed, present in (
        ("table", table, "name_field", name_field),
        ("table", table, "fields", fields),
        ("points", points, "fields", fields),
        ("smoothing", smoothing, "points", points),
    ):
        if given is not None and not present:
            raise InputError(f"{option(key)} needs {option(needed)} too. Add it.")
    if crs is not None:
        with located(option("crs")):
            parse_crs(crs)


def _affordable_size(size: float, outlines: Shapes) -> float:
    area, length = float(shapely.area(outlines).sum()), float(shapely.length(outlines).sum())
    if not area > _THINNEST * length**2:
        raise InputError("its polygons enclose next to no area. Check their coordinates in a GIS program.")
    size = min(size, math.sqrt(area) / _FEWEST_ACROSS)
    with located(f"{option('size')} is {size:g} km, on {area:,.6g} km²"):
        limits.require_memory(_NODES_PER_SQUARE * area / size**2 + length / size, 2)
    return size


def _uncounted(fields: Sequence[str], censuses: Sequence[Census]) -> list[str]:
    return [name for name in fields if not any(name in census.counts for census in censuses)]


def _simplified(parted: Partition, districts: int) -> Borders:
    """The area of dropped islands and filled holes is made up evenly along all the coasts."""
    exact = parted.borders
    shores = exact.sides[exact.coastal]
    coasts = np.bincount(shores[shores != SEA], (exact.lengths * exact.sizes)[exact.coastal], districts)
    areas = exact.areas(districts)
    return relax(coarsen(exact), areas + (parted.area - areas.sum()) * coasts / coasts.sum())


def _densities(
    cells: Cells, censuses: Sequence[Census], size: float, smoothing: float, warnings: list[str]
) -> dict[str, Floats]:
    mesh, densities = cells.mesh, {}
    for census in censuses:
        for name, amounts in _amounts(cells, census, size, smoothing).items():
            zones = Zones(mesh, cells.districts)
            guess = zones.harmonic_mean(zones.shared(amounts).data / zones.areas.data)
            densities[name] = free_fit(zones, zones.sums(amounts), guess)
            counts = {region: float(amounts[own].sum()) for region, own in mesh.regions.items()}
            warnings += [f"'{name}': {misfit}" for misfit in misfit_warnings(mesh, densities[name], counts)]
    return densities


def _amounts(cells: Cells, census: Census, size: float, smoothing: float) -> dict[str, Floats]:
    """Each of the census's counts, by cell."""
    if not census.counts:
        return {}
    counts = np.column_stack(list(census.counts.values()))
    if census.of_points:
        places = shapely.get_coordinates(census.shapes)
        amounts = smoothed_points(cells, places, census.districts, counts, smoothing)
    else:
        amounts = polygon_shares(cells, census.shapes, census.districts, size) @ counts
    return dict(zip(census.counts, amounts.T, strict=True))
