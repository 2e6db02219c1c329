"""GDAL's own programs read the exports back."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import shapely

from fem_epi import make_case, simulate
from fem_epi.output.gis.pixels import pixel_integrals
from tests.domain.mesh_checks import triangles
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
