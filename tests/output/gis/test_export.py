"""GDAL's own programs read the exports back."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pyproj
import pytest
import rasterio
import shapely

from fem_epi import make_case, simulate
from fem_epi.domain.mesh import Mesh
from fem_epi.output.gis.pixels import pixel_integrals
from tests.domain.mesh_checks import triangles
from tests.domain.regions.outlines import geodesic_area
from tests.output.stored_runs import EAST, WEST, halves


@pytest.fixture
def gdal(need):
    need(shutil.which("ogr2ogr"), "GDAL's programs (Debian: gdal-bin)")

    def run(*words):
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    return run


def store(folder, longitude=9.0, crs=True):
    """A strip of 2 by 1 km that starts at 45° N, where T = (1 + x + 2y)·exp(-t/2) and the rest is in I."""
    plane = f"+proj=laea +lat_0=45 +lon_0={longitude} +datum=WGS84 +units=km +no_defs"
    case = make_case(
        {"compartments": ["T", "I"], "infected": ["I"], "flows": ["T -> I: T/2"]},
        domain=replace(halves((6, 3)), crs=plane if crs else None),
        diffusion={"T": 0, "I": 0},
        initial={"T": "1 + x + 2*y"},
        time={"start": "2020-02-23", "end": 2, "every": 1, "tolerance": 1e-7},
    )
    simulate(case, folder)
    return folder


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_districts_lie_in_the_right_place_with_the_right_people(cli, gdal, tmp_path, suffix):
    path = tmp_path / f"maps/a.{suffix}"
    assert cli("export", store(tmp_path / "run"), "-o", path, "--time", "all").status == 0
    gdal("ogr2ogr", "-t_srs", "EPSG:4326", tmp_path / "back.geojson", path)
    features = json.loads((tmp_path / "back.geojson").read_text(encoding="utf-8"))["features"]
    assert [each["properties"]["region"] for each in features] == [WEST, EAST] * 3
    east = features[-1]["properties"]
    assert (east["t_"], east["date"], east["area"]) == (2, "2020-02-25", pytest.approx(1))
    assert (east["T"], east["new_infections_so_far"]) == pytest.approx(
        (3.5 / np.e, 3.5 - 3.5 / np.e), rel=1e-5
    )
    # At 45°, a degree is 78.847 km from west to east and 111.132 km from south to north.
    bounds = shapely.geometry.shape(features[-1]["geometry"]).bounds
    assert bounds == pytest.approx((9 + 1 / 78.847, 45, 9 + 2 / 78.847, 45 + 1 / 111.132), abs=1e-5)


def test_geojson_is_cut_at_the_180th_meridian(cli, tmp_path):
    cli("export", store(tmp_path / "run", longitude=179.995), "-o", tmp_path / "a.geojson")
    west = shapely.from_geojson((tmp_path / "a.geojson").read_bytes()).geoms[0]
    assert len(west.geoms) == 2 and west.area == pytest.approx(1 / 78.847 / 111.132, rel=1e-3)


def test_pixels_lie_in_the_right_place_and_sum_to_the_total(cli, gdal, tmp_path):
    path = tmp_path / "a.tif"
    cli("export", store(tmp_path / "run"), "-o", path, "--time", "2020-02-24", "--pixel", 0.3)
    rows = np.loadtxt(gdal("gdal_translate", "-q", "-of", "XYZ", "-b", 1, path, "/vsistdout/").splitlines())
    assert rows[:, 2].sum() == pytest.approx(6 * np.exp(-0.5), rel=1e-5)
    at = gdal("gdallocationinfo", "-valonly", "-b", 1, "-wgs84", path, 9 + 1.35 / 78.847, 45 + 0.15 / 111.132)
    assert float(at) == pytest.approx(0.3**2 * (1 + 1.35 + 0.3) * np.exp(-0.5), rel=1e-5)
    assert [band["description"] for band in json.loads(gdal("gdalinfo", "-json", path))["bands"]] == [
        "T",
        "I",
    ]


@pytest.mark.parametrize("size", [0.7, 4, 11.3])
def test_each_pixel_holds_the_integral_over_its_part_of_the_mesh(size):
    random, (points, cells) = np.random.default_rng(5), triangles(4)
    points = size * (points[:, :2] + 0.06 * random.random((len(points), 2)) * (size != 4))
    cells[::3] = cells[::3, ::-1]
    values, side = 10 ** random.uniform(-2, 2, len(points)), int(np.ceil(points.max()))
    expected = np.zeros((side, side))
    for cell in cells:
        plane = np.linalg.solve(np.column_stack([np.ones(3), points[cell]]), values[cell])
        for row, column in np.ndindex(side, side):
            part = shapely.Polygon(points[cell]) & shapely.box(column, row, column + 1, row + 1)
            expected[row, column] += part.area and part.area * plane @ (1, *part.centroid.coords[0])
    assert pixel_integrals(points, cells, values[:, None], (side, side))[0] == pytest.approx(
        expected, abs=1e-10
    )


def test_refusals_name_the_mend_and_replace_nothing(cli, tmp_path):
    run, path = store(tmp_path / "run", crs=False), tmp_path / "a.tif"
    for flags, mend in (
        ([], "--crs EPSG"),
        (["--time", "1.4"], "Choose 1 or 2"),
        (["--time", "all"], ".gpkg"),
        (["--crs", "EPSG:32632", "--pixel", "1e-9"], "larger"),
        (["-o", tmp_path / "a.shp"], ".gpkg or .geojson"),
    ):
        outcome = cli("export", run, "-o", path, *flags)
        assert outcome.status == 2 and mend in outcome.err
    path.write_text("mine")
    flags = "export", run, "-o", path, "--crs", "EPSG:32632", "--pixel", 1
    assert "--overwrite" in cli(*flags).err and path.read_text() == "mine"
    assert cli(*flags, "--overwrite", "--json").json == {"file": str(path), "times": [2]}


def flat_run(folder, mesh):
    case = make_case(
        "sis",
        domain=mesh,
        parameters={"beta": 0.5, "gamma": 1},
        diffusion={"S": 0, "I": 0},
        initial={"S": 1, "I": 1},
        time={"end": 1, "every": 1},
    )
    simulate(case, folder)
    return folder


@pytest.fixture(scope="module")
def in_utm(tmp_path_factory):
    domain = {"rectangle": [[500_000, 5_000_000], [510_000, 5_010_000]], "cells": [2, 2]}
    return flat_run(tmp_path_factory.mktemp("utm"), domain)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg"])
def test_a_system_in_which_the_mesh_is_off_the_earth_is_refused(cli, in_utm, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    for crs, words in (
        ("EPSG:4326", "off the Earth"),
        ("EPSG:4978", "no system"),
        ("+proj=laea +units=km", "off the Earth"),
    ):
        outcome = cli("export", in_utm, "-o", path, "--crs", crs)
        assert outcome.status == 2 and words in outcome.err and not path.exists()
    assert "far from where" in cli("export", in_utm, "-o", path, "--crs", "EPSG:27700").err
    assert not cli("export", in_utm, "-o", path, "--crs", "EPSG:32632", "--overwrite").err


@pytest.mark.parametrize("crs", ["ESRI:54035", "EPSG:8857", "ESRI:54009", "+proj=natearth +datum=WGS84"])
def test_a_geotiff_keeps_a_system_that_the_standard_keys_lack(cli, in_utm, tmp_path, crs):
    assert cli("export", in_utm, "-o", tmp_path / "a.tif", "--crs", crs, "--pixel", 5000).status == 0
    with rasterio.open(tmp_path / "a.tif") as file:
        there = pyproj.Transformer.from_crs(file.crs.to_wkt(), crs, always_xy=True).transform(5e5, 5e6)
    assert there == pytest.approx((5e5, 5e6))


def test_a_district_has_all_its_codes(cli, tmp_path):
    mesh = replace(halves((2, 1)), provenance={"codes": {"01": WEST, "02": EAST, "03": EAST}})
    cli("export", flat_run(tmp_path / "run", mesh), "-o", tmp_path / "a.geojson", "--crs", "EPSG:3857")
    features = json.loads((tmp_path / "a.geojson").read_bytes())["features"]
    assert [each["properties"]["code"] for each in features] == ["01", "02,03"]


@pytest.mark.parametrize("latitude, longitude", [(-90, 0), (90, 30), (88, 170), (-84, -100)])
def test_geojson_keeps_the_area_around_a_pole(cli, tmp_path, latitude, longitude):
    """A ring around a square that is cut in two, through the pole if that is the map's centre."""
    points, cells = triangles(4)
    x, y = points[cells, :2].mean(axis=1).T
    inner = (abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25)
    parts = {"ring": ~inner, "west": inner & (x < 0.5), "east": inner & (x > 0.5)}
    plane = f"+proj=laea +lat_0={latitude} +lon_0={longitude} +datum=WGS84 +units=km +no_defs"
    points = np.column_stack([2000 * points[:, :2] - 1000, np.zeros(len(points))])
    mesh = Mesh(
        points, cells, regions={name: np.flatnonzero(part) for name, part in parts.items()}, crs=plane
    )
    cli("export", flat_run(tmp_path / "run", mesh), "-o", tmp_path / "a.geojson")
    shapes = shapely.from_geojson((tmp_path / "a.geojson").read_bytes()).geoms
    assert all(shape.is_valid and shapely.box(-180, -90, 180, 90).covers(shape) for shape in shapes)
    assert [geodesic_area(shape) for shape in shapes] == pytest.approx([3e6, 5e5, 5e5], rel=1e-4)
