"""Picking features, naming districts, and joining tables to them."""

import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely

from fem_epi import InputError, make_case, read_mesh
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import project
from tests.domain.regions.outlines import EARTH, counts, total, write_geojson
from tests.tables.workbooks import write_workbook

NAMED = {"name_field": "name", "fields": ["population"]}
ROW = [shapely.box(10 + n / 5, 45, 10.2 + n / 5, 45.2) for n in range(4)]
COUNTIES = {
    "name": ["Lake", "Yolo", "Lake", "Polk"],
    "code": ["06033", "06113", "41037", "41053"],
    "population": [100, 120, 140, 160],
}
CENSUS = [
    ["state", "county", "name", "cases"],
    [6, 33, "Lake County", 10],
    [6, 113, "Yolo County", 12],
    [41, 37, "Lake County", 14],
]


def write_layer(path, columns, **options):
    values = [np.array(column, object if isinstance(column[0], str) else int) for column in columns.values()]
    shapes = shapely.to_wkb(ROW[: len(values[0])])
    pyogrio.raw.write(
        path, shapes, values, list(columns), crs="EPSG:4326", geometry_type="Polygon", **options
    )
    return path


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def start(domain, **initial):
    model = {"compartments": ["S", "I"], "flows": ["S -> I: S*I"]}
    case = make_case(model, domain=domain, diffusion={"S": 0, "I": 0}, initial={"S": 1e3, **initial})
    return case, case.mesh.node_measures @ case.initial[:, 1]


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".gpkg", ".kml"])
def test_where_picks_features_in_every_format(tmp_path, suffix):
    path = write_layer(tmp_path / f"a{suffix}", COUNTIES, driver="KML" if suffix == ".kml" else None)
    mesh = mesh_region(path, 8, where={"code": "41*", "name": ["polk", "Lake", "Yolo"]}, **NAMED)
    assert counts(mesh) == pytest.approx({"Lake": 140, "Polk": 160})
    assert not mesh.warnings
    with pytest.raises(InputError, match=r"--where.*Did you mean 'Polk'"):
        mesh_region(path, 9, where={"name": "Polka"})


def test_features_that_are_left_out_are_never_built(tmp_path):
    path = write_geojson(tmp_path / "a.json", ROW[:2], name="ab")
    written(path, path.read_text().replace('"Feature",', '"Feature", "id": 7,', 1).replace("10.4", "null"))
    assert list(mesh_region(path, 9, name_field="name", where={"id": "007"}).regions) == ["a"]


def test_kmz_with_a_hole_and_a_label(tmp_path):
    ring = "<{0}><LinearRing><coordinates>{1}</coordinates></LinearRing></{0}>".format
    rings = ring("outerBoundaryIs", "9,45,0 10, 45,0\n10,46,0 9,46,0") + ring(
        "innerBoundaryIs", "9.2,45.2 9.8,45.2 9.5,45.8"
    )
    mark = f"""<name>Land</name><ExtendedData><Data name="population"><value>50</value></Data></ExtendedData>
        <MultiGeometry><Point><coordinates>9.1,45.1</coordinates></Point><Polygon>{rings}</Polygon></MultiGeometry>"""
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr(
            "doc.kml", f'<kml xmlns="http://earth.google.com/kml/2.1"><Placemark>{mark}</Placemark></kml>'
        )
    mesh = mesh_region(tmp_path / "a.kmz", 15, **NAMED)
    assert counts(mesh) == pytest.approx({"Land": 50})
    assert mesh.measure == pytest.approx(0.82 * 8686, rel=2e-3)


def test_a_national_table_joins_by_code_when_meshing_and_in_a_case(cli, tmp_path):
    source, table = (
        write_geojson(tmp_path / "a.json", ROW, **COUNTIES),
        write_workbook(tmp_path / "t.xlsx", one=CENSUS),
    )
    flags = [
        "--size",
        8,
        "--name-field",
        "name",
        "--id-field",
        "code",
        "--where",
        "code=06*",
        "--field",
        "cases",
    ]
    about = cli(
        "mesh",
        source,
        "-o",
        tmp_path / "a.vtu",
        *flags,
        "--table",
        table,
        "--id-column",
        "state",
        "county",
        "--json",
    ).json
    assert about["counts"]["cases"] == pytest.approx({"Lake": 10, "Yolo": 12})
    (note,) = about["warnings"]
    assert "passed over 1 row(s)" in note
    case, cases = start(
        tmp_path / "a.vtu", I={"table": table, "column": "cases", "id_column": ["state", "county"]}
    )
    assert cases == pytest.approx(22)
    assert note in case.warnings


def test_rows_for_features_that_were_left_out_are_passed_over(tmp_path):
    source = write_geojson(tmp_path / "a.json", ROW, **COUNTIES)
    table = written(tmp_path / "t.csv", "name,year,cases\nYolo,2020,5\nPolk,2020,6\nYolo,2021,9\n")
    domain = {"region": source, "size": 9, "name_field": "name", "where": {"name": "Yolo"}}
    domain |= {"table": table, "fields": "cases", "table_where": {"year": 2021}}
    case, cases = start(domain, I={"table": table, "column": "cases", "where": {"year": 2020}})
    assert (total(case.mesh, "cases"), cases) == pytest.approx((9, 5))


