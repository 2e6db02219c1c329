"""Head counts at points, from a table of longitudes and latitudes or from a GIS file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from fem_epi.arrays import Floats
from fem_epi.domain.regions.attributes import has_attribute, head_counts
from fem_epi.domain.regions.flattening import checked_crs, parts_of_kind, to_longitude_latitude
from fem_epi.domain.regions.sources import is_gis_file, read_features
from fem_epi.errors import InputError, located
from fem_epi.tables.counts import Table, read_table
from fem_epi.tables.spelling import Names, parse_number

_LONGITUDES = ("longitude", "lon", "long", "lng", "x")
_LATITUDES = ("latitude", "lat", "y")


@dataclass(frozen=True)
class Cities:
    """(points, 2) longitudes and latitudes, and a count per point for each field that the file has."""

    places: Floats
    counts: dict[str, Floats]
    warnings: list[str]


def read_cities(path: Path, fields: Sequence[str], decimal: str | None, crs: str | None) -> Cities:
    """`crs` serves a GIS file that declares none."""
    if is_gis_file(path):
        return _from_features(path, fields, decimal, crs)
    table = read_table(path, [*fields, *_LONGITUDES[:-1]])
    with located(path):
        table = replace(table, rows=[row for row in table.rows if sum(map(bool, row[1])) > 1])
        places = np.column_stack([_degrees(table, _LONGITUDES, 360), _degrees(table, _LATITUDES, 90)])
        present = filter(Names(table.header).candidates, fields)
        found = {field: table.counts(table.position(field), decimal) for field in present}
    warnings = [f"{path}: {warning}" for _, doubts in found.values() for warning in doubts]
    return Cities(places, {field: np.array(counts) for field, (counts, _) in found.items()}, warnings)


def _degrees(table: Table, spellings: Sequence[str], most: float) -> list[float]:
    column = next((name for name in spellings if Names(table.header).candidates(name)), spellings[0])
    position, degrees = table.position(column), []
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


def _from_features(path: Path, fields: Sequence[str], decimal: str | None, crs: str | None) -> Cities:
    features = read_features(path)
    with located(path):
        points, owners = parts_of_kind(features.shapes, shapely.GeometryType.POINT)
        if not len(points):
            raise InputError("holds no points. Give cities as points, or as a table with their coordinates.")
        coordinates = shapely.get_coordinates(points)
        try:
            source = checked_crs(features.crs, coordinates)
        except InputError:
            source = checked_crs(crs or features.crs, coordinates)
        counts: dict[str, Floats] = {}
        warnings = []
        if placeless := len(features.shapes) - len(set(owners)):
            warnings.append(f"{placeless} feature(s) are not points, and were left out with their counts.")
        for field in filter(lambda name: has_attribute(features, name), fields):
            values, notes = head_counts(features, field, decimal)
            counts[field] = values[owners] / np.bincount(owners)[owners]
            warnings += notes
        return Cities(to_longitude_latitude(coordinates, source), counts, [f"{path}: {w}" for w in warnings])
