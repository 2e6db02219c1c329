"""Write a run for QGIS and other GIS programs, by district or by pixel."""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, print_json, print_warnings
from fem_epi.cli.export_change import comparison_folder, read_change
from fem_epi.cli.stored_run import changes_since, output_folder
from fem_epi.errors import InputError

if TYPE_CHECKING:
    from fem_epi.arrays import Floats
    from fem_epi.domain.mesh import Mesh
    from fem_epi.output.result import Result
    from fem_epi.tables.dates import Calendar

EXAMPLE = "fem-epi export outbreak -o day60.tif --time 60"
_DISTRICTS, _PIXELS = (".gpkg", ".geojson"), (".tif", ".tiff")
_SAME_TIME = 1e-6  # relatively, so that a time may be typed as it was printed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", dest="file", type=Path, required=True, help="a .gpkg, .geojson or .tif file")
    add("--time", metavar="T", help="an output's time or date, or `all` for districts; default: the last")
    add("--from", dest="output", type=Path, metavar="DIR", help="the run's folder; default: CASE/output")
    add("--scenario", metavar="NAME", help="write this scenario less the baseline, from CASE/compare")
    add("--pixel", type=float, metavar="SIZE", help="a pixel's side in the mesh's unit, km on a real region")
    add("--crs", help="the system of x and y, for a mesh that has none; such as EPSG:32632")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.output.gis.districts import run_columns
    from fem_epi.output.loading import load_result
    from fem_epi.output.result import site_densities
    from fem_epi.tables.dates import read_calendar

    path = arguments.file
    _require_sensible(arguments)
    if (compared := comparison_folder(arguments)) is not None:
        _export_change(arguments, compared)
        return
    result = load_result(output_folder(arguments))
    time = result.summary["case"]["time"]
    calendar = read_calendar(time.get("start"), time.get("unit", ""))
    outputs = _chosen_outputs(result, arguments.time, calendar)
    times = result.times[outputs].tolist()
    dates = calendar.texts(times) if calendar.start else []
    changes_since(result, arguments)
    if (status := result.summary["status"]) != "complete":
        print_warnings([f"the run's status is '{status}', so it ends at t = {result.times[-1]:g}."])
    columns = run_columns(result, outputs, dates) if result.mesh else {}
    densities = site_densities(result, outputs[0])
    tags = {"t": times[0], **({"date": dates[0]} if dates else {})}
    what = write_layer(arguments, result.mesh, columns, densities, tags)
    if arguments.json:
        print_json({"file": path, "times": times})
    else:
        when = f"{len(times)} times" if len(times) > 1 else (dates or [f"t = {times[0]:g}"])[0]
        print(f"Wrote {what} at {when}. Open {path} in QGIS.")


def _export_change(arguments: argparse.Namespace, folder: Path) -> None:
    mesh, columns, densities, tags = read_change(arguments, folder)
    what = write_layer(arguments, mesh, columns, densities, tags)
    if arguments.json:
        print_json({"file": arguments.file, "times": [tags["t"]], "scenario": tags["scenario"]})
    else:
        print(f"Wrote {tags['scenario']} less the baseline, for {what}. Open {arguments.file} in QGIS.")


def _require_sensible(arguments: argparse.Namespace) -> None:
    path, suffix = arguments.file, arguments.file.suffix.lower()
    if suffix not in (*_DISTRICTS, *_PIXELS):
        raise InputError(
            f"-o {path}: end the name in .gpkg or .geojson for districts, or in .tif for pixels."
        )
    if (path.exists() or path.is_symlink()) and not arguments.overwrite:
        raise InputError(f"{path}: already exists. Add --overwrite to replace it, or choose another name.")
    if suffix in _PIXELS and arguments.time == "all":
        raise InputError("--time: a .tif holds one time. Give that, or export all times to a .gpkg.")
    if arguments.pixel is not None and (suffix not in _PIXELS or not 0 < arguments.pixel < math.inf):
        raise InputError("--pixel: takes a size above 0, and goes only with a .tif.")


def _chosen_outputs(result: "Result", typed: str | None, calendar: "Calendar") -> list[int]:
    from fem_epi.model.expressions import parse_number
    from fem_epi.tables.dates import is_date

    outputs = list(range(len(result.times)))
    if typed is None or typed == "all":
        return outputs if typed else outputs[-1:]
    t = calendar.time(typed, "--time") if is_date(typed) else parse_number(typed, "--time")
    nearest = abs(result.times - t).argsort()[:2]
    if abs(result.times[nearest[0]] - t) > _SAME_TIME * t:
        times = sorted(result.times[nearest])
        shown = calendar.texts(times) if is_date(typed) else [f"{time:.7g}" for time in times]
        raise InputError(f"--time: the run has no output at {typed}. Choose {' or '.join(shown)}.")
    return [int(nearest[0])]


def write_layer(
    arguments: argparse.Namespace,
    mesh: "Mesh | None",
    by_district: Mapping[str, Any],
    densities: Mapping[str, "Floats"],
    tags: Mapping[str, object] | None = None,
) -> str:
    """Writes the file that the flags name, and returns a phrase that says what it holds.

    Args:
        arguments: those of `export`.
        mesh: the map.
        by_district: the columns of a .gpkg or .geojson, as `district_file` takes them.
        densities: the bands of a .tif, by site.
        tags: notes that a .tif keeps.
    """
    from fem_epi.files import write_atomically
    from fem_epi.output.gis.plan import plan_of
    from fem_epi.words import listed

    _require_sensible(arguments)
    plan, path = plan_of(mesh, arguments.crs), arguments.file
    print_warnings(plan.warnings)
    if path.suffix.lower() in _DISTRICTS:
        from fem_epi.output.gis.districts import district_file

        what = f"the people in {len(plan.mesh.regions):,} districts" if plan.mesh.regions else "the totals"
        content = district_file(plan, by_district, path.suffix.lower())
    else:
        from fem_epi.output.gis.pixels import default_pixel, raster_file

        pixel = arguments.pixel or default_pixel(plan)
        what = (
            f"the people in each pixel of {pixel:g}{' km' * bool(plan.mesh.crs)} (bands {listed(densities)})"
        )
        content = raster_file(plan, dict(densities), pixel, dict(tags or {}))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error
    return what