def test_namesakes_are_reported_or_told_apart_by_their_codes(tmp_path):
    path = write_geojson(tmp_path / "a.json", ROW, **COUNTIES)
    assert "share the name Lake" in mesh_region(path, 9, **NAMED).warnings[0]
    apart = {"Lake (06033)": 100, "Yolo": 120, "Lake (41037)": 140, "Polk": 160}
    assert counts(mesh_region(path, 9, id_field="code", **NAMED)) == pytest.approx(apart)


def test_counts_by_code_keep_their_detail_inside_a_province(tmp_path):
    path = write_geojson(tmp_path / "a.json", ROW, name="aabb", code=[1, 2, 3, 4])
    table = written(tmp_path / "t.csv", "code,population\n01,900\n02,100\n03,100\n04,100\n")
    mesh = mesh_region(path, 4, id_field="code", table=table, **NAMED)
    assert counts(mesh) == pytest.approx({"a": 1000, "b": 200})
    assert np.ptp(mesh.point_fields["population"]) == pytest.approx(800 / (mesh.measure / 4), rel=0.01)
    assert not mesh.warnings


@pytest.mark.parametrize(
    "speck", [shapely.Point(10.1, 45.1), shapely.Polygon([(10.1, 45.1), (10.11, 45.11), (10.1, 45.1)])]
)
def test_the_people_of_a_feature_with_no_area_are_kept(tmp_path, speck):
    path = write_geojson(tmp_path / "a.json", [ROW[0], speck], name=["Alba", "Tiny"], population=[1000, 500])
    for table in (None, written(tmp_path / "t.csv", "name,population\nAlba,1000\nTiny,500\n")):
        mesh = mesh_region(path, 6, table=table, **NAMED)
        assert total(mesh) == pytest.approx(1500, rel=1e-13)
        (warning,) = mesh.warnings
        assert "Tiny" in warning


def test_a_dropped_district_keeps_its_cases_in_a_case(tmp_path):
    path = write_geojson(
        tmp_path / "a.json", [ROW[0], shapely.box(10.1, 45.1, 10.102, 45.102)], name=["County", "Town"]
    )
    table = written(tmp_path / "t.csv", "name,cases\nCounty,5\nTown,3\n")
    seeds = [{"table": table, "column": "cases"}, {"total": 2, "region": "town"}]
    case, cases = start({"region": path, "size": 6, "name_field": "name"}, I=seeds)
    assert cases == pytest.approx(10)
    assert "Dropped 1 district" in case.warnings[0]


def test_a_shapefile_in_a_legacy_code_page(tmp_path):
    names = ["Москва", "Тверь", "Тула"]
    path = write_layer(tmp_path / "a.shp", {"name": names, "population": [1, 1, 1]}, encoding="cp1251")
    path.with_suffix(".cpg").unlink()
    with pytest.raises(InputError, match=r"legacy encoding.*--encoding"):
        mesh_region(path, 9, **NAMED)
    assert list(mesh_region(path, 9, encoding="cp1251", **NAMED).regions) == names
    table = written(tmp_path / "t.csv", "name,population\n" + "".join(f"{name},5\n" for name in names))
    assert list(mesh_region(path, 9, table=table, **NAMED).regions) == names


def test_a_total_row_among_points_is_passed_over(tmp_path):
    points = written(tmp_path / "t.csv", "name,lat,lon,population\na,45.1,10.1,5\nb,45.1,10.15,7\nAll,,,12\n")
    mesh = mesh_region(write_geojson(tmp_path / "a.json", ROW[:1]), 9, fields="population", points=points)
    assert total(mesh) == pytest.approx(12)


def test_an_islet_that_is_dropped_does_not_move_the_map(tmp_path):
    land = shapely.box(6, 59, 12, 65) | shapely.box(3.3, -54.45, 3.4, -54.4)
    mesh = mesh_region(write_geojson(tmp_path / "a.json", [land]), 60)
    length = np.subtract(project(mesh.crs, 9, 65), project(mesh.crs, 9, 59))
    assert np.hypot(*length) == pytest.approx(EARTH.inv(9, 59, 9, 65)[2] / 1000, rel=1e-3)
    assert not any("distorts" in warning for warning in mesh.warnings)


def test_a_distortion_that_stands_is_stored_with_the_mesh(cli, tmp_path):
    source = write_geojson(tmp_path / "a.json", [shapely.box(-50, 0, 50, 10)])
    cli("mesh", source, "-o", tmp_path / "a.vtu", "--size", 900)
    (warning,) = read_mesh(tmp_path / "a.vtu").warnings
    assert "distorts" in warning
    assert start(tmp_path / "a.vtu")[0].warnings == (warning,)
