"""Mesh a real region from a GIS file, with its districts and their population."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cli.check import mesh_facts
from fem_epi.cli.common import print_json, print_table, print_warnings
from fem_epi.tables.spelling import formula_name

if TYPE_CHECKING:
    from fem_epi.domain.mesh import Mesh

EXAMPLE = "fem-epi mesh provinces.geojson -o provinces.vtu --size 2 --name-field name --field population"

_MOST_ROWS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "region", type=Path, metavar="REGIONFILE", help="GeoJSON, TopoJSON, KML, shapefile, GeoPackage or zip"
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT.vtu", help="the mesh file to write")
    add("--size", type=float, required=True, metavar="KM", help="the side of a triangle")
    add("--overwrite", action="store_true", help="replace OUT.vtu even if fem-epi did not write it")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    conditions: dict[str, Any] = {"type": _condition, "action": "append", "metavar": "KEY=VALUE"}

    add = parser.add_argument_group("the outline").add_argument
    add("--name-field", metavar="F", help="the attribute that names the districts")
    add("--id-field", metavar="F", help="the attribute with the codes by which tables are joined")
    add("--where", **conditions, help="keep these features only; VALUE may be A,B,C and hold a *; repeatable")
    add("--layer", metavar="L", help="the layer to read, where there are several")
    add("--crs", metavar="C", help="the file's coordinate system, such as EPSG:32632")

    add = parser.add_argument_group("head counts").add_argument
    add("--field", dest="fields", **several, metavar="F", help="a count to store as a density per km²")
    add("--table", type=Path, metavar="FILE", help="take counts by district from this CSV, .xlsx or .ods")
    add("--name-column", metavar="C", help="the table's column of names (default: the one that matches)")
    add("--id-column", **several, metavar="C", help="the table's column of codes, or several that form one")
    add("--table-where", **conditions, help="keep these rows of the table only; as --where")
    add("--sheet", metavar="S", help="the sheet to read, where several could be the table")
    add("--points", type=Path, metavar="FILE", help="take counts from these cities: a table or a GIS file")
    add("--smoothing", type=float, metavar="KM", help="the standard deviation of a city (default: the size)")
    add("--raster", type=Path, metavar="FILE.tif", help="take a count from the pixels of this GeoTIFF")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where numbers leave it open")
    add("--encoding", metavar="E", help="the code page of files that are not Unicode, such as cp1251")


def _condition(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not (sign and key.strip()):
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, as in state=Ohio or 'id=39*'")
    return key.strip(), value


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.domain.regions.meshing import mesh_region
    from fem_epi.domain.regions.options import REGION_KEYS
    from fem_epi.domain.vtu import write_mesh

    _check_output(arguments.output, arguments.overwrite)
    options = {key: getattr(arguments, key) for key in REGION_KEYS}
    for key in ("where", "table_where"):  # the values of a key that is repeated are alternatives
        pairs = options[key] or []
        options[key] = {name: [value for same, value in pairs if same == name] for name, _ in pairs}
    mesh = mesh_region(arguments.region, **options)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    write_mesh(mesh, arguments.output)
    description = _describe(mesh, arguments.output)
    if arguments.json:
        print_json(description)
    else:
        _print(description)
    print_warnings(mesh.warnings)


def _check_output(path: Path, overwrite: bool) -> None:
    from fem_epi.domain.vtu import is_ours
    from fem_epi.errors import InputError

    if path.suffix.lower() != ".vtu" or (path.exists() and not path.is_file()):
        raise InputError(f"{path}: -o needs the name of a file that ends in .vtu, such as region.vtu.")
    if path.exists() and not overwrite and not is_ours(path):
        raise InputError(
            f"{path}: exists, and is not a mesh that fem-epi wrote. Choose another name, or add --overwrite."
        )


def _describe(mesh: "Mesh", output: Path) -> dict[str, Any]:
    from fem_epi.domain.counts import region_counts
    from fem_epi.domain.fields import by_site
    from fem_epi.domain.regions.triangulation import smallest_angles

    angles = smallest_angles(mesh.points, mesh.cells)
    return {
        **mesh_facts(mesh),
        "output": output,
        "smallest_angle": angles.min(),
        "share_above_20_degrees": (angles >= 20).mean(),
        "totals": {name: mesh.node_measures @ density for name, density in mesh.point_fields.items()},
        "counts": {name: region_counts(mesh, by_site(mesh, name)) for name in mesh.point_fields},
        "warnings": mesh.warnings,
    }


def _print(about: dict[str, Any]) -> None:
    regions, totals = about["regions"], about["totals"]
    print(f"Wrote {about['output']}: {about['nodes']:,} nodes and {about['cells']:,} triangles.")
    print(f"  {about['measure']:,.7g} km² in {about['components']} piece(s); {len(regions)} named region(s)")
    print(f"  {about['share_above_20_degrees']:.1%} of triangles have no angle under 20°")
    for repair in about["repairs"]:
        print(f"  {repair}")
    for name in (name for name in totals if formula_name(name) != name):
        print(f"  In a formula, write '{name}' as {formula_name(name)}.")
    rows = [
        [name, *(_people(about["counts"][field][name]) for field in totals)] for name in regions[:_MOST_ROWS]
    ]
    if len(regions) > _MOST_ROWS:
        rows.append([f"and {len(regions) - _MOST_ROWS} more", *[""] * len(totals)])
    if totals:
        print()
        print_table(["region", *totals], [*rows, ["total", *map(_people, totals.values())]])


def _people(count: float) -> str:
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
