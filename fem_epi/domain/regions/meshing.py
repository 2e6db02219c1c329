"""From a GIS file to a mesh in km, with its districts as regions and its head counts as densities."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import GEOSException

from fem_epi import limits
from fem_epi.domain.fields import BY_CELL
from fem_epi.domain.mesh import Mesh, cells_to_nodes
from fem_epi.domain.regions import notes
from fem_epi.domain.regions.borders import SEA
from fem_epi.domain.regions.census import read_censuses
from fem_epi.domain.regions.coarsening import coarsen
from fem_epi.domain.regions.districts import Districts, find_districts
from fem_epi.domain.regions.features import Features
from fem_epi.domain.regions.flattening import distortion, flatten, plane_about, to_longitude_latitude
from fem_epi.domain.regions.options import Options, option, read_options
from fem_epi.domain.regions.partition import Partition, partition
from fem_epi.domain.regions.projection import parse_crs
from fem_epi.domain.regions.relaxing import relax
from fem_epi.domain.regions.sources import read_features
from fem_epi.domain.regions.spreading import Cells
from fem_epi.domain.regions.triangulation import triangulate
from fem_epi.errors import InputError, SolverError, located

_NODES_PER_SQUARE = 2 / math.sqrt(3)  # of side `size`, with equilateral triangles
_THINNEST = 1e-9  # area over perimeter squared: anything less is a line
_FEWEST_ACROSS = 3  # a size is cut down so that the region is about this many cells wide
_WORTH_CENTRING = 1e-4  # of distortion saved

FilePath = str | os.PathLike[str]


def mesh_region(
    path: FilePath,
    size: float,
    *,
    name_field: str | None = None,
    id_field: str | None = None,
    where: Mapping[str, Any] | None = None,
    fields: str | Sequence[str] = (),
    layer: str | None = None,
    crs: str | None = None,
    table: FilePath | None = None,
    name_column: str | None = None,
    id_column: str | Sequence[str] = (),
    table_where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    points: FilePath | None = None,
    smoothing: float | None = None,
    raster: FilePath | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Mesh:
    """Meshes the polygons of a GIS file with triangles, as `fem-epi mesh` does.

    The keywords are the keys of [domain], which docs/reference/regions.md explains.

    Args:
        path: a file of boundaries, such as a shapefile, GeoJSON, GeoPackage or KML.
        size: the length of a triangle's side, in km.
        name_field: the attribute that names the districts. Features that share a name form one region.
        id_field: the attribute that holds the districts' codes.
        where: keeps only the features whose attributes have these values.
        fields: head counts, each of which becomes a density per km² with the same total. It is a column of
            `table`, or else of `points`, or else the pixels of `raster`, or else an attribute.
        layer: the layer to read, of a file that has several.
        crs: the coordinate system of a file that names none, such as "EPSG:32632".
        table: a spreadsheet of counts by district.
        name_column: the column of `table` that holds the districts' names.
        id_column: the column of `table` that holds their codes, or several columns that together do.
        table_where: keeps only the rows of `table` that have these values.
        sheet: the sheet to read, of a workbook.
        points: a file of cities, with their places and their people.
        smoothing: the distance in km over which each city's people are spread.
        raster: a GeoTIFF of the people in each pixel.
        decimal: the decimal mark of a table, where it cannot be told.
        encoding: the text encoding of the files, where it cannot be told.

    Returns:
        A flat mesh in km. Its `repairs` and `warnings` say how it differs from the files.

    Raises:
        InputError: if a file cannot be read, or the files do not fit each other.
    """
    settings = dict(locals())
    return build_mesh(Path(settings.pop("path")), read_options(settings))


@dataclass(frozen=True)
class _Layout:
    """The districts on their plane, the borders between them, and the size that they can be meshed at."""

    districts: Districts
    parted: Partition
    size: float


def build_mesh(path: Path, options: Options) -> Mesh:
    if options.crs is not None:
        with located(option("crs")):
            parse_crs(options.crs)
    features = read_features(path, options)
    with located(path):
        layout = _centred_layout(features, options)
    districts, parted = layout.districts, layout.parted
    censuses = read_censuses(path, features, districts, replace(options, size=layout.size))
    cells = _cells(layout)
    spreads = {field: spread for census in censuses for field, spread in census.spread(cells).items()}
    densities = {field: spreads[field][0] / cells.mesh.cell_measures for field in options.fields}

    mesh, dropped = cells.mesh, cells.hosts if options.name_field else {}
    names = districts.names
    if options.name_field:
        kept = np.unique(cells.districts)
        mesh = replace(mesh, regions={names[n]: np.flatnonzero(cells.districts == n) for n in kept})
    warnings = [*districts.warnings, *(warning for census in censuses for warning in census.warnings)]
    warnings += notes.cautions(mesh, parted) + notes.dropped_islands(parted, censuses)
    warnings += notes.dropped_districts(dropped, districts, censuses)
    warnings += [note for field in spreads for note in notes.crowding(field, cells, *spreads[field], names)]
    if layout.size < options.size:
        warnings.append(
            f"{option('size')} is {options.size:g} km, too coarse for this region, so "
            f"{layout.size:.3g} km was used."
        )
    # Tables that a case reads later may list what is not on the mesh.
    provenance = {
        "warnings": warnings,
        "codes": districts.names_by_code,
        "left_out": [*districts.left_out, *compress(names, shapely.is_empty(districts.footprints))],
        "dropped": {names[lost]: names[host] for lost, host in dropped.items()},
    }
    return replace(
        mesh,
        point_fields={field: cells_to_nodes(mesh, density) for field, density in densities.items()},
        cell_fields={field + BY_CELL: density for field, density in densities.items()},
        repairs=(*features.repairs, *notes.repairs(districts.flat, parted)),
        warnings=tuple(warnings),
        provenance={key: value for key, value in provenance.items() if value},
    )


def _centred_layout(features: Features, options: Options) -> _Layout:
    """The plane is centred on the land that is meshed, which a far islet that is dropped must not move."""
    layout = _layout(features, options, None)
    kept, first = layout.parted.borders.points, layout.districts.flat.crs
    plane, least = plane_about(to_longitude_latitude(kept, first))
    return _layout(features, options, plane) if distortion(kept) - least > _WORTH_CENTRING else layout


def _layout(features: Features, options: Options, plane: str | None) -> _Layout:
    flat = flatten(features, options.crs or features.crs, plane)
    districts = find_districts(features, flat, options)
    size = _affordable_size(options.size, districts)
    try:
        return _Layout(districts, partition(districts.outlines, flat.shapes, size), size)
    except GEOSException as error:
        raise SolverError(
            f"the polygons could not be fitted together ({error}). Try another size."
        ) from error


def _affordable_size(size: float, districts: Districts) -> float:
    area = float(shapely.area(districts.outlines).sum())
    length = float(shapely.length(districts.outlines).sum())
    if not area > _THINNEST * length**2:
        raise InputError("its polygons enclose next to no area. Check their coordinates in a GIS program.")
    size = min(size, math.sqrt(area) / _FEWEST_ACROSS)
    with located(f"{option('size')} is {size:g} km, on {area:,.6g} km²"):
        limits.require_memory(_NODES_PER_SQUARE * area / size**2 + length / size, 2)
    return size


def _cells(layout: _Layout) -> Cells:
    """The area of dropped islands and filled holes is made up evenly along all the coasts."""
    exact = layout.parted.borders
    count, shores = len(layout.districts.names), exact.sides[exact.coastal]
    coasts = np.bincount(shores[shores != SEA], (exact.lengths * exact.sizes)[exact.coastal], count)
    areas = exact.areas(count)
    simple = relax(coarsen(exact), areas + (layout.parted.area - areas.sum()) * coasts / coasts.sum())
    nodes, triangles, labels = triangulate(simple, layout.size)
    points = np.column_stack([nodes, np.zeros(len(nodes))])
    return Cells(Mesh(points, triangles, crs=layout.districts.flat.crs), labels, layout.districts.footprints)
