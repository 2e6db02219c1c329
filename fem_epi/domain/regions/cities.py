"""Head counts at points, from a table of longitudes and latitudes or from a GIS file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from fem_epi.arrays import Floats
from fem_epi.domain.regions.attributes import has_attribute, head_counts
from fem_epi.domain.regions.flattening import checked_crs, parts_of_kind, to_longitude_latitude
from fem_epi.domain.regions.options import Options
from fem_epi.domain.regions.sources import is_gis_file, read_features
from fem_epi.errors import InputError, located
from fem_epi.tables.counts import total_rows
from fem_epi.tables.spelling import Names, is_total, parse_number
from fem_epi.tables.table import Table, read_table

_LONGITUDES = ("longitude", "lon", "long", "lng", "x")
_LATITUDES = ("latitude", "lat", "y")


@dataclass(frozen=True)
class Cities:
    """(points, 2) longitudes and latitudes, and a count per point for each field that the file has."""

    places: Floats
    counts: dict[str, Floats]
    warnings: list[str]


def read_cities(path: Path, fields: Sequence[str], options: Options) -> Cities:
    """The option `crs` serves a GIS file that declares none."""
    if is_gis_file(path):
        return _from_features(path, fields, options)
    table = read_table(path, [*fields, *_LONGITUDES[:-1]], **options.for_tables)
    present = list(filter(Names(table.header).candidates, fields))
    with located(path):
        table = _without_totals(table, present)
        places = np.column_stack([_degrees(table, _LONGITUDES, 360), _degrees(table, _LATITUDES, 90)])
    return Cities(places, {field: table.counts(field) for field in present}, table.warnings)


def _without_totals(table: Table, fields: Sequence[str]) -> Table:
    coordinates = zip(*(table.texts(_position(table, way)) for way in (_LONGITUDES, _LATITUDES)), strict=True)
    placeless = [not any(pair) for pair in coordinates]
    labelled = [
        blank and any(map(is_total, cells)) for blank, (_, cells) in zip(placeless, table.rows, strict=True)
    ]
    totals = [labelled, *(total_rows(table, field, placeless, labelled) for field in fields)]
    return table.keep(~np.any(totals, axis=0))


def _position(table: Table, spellings: Sequence[str]) -> int:
    return table.position(next(filter(Names(table.header).candidates, spellings), spellings[0]))


def _degrees(table: Table, spellings: Sequence[str], most: float) -> list[float]:
    position, degrees = _position(table, spellings), []
    for line, cells in table.rows:
        # Degrees never reach a thousand, so either mark is the decimal one.
        number = parse_number(cells[position].replace(",", "."), ".")
        if number is None or abs(number) > most:
            raise InputError(
                f"line {line}: '{cells[position][:50]}' is not a {spellings[0]}. Give decimal degrees, such "
                "as -3.25, or save the points in a GIS file that says which coordinates they are in."
            )
        degrees.append(number)
    return degrees


def _from_features(path: Path, fields: Sequence[str], options: Options) -> Cities:
    features = read_features(path, Options(options.size, encoding=options.encoding))
    with located(path):
        points, owners = parts_of_kind(features.shapes, shapely.GeometryType.POINT)
        if not len(points):
            raise InputError("holds no points. Give cities as points, or as a table with their coordinates.")
        coordinates = shapely.get_coordinates(points)
        try:
            source = checked_crs(features.crs, coordinates)
        except InputError:
            source = checked_crs(options.crs or features.crs, coordinates)
        counts: dict[str, Floats] = {}
        warnings = []
        if placeless := len(features.shapes) - len(set(owners)):
            warnings.append(f"{placeless} feature(s) are not points, and were left out with their counts.")
        for field in filter(lambda name: has_attribute(features.attributes, name), fields):
            values, notes = head_counts(features.attributes, features.numbers, field, options.decimal)
            counts[field] = values[owners] / np.bincount(owners)[owners]
            warnings += notes
        return Cities(to_longitude_latitude(coordinates, source), counts, [f"{path}: {w}" for w in warnings])
