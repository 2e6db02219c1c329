"""Finds each requested head count: in the table, else among the points, else on the polygons."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.attributes import head_counts
from fem_epi.domain.regions.cities import read_cities
from fem_epi.domain.regions.features import Features, Shapes, option
from fem_epi.domain.regions.flattening import Flat, to_plane
from fem_epi.errors import InputError, located
from fem_epi.tables.counts import district_counts
from fem_epi.tables.places import Places, join
from fem_epi.tables.spelling import Names
from fem_epi.tables.table import read_table


@dataclass(frozen=True)
class Census:
    """Counts on shapes that are all polygons or all points, with the district that each shape is in."""

    shapes: Shapes
    districts: Indices
    counts: dict[str, Floats]
    warnings: list[str] = field(default_factory=list)

    @property
    def of_points(self) -> bool:
        return bool((shapely.get_dimensions(self.shapes) == 0).all())

    def within(self, parts: Shapes) -> dict[str, float]:
        """The people on some separate polygons, taking each of our own to be evenly settled."""
        part, shape = shapely.STRtree(self.shapes).query(parts, "intersects")
        shares = np.ones(len(shape))
        if not self.of_points:
            boxes = shapely.bounds(parts[part])
            near = [shapely.clip_by_rect(s, *box) for s, box in zip(self.shapes[shape], boxes, strict=True)]
            near = shapely.make_valid(np.array(near, object))
            shares = shapely.area(shapely.intersection(near, parts[part])) / shapely.area(self.shapes[shape])
        return {name: float(counts[shape] @ shares) for name, counts in self.counts.items()}


def describe(counts: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {count:,.0f}" if count >= 100 else f"{name} {count:.3g}" for name, count in counts.items()
    )


def polygon_census(
    features: Features, flat: Flat, districts: Indices, fields: Sequence[str], decimal: str | None
) -> Census:
    placed = shapely.area(flat.shapes) > 0
    found = {name: head_counts(features, name, decimal) for name in fields}
    warnings = [warning for _, notes in found.values() for warning in notes]
    if not placed.all():
        lost = describe({name: counts[~placed].sum() for name, (counts, _) in found.items()})
        warnings.append(
            f"{(~placed).sum()} feature(s) have no area (points, lines or no shape) and were left out"
            f"{f', with {lost}' if lost else ''}; the first is number {placed.argmin() + 1}."
        )
    counts = {name: values[placed] for name, (values, _) in found.items()}
    return Census(flat.shapes[placed], districts[placed], counts, warnings)


def table_census(
    path: Path,
    outlines: Shapes,
    names: list[str],
    fields: Sequence[str],
    name_column: str | None,
    decimal: str | None,
) -> Census:
    table = read_table(path, fields, decimal=decimal, names=names)
    columns = list(filter(Names(table.header).candidates, fields))
    placed = np.flatnonzero(shapely.area(outlines) > 0)
    regions = [names[number] for number in placed]
    joined = join(table, Places(regions), name_column=name_column, besides=list(map(table.position, columns)))
    found = {column: district_counts(joined, column) for column in columns}
    counts = {column: np.array([found[column].get(name, 0.0) for name in regions]) for column in columns}
    return Census(outlines[placed], placed, counts, table.warnings)


def point_census(
    path: Path,
    outlines: Shapes,
    plane: str,
    size: float,
    fields: Sequence[str],
    decimal: str | None,
    crs: str | None,
) -> Census:
    """A point just off the coast counts as ashore, since outlines are rarely as exact as coordinates."""
    if not fields:
        raise InputError(
            f"every count is in {option('table')}, so {option('points')} would not be used. Leave one out."
        )
    cities = read_cities(path, fields, decimal, crs)
    points = shapely.points(np.nan_to_num(to_plane(cities.places, plane), posinf=1e6, neginf=1e6))
    districts, tree = np.full(len(points), -1), shapely.STRtree(points)
    for number in np.argsort(-shapely.area(outlines), kind="stable"):
        districts[tree.query(outlines[number], "intersects")] = number
    offshore = np.flatnonzero(districts < 0)
    reach = max(size, np.sqrt(shapely.area(outlines).sum()) / 100)
    point, district = shapely.STRtree(outlines).query_nearest(points[offshore], reach, all_matches=False)
    districts[offshore[point]] = district
    inside, warnings = districts >= 0, list(cities.warnings)
    with located(path):
        if not cities.counts:
            raise InputError(
                f"has no column or attribute '{fields[0]}'. Name one that it has with {option('fields')}."
            )
        if not inside.any():
            raise InputError("none of its points lies in the region. Are longitude and latitude swapped?")
    if not inside.all():
        lost = describe({name: counts[~inside].sum() for name, counts in cities.counts.items()})
        warnings.append(
            f"{path}: {(~inside).sum()} point(s) lie over {reach:.3g} km outside the region and were left "
            f"out, with {lost}."
        )
    counts = {name: values[inside] for name, values in cities.counts.items()}
    return Census(points[inside], districts[inside], counts, warnings)
