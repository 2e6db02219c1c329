import numpy as np
import pytest
import shapely

from fem_epi import InputError
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import project
from tests.domain.regions.outlines import (
    EAST,
    PEOPLE,
    WEST,
    counts,
    geodesic_area,
    total,
    write_geojson,
    write_pair,
)

NAMED = {"name_field": "name", "fields": ["population"]}


@pytest.fixture
def pair(tmp_path):
    return write_pair(tmp_path / "pair.geojson")


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def density_at(mesh, longitude, latitude):
    distances = np.hypot(*(mesh.points[:, :2] - project(mesh.crs, longitude, latitude)).T)
    return mesh.point_fields["population"][distances.argmin()]


@pytest.mark.parametrize("name_field", ["name", None])
def test_features_of_one_district_keep_their_own_densities(tmp_path, name_field):
    path = write_geojson(tmp_path / "a.json", [WEST, EAST], name="aa", population=[9000, 1000])
    mesh = mesh_region(path, 3, name_field=name_field, fields=["population"])
    assert list(mesh.regions) == (["a"] if name_field else [])
    assert total(mesh) == pytest.approx(10_000, rel=1e-13)
    assert density_at(mesh, 9.2, 45.2) == pytest.approx(9000 / geodesic_area(WEST), rel=1e-3)
    assert density_at(mesh, 9.8, 45.2) == pytest.approx(1000 / geodesic_area(EAST), rel=1e-3)


def test_land_taken_over_from_a_neighbour_is_not_left_empty(tmp_path):
    exclave = shapely.Point(9.25, 45.25).buffer(0.009)
    shapes = [shapely.box(9, 45, 9.5, 45.1), shapely.box(9, 45.1, 9.5, 45.5) - exclave, EAST | exclave]
    mesh = mesh_region(
        write_geojson(tmp_path / "a.json", shapes, name="aab", population=[1, 4, 5]), 3, **NAMED
    )
    assert counts(mesh) == pytest.approx({"a": 5, "b": 5})
    assert mesh.point_fields["population"] == pytest.approx(10 / mesh.measure, rel=0.03)


def test_a_city_district_smaller_than_a_cell_holds_its_people(tmp_path):
    path = write_pair(tmp_path / "a.json", [shapely.Point(9.25, 45.25).buffer(0.02), WEST])
    assert counts(mesh_region(path, 8, **NAMED)) == pytest.approx(PEOPLE, rel=1e-3)


def test_counts_come_from_a_table_first_and_then_from_the_polygons(pair, tmp_path):
    table = written(tmp_path / "t.csv", "district;cases\nFORLI;1.200,5\nest;0\n")
    mesh = mesh_region(pair, 5, name_field="name", fields=["population", "cases"], table=table)
    assert counts(mesh, "cases") == pytest.approx({"Forlì": 1200.5, "Est": 0}, rel=1e-12, abs=0)
    assert counts(mesh) == pytest.approx(PEOPLE)


@pytest.mark.parametrize("kind", ["csv", "gis"])
def test_a_city_is_a_gaussian(pair, tmp_path, kind):
    points = written(tmp_path / "t.csv", "Lat;Lon;Population\n45,250;9,500;1000\n")
    if kind == "gis":
        points = write_geojson(tmp_path / "t.json", [shapely.Point(9.5, 45.25)], population=[1000])
    mesh = mesh_region(pair, 1.5, fields=["population"], points=points, smoothing=6)
    squares = ((mesh.points[:, :2] - project(mesh.crs, 9.5, 45.25)) ** 2).sum(axis=1)
    peak = 1000 / (2 * np.pi * 6**2)
    assert mesh.point_fields["population"] == pytest.approx(peak * np.exp(-squares / 72), abs=0.03 * peak)
    assert total(mesh) == pytest.approx(1000, rel=1e-13)


def test_cities_stay_in_their_district_and_those_far_outside_are_reported(pair, tmp_path):
    points = written(tmp_path / "t.csv", "x,y,population\n9.49,45.2,700\n10.01,45.2,20\n12.5,41.9,333\n")
    mesh = mesh_region(pair, 4, points=points, **NAMED)
    assert counts(mesh) == pytest.approx({"Forlì": 700, "Est": 20})
    assert "population 333" in mesh.warnings[0]


def test_counts_written_as_text_or_missing_and_names_that_are_codes(tmp_path):
    path = write_geojson(tmp_path / "a.json", [WEST, EAST], NAME=[15.0, 16], POPULATION=["1,234,567", None])
    mesh = mesh_region(path, 8, **NAMED)
    assert counts(mesh) == pytest.approx({"15": 1234567, "16": 0})
    assert "1 feature(s) have no 'population'" in mesh.warnings[0]


@pytest.mark.parametrize("value", [-99, "many", True, float("inf"), "1.234"])
def test_an_attribute_that_is_no_head_count_is_refused(tmp_path, value):
    path = write_geojson(tmp_path / "a.json", [WEST, EAST], population=[1, value])
    with pytest.raises(InputError, match="feature 2"):
        mesh_region(path, 8, fields=["population"])


def test_mistaken_options_name_the_mend(pair, tmp_path):
    swapped = written(tmp_path / "t.csv", "lat,lon,population\n9.2,45.2,700\n")
    table = written(tmp_path / "u.csv", "name,population\nEst,1\n")
    for options, message in [
        ({"name_field": "nome"}, "--name-field.*Did you mean 'name'"),
        ({"fields": ["populaton"]}, "`fields`.*Did you mean 'population'"),
        ({"table": table, "fields": ["population"]}, "needs --name-field"),
        ({"smoothing": 3}, "needs --points"),
        ({"points": swapped, **NAMED}, "swapped"),
        ({"points": swapped, "table": table, **NAMED}, "would not be used"),
    ]:
        with pytest.raises(InputError, match=message):
            mesh_region(pair, 8, **options)
