"""Finds each requested head count: in the table, else among the points, the raster or the polygons."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.attributes import UNNAMED, has_attribute, head_counts
from fem_epi.domain.regions.cities import read_cities
from fem_epi.domain.regions.districts import Districts
from fem_epi.domain.regions.features import Features, Shapes
from fem_epi.domain.regions.flattening import to_plane
from fem_epi.domain.regions.options import Options, option
from fem_epi.domain.regions.raster import Raster
from fem_epi.domain.regions.spreading import Cells, polygon_shares, roughened, smoothed_points
from fem_epi.errors import InputError, located
from fem_epi.tables.counts import matched_counts
from fem_epi.tables.places import Places, join
from fem_epi.tables.spelling import Names, shortlist
from fem_epi.tables.table import read_table

Spread = tuple[Floats, Floats]  # by cell: the count, and the density of the densest source that touches it


@dataclass(frozen=True)
class Census:
    """Counts spread evenly over polygons, with the district that each polygon is in."""

    shapes: Shapes
    districts: Indices
    counts: dict[str, Floats]
    warnings: list[str]
    size: float  # the length over which detail is lost

    @cached_property
    def _rough(self) -> Shapes:
        return roughened(self.shapes, self.districts, self.size)

    def spread(self, cells: Cells) -> dict[str, Spread]:
        if not self.counts:
            return {}
        shares, touching = polygon_shares(cells, self._rough, self.districts)
        areas = shapely.area(self.shapes)
        return {
            name: (shares @ counts, touching.multiply(counts / areas).max(axis=1).toarray().ravel())
            for name, counts in self.counts.items()
        }

    def within(self, parts: Shapes) -> dict[str, float]:
        """The people on some separate polygons."""
        part, shape = shapely.STRtree(self.shapes).query(parts, "intersects")
        boxes = shapely.bounds(parts[part])
        near = [shapely.clip_by_rect(s, *box) for s, box in zip(self.shapes[shape], boxes, strict=True)]
        near = shapely.make_valid(np.array(near, object))
        shares = shapely.area(shapely.intersection(near, parts[part])) / shapely.area(self.shapes[shape])
        return {name: float(counts[shape] @ shares) for name, counts in self.counts.items()}


class PointCensus(Census):
    """Each point is a Gaussian whose standard deviation is `size`."""

    def spread(self, cells: Cells) -> dict[str, Spread]:
        places, counts = shapely.get_coordinates(self.shapes), np.column_stack(list(self.counts.values()))
        columns = smoothed_points(cells, places, self.districts, counts, self.size).T
        return {name: (c, c / cells.mesh.cell_measures) for name, c in zip(self.counts, columns, strict=True)}

    def within(self, parts: Shapes) -> dict[str, float]:
        inside = shapely.STRtree(self.shapes).query(parts, "intersects")[1]
        return {name: float(counts[inside].sum()) for name, counts in self.counts.items()}


@dataclass(frozen=True)
class RasterCensus(Census):
    """The shapes are the districts, and the pixels say where in them the people are."""

    raster: Raster

    def spread(self, cells: Cells) -> dict[str, Spread]:
        ((name, (even, even_peaks)),) = super().spread(cells).items()
        amounts, peaks = self.raster.on_cells(cells.mesh)
        # Cells follow the borders only roughly, so each district is scaled to its own count.
        wanted, found = cells.sums(even), cells.sums(amounts)
        blank = (found == 0)[cells.districts]
        amounts *= (wanted / np.where(found > 0, found, 1))[cells.districts]
        return {name: (np.where(blank, even, amounts), np.where(blank, even_peaks, peaks))}

    def within(self, parts: Shapes) -> dict[str, float]:
        return dict.fromkeys(self.counts, self.raster.people_on(parts))


def read_censuses(path: Path, features: Features, districts: Districts, options: Options) -> list[Census]:
    censuses: list[Census] = []

    def uncounted(source: str | None = None) -> list[str]:
        fields = [name for name in options.fields if not any(name in c.counts for c in censuses)]
        if source and not fields:
            raise InputError(f"every count is found elsewhere, so {option(source)} would not be used.")
        return fields

    if options.table:
        censuses.append(_table_census(options.table, districts, options))
    if options.points:
        censuses.append(_point_census(options.points, districts, uncounted("points"), options))
    if options.raster:
        field = _raster_field(features, uncounted("raster"))
        censuses.append(_raster_census(options.raster, districts, field, options.size))
    with located(path):
        attributes, numbers = features.attributes, features.numbers
        found = {name: head_counts(attributes, numbers, name, options.decimal) for name in uncounted()}
    warnings = [warning for _, notes in found.values() for warning in notes]
    counts = {name: values for name, (values, _) in found.items()}
    flat = districts.flat
    census = Census(flat.footprints, districts.numbers, counts, warnings, options.size)
    labels = _feature_labels(features, districts)
    if (specks := (shapely.area(flat.shapes) == 0) & ~shapely.is_empty(flat.footprints)).any():
        warnings.append(
            f"{specks.sum()} feature(s) are points, lines or collapsed polygons, with no area: "
            f"{shortlist(list(labels[specks]))}. Any people of theirs count where they lie."
        )
    return [*censuses, _placed(census, labels)]


def describe(counts: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {count:,.0f}" if count >= 100 else f"{name} {count:.3g}" for name, count in counts.items()
    )


def _feature_labels(features: Features, districts: Districts) -> NDArray[np.object_]:
    names = np.array(districts.names, object)[districts.numbers]
    return np.where(names == UNNAMED, [f"number {number}" for number in features.numbers], names)


def _placed(census: Census, labels: NDArray[np.object_]) -> Census:
    """Without the features that have no shape at all."""
    placed, warnings = ~shapely.is_empty(census.shapes), list(census.warnings)
    if not placed.all():
        lost = describe({name: counts[~placed].sum() for name, counts in census.counts.items()})
        warnings.append(
            f"{(~placed).sum()} feature(s) with no shape were left out{f', with {lost}' if lost else ''}: "
            f"{shortlist(list(labels[~placed]))}."
        )
    counts = {name: values[placed] for name, values in census.counts.items()}
    return Census(census.shapes[placed], census.districts[placed], counts, warnings, census.size)


def _table_census(path: Path, districts: Districts, options: Options) -> Census:
    """A count by code stays on the features with that code, whichever districts they are in."""
    names, codes = np.array(districts.names, object), np.array(districts.codes, object)
    by_code = {
        code: name for code, name in zip(codes, names[districts.numbers], strict=False) if code != UNNAMED
    }
    places = Places(districts.names, by_code, districts.left_out)
    table = read_table(
        path, options.fields, names=places.names, where=options.table_where, **options.for_tables
    )
    columns = list(filter(Names(table.header).candidates, options.fields))
    besides = [table.position(column) for column in columns]
    joined = join(
        table, places, name_column=options.name_column, id_column=options.id_column, besides=besides
    )
    numbers: Indices = np.arange(len(names))
    shapes, keys = districts.footprints, names
    if joined.by_code and by_code:
        shapes, numbers, keys = districts.flat.footprints, districts.numbers, codes
    group, areas = np.unique(keys, return_inverse=True)[1], shapely.area(shapes).clip(1e-300)
    shares, counts = areas / np.bincount(group, areas)[group], {}
    for column in columns:
        found = matched_counts(joined, column)
        counts[column] = shares * [found.get(key, 0.0) for key in keys]
    return _placed(Census(shapes, numbers, counts, table.warnings, options.size), names[numbers])


def _raster_field(features: Features, fields: Sequence[str]) -> str:
    left = (
        fields
        if len(fields) == 1
        else [name for name in fields if not has_attribute(features.attributes, name)]
    )
    if len(left) != 1:
        raise InputError(
            f"{option('raster')} gives one count, but it could be any of {', '.join(left or fields)}. "
            f"Give {option('fields')} exactly one name that the other files do not have."
        )
    return left[0]


def _raster_census(path: Path, districts: Districts, field: str, size: float) -> Census:
    raster, numbers = Raster(path, districts.flat.crs), np.flatnonzero(shapely.area(districts.outlines) > 0)
    counts, warnings = raster.counts(districts.visible_outlines[numbers])
    return RasterCensus(districts.outlines[numbers], numbers, {field: counts}, warnings, size, raster)


def _point_census(path: Path, districts: Districts, fields: Sequence[str], options: Options) -> Census:
    """A point just off the coast counts as ashore, since outlines are rarely as exact as coordinates."""
    cities, outlines = read_cities(path, fields, options), districts.outlines
    places = np.nan_to_num(to_plane(cities.places, districts.flat.crs), posinf=1e6, neginf=1e6)
    points = shapely.points(places)
    numbers, tree = np.full(len(points), -1), shapely.STRtree(points)
    for number in np.argsort(-shapely.area(outlines), kind="stable"):
        numbers[tree.query(outlines[number], "intersects")] = number
    offshore = np.flatnonzero(numbers < 0)
    reach = max(options.size, np.sqrt(shapely.area(outlines).sum()) / 100)
    point, district = shapely.STRtree(outlines).query_nearest(points[offshore], reach, all_matches=False)
    numbers[offshore[point]] = district
    inside, warnings = numbers >= 0, list(cities.warnings)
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
    return PointCensus(points[inside], numbers[inside], counts, warnings, options.smoothing or options.size)
