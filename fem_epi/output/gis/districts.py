"""GeoPackage and GeoJSON: each district's outline, with its people and its incidence."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

from fem_epi.arrays import Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE
from fem_epi.output.gis.degrees import in_degrees
from fem_epi.output.gis.plan import Plan
from fem_epi.output.result import Result, named_totals

_WHOLE = "all"  # the one district of a mesh that has none
_RESERVED = ("fid", "geom")
_Column = tuple[str, Any]


def district_file(plan: Plan, columns: Mapping[str, Any], suffix: str) -> bytes:
    """Returns a file with a feature for each row of `columns`. Rows run through the districts, once or more.

    The districts' names, codes and areas are added.
    """
    regions = plan.mesh.regions or {_WHOLE: np.arange(len(plan.mesh.cells))}
    rounds = len(next(iter(columns.values()))) // len(regions)
    corners = plan.points[plan.mesh.cells]
    outlines = np.array([shapely.coverage_union_all(shapely.polygons(corners[c])) for c in regions.values()])
    options: dict[str, Any] = {"crs": plan.crs, "driver": "GPKG", "dataset_options": {"VERSION": "1.2"}}
    if suffix != ".gpkg":  # GeoJSON must be in degrees, and cut at the 180th meridian
        outlines = np.array(in_degrees(list(outlines), plan.crs))
        options = {"crs": LONGITUDE_LATITUDE, "driver": "GeoJSON", "layer_options": {"RFC7946": "YES"}}
    own = [(name, np.tile(values, rounds)) for name, values in _own_columns(plan.mesh, regions)]
    columns = _distinct(own, list(columns.items()))
    with tempfile.TemporaryDirectory(prefix="fem_epi-") as folder:
        path = Path(folder, f"districts{suffix}")
        shapes = np.tile(shapely.to_wkb(outlines), rounds)
        names, values = list(columns), list(columns.values())
        pyogrio.raw.write(
            path, shapes, values, names, geometry_type="MultiPolygon", promote_to_multi=True, **options
        )
        return path.read_bytes()


def run_columns(result: Result, outputs: Sequence[int], dates: list[str]) -> dict[str, Any]:
    """Returns a run's columns for `district_file`, at each of the `outputs`. `dates` may be empty."""
    assert result.mesh is not None
    regions = list(result.mesh.regions) or [_WHOLE]
    people = result.regions if result.mesh.regions else {_WHOLE: result.totals}
    counted = result.region_incidence if result.mesh.regions else {_WHOLE: result.incidence}

    def over_time(series: list[Any]) -> Any:
        return np.array(series).T[list(outputs)].ravel()

    columns = [
        (name, over_time([people[region][name] for region in regions])) for name in named_totals(result)
    ]
    for name in counted.get(regions[0], {}):
        columns.append((name, over_time([counted[region][name] for region in regions])))
        columns.append((f"{name}_so_far", over_time([counted[region][name].cumsum() for region in regions])))
    when: list[_Column] = [("t", np.repeat(result.times[list(outputs)], len(regions)))]
    if dates:
        when.append(("date", np.repeat(np.array(dates, "datetime64"), len(regions))))
    return _distinct(when, columns)


def _own_columns(mesh: Mesh, regions: Mapping[str, Indices]) -> list[_Column]:
    own: list[_Column] = [("region", np.array(list(regions), object))]
    if codes := mesh.provenance.get("codes"):
        joined = [",".join(code for code, name in codes.items() if name == region) for region in regions]
        own.append(("code", np.array([text or None for text in joined], object)))
    return [*own, ("area", np.array([mesh.cell_measures[cells].sum() for cells in regions.values()]))]


def _distinct(ours: list[_Column], users: list[_Column]) -> dict[str, Any]:
    """Joins columns, ours first. Of two names that GIS programs confuse, as T and t, ours gets a _."""
    distinct, taken = [], set(_RESERVED)
    for name, values in [*users, *ours]:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        distinct.append((name, values))
    return dict(distinct[len(users) :] + distinct[: len(users)])
