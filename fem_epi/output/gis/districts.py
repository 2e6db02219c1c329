"""GeoPackage and GeoJSON: each district's outline, with its people and its incidence."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE
from fem_epi.output.gis.degrees import in_degrees
from fem_epi.output.gis.plan import Plan
from fem_epi.output.result import Result

_WHOLE = "all"  # the one district of a mesh that has none
_RESERVED = ("fid", "geom")


def district_file(result: Result, plan: Plan, outputs: Sequence[int], dates: list[str], suffix: str) -> bytes:
    """Returns a file with a feature for each district at each of the `outputs`. `dates` may be empty."""
    regions = plan.mesh.regions or {_WHOLE: np.arange(len(plan.mesh.cells))}
    corners = plan.points[plan.mesh.cells]
    outlines = np.array([shapely.coverage_union_all(shapely.polygons(corners[c])) for c in regions.values()])
    options: dict[str, Any] = {"crs": plan.crs, "driver": "GPKG", "dataset_options": {"VERSION": "1.2"}}
    if suffix != ".gpkg":  # GeoJSON must be in degrees, and cut at the 180th meridian
        outlines = np.array(in_degrees(list(outlines), plan.crs))
        options = {"crs": LONGITUDE_LATITUDE, "driver": "GeoJSON", "layer_options": {"RFC7946": "YES"}}
    columns = _columns(result, list(regions), outputs, dates)
    with tempfile.TemporaryDirectory(prefix="fem_epi-") as folder:
        path = Path(folder, f"districts{suffix}")
        shapes = np.tile(shapely.to_wkb(outlines), len(outputs))
        names, values = list(columns), list(columns.values())
        pyogrio.raw.write(
            path, shapes, values, names, geometry_type="MultiPolygon", promote_to_multi=True, **options
        )
        return path.read_bytes()


def _columns(result: Result, regions: list[str], outputs: Sequence[int], dates: list[str]) -> dict[str, Any]:
    """Returns the table of attributes, whose rows run through the regions at one time and then the next."""
    mesh = result.mesh
    assert mesh is not None
    people = result.regions if mesh.regions else {_WHOLE: result.totals}
    counted = result.region_incidence if mesh.regions else {_WHOLE: result.incidence}

    def over_time(series: list[Any]) -> Any:
        return np.array(series).T[list(outputs)].ravel()

    def by_region(values: list[Any], kind: type) -> Any:
        return np.tile(np.array(values, kind), len(outputs))

    columns = [
        (name, over_time([people[region][name] for region in regions])) for name in result.compartments
    ]
    for name in counted.get(regions[0], {}):
        columns.append((name, over_time([counted[region][name] for region in regions])))
        columns.append((f"{name}_so_far", over_time([counted[region][name].cumsum() for region in regions])))
    areas = [mesh.cell_measures[mesh.regions.get(region, slice(None))].sum() for region in regions]
    own = [("region", by_region(regions, object))]
    if codes := mesh.provenance.get("codes"):
        joined = [",".join(code for code, name in codes.items() if name == region) for region in regions]
        own.append(("code", by_region([text or None for text in joined], object)))
    own += [("area", by_region(areas, float)), ("t", np.repeat(result.times[list(outputs)], len(regions)))]
    if dates:
        own.append(("date", np.repeat(np.array(dates, "datetime64"), len(regions))))
    named = list(_distinct([*columns, *own]).items())
    return dict(named[len(columns) :] + named[: len(columns)])


def _distinct(columns: list[tuple[str, Any]]) -> dict[str, Any]:
    """Adds an underscore to the later of two names such as T and t, which GIS programs confuse."""
    distinct, taken = {}, set(_RESERVED)
    for name, values in columns:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        distinct[name] = values
    return distinct
