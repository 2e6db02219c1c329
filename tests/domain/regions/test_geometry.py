import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import project
from tests.domain.regions.outlines import (
    EARTH,
    EAST,
    PEOPLE,
    WEST,
    counts,
    covers,
    geodesic_area,
    holes,
    least_angles,
    total,
    write_geojson,
    write_pair,
)

NAMED = {"name_field": "name", "fields": ["population"]}
ACROSS = shapely.box(179, -17, 181, -16)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "region.geojson"


def ragged_island(points=1500):
    angles, waves = np.linspace(0, 2 * np.pi, points, endpoint=False), np.arange(2, 200)
    phases = np.random.default_rng(1).uniform(0, 7, len(waves))
    radii = 0.5 * np.exp(0.3 * (np.cos(angles[:, None] * waves + phases) / waves).sum(axis=1))
    return shapely.Polygon(np.column_stack([10 + radii * np.cos(angles), 45 + radii * np.sin(angles)]))


@pytest.mark.parametrize(
    ("drawn", "meant", "size"),
    [
        (WEST, WEST, 4),
        (ACROSS, ACROSS, 15),
        (shapely.Polygon([(179, -17), (-179, -17), (-179, -16), (179, -16)]), ACROSS, 15),
        (shapely.box(179, -17, 180, -16) | shapely.box(-180, -17, -179, -16), ACROSS, 15),
        (shapely.box(10, 79, 30, 81), shapely.box(10, 79, 30, 81), 30),
        (shapely.box(-180, 85, 180, 90), shapely.box(-180, 85, 180, 90), 100),
        (shapely.box(9, 45, 9.001, 45.001), shapely.box(9, 45, 9.001, 45.001), 0.01),
    ],
    ids=["plain", "past 180", "jumping at 180", "cut at 180", "80 north", "polar cap", "a courtyard"],
)
def test_area_is_geodesic_anywhere_on_earth(path, drawn, meant, size):
    mesh = mesh_region(write_geojson(path, [drawn]), size)
    assert mesh.measure == pytest.approx(geodesic_area(meant), rel=1e-4)
    assert (mesh.components, holes(mesh), mesh.warnings) == (1, 0, ())
    assert least_angles(mesh).min() > 20


def test_a_speck_rounded_onto_the_180th_meridian_is_not_a_belt_round_the_earth(path):
    speck = shapely.Polygon([(-180, -16.54), (180, -16.53), (180, -16.52), (-180, -16.49)])
    mesh = mesh_region(write_geojson(path, [ACROSS, speck]), 20)
    assert mesh.measure == pytest.approx(geodesic_area(ACROSS), rel=1e-4)


def test_the_stored_projection_gives_distances_in_km(path):
    crs = mesh_region(write_pair(path), 10).crs
    apart = np.subtract(project(crs, 9.1, 45.1), project(crs, 9.9, 45.4))
    assert np.hypot(*apart) == pytest.approx(EARTH.inv(9.1, 45.1, 9.9, 45.4)[2] / 1000, rel=1e-5)
    assert (apart < 0).all()
    with pytest.raises(InputError, match="longitude and then the latitude"):
        project(crs, 45, 120)


@pytest.mark.parametrize(("half_width", "warned"), [(33, False), (38, True)])
def test_distortion_over_five_percent_is_reported(path, half_width, warned):
    # The scale at an angle c from the centre is 1/cos(c/2), which is 1.05 at 35.5°.
    mesh = mesh_region(write_geojson(path, [shapely.box(-half_width, -3, half_width, 3)]), 300)
    assert any("distorts" in warning for warning in mesh.warnings) == warned


@pytest.mark.parametrize("size", [3, 10, 25, 1000])
def test_a_ragged_coast_and_its_islets_keep_their_area_with_few_good_cells(path, size):
    shapes = [ragged_island(), *(shapely.Point(11.5, 44 + n / 10).buffer(0.012) for n in range(15))]
    mesh = mesh_region(write_geojson(path, shapes), size)
    assert mesh.measure == pytest.approx(geodesic_area(*shapes), rel=1e-4)
    assert len(mesh.cells) < 2 * mesh.measure / (np.sqrt(3) / 4 * min(size, 25) ** 2)
    assert least_angles(mesh).min() > 18


def test_holes_enclaves_and_islands(path):
    lake, town = shapely.Point(9.12, 45.12).buffer(0.07), shapely.Point(9.33, 45.33).buffer(0.1)
    island = shapely.box(9.51, 45, 9.7, 45.2)  # under 1 km offshore, with cells of 3 km
    mesh = mesh_region(write_geojson(path, [town, WEST - lake, island], name="abc"), 3, name_field="name")
    assert (mesh.components, holes(mesh)) == (2, 1)
    assert not covers(mesh, *project(mesh.crs, 9.12, 45.12))
    areas = [mesh.cell_measures[cells].sum() for cells in mesh.regions.values()]
    assert areas == pytest.approx([geodesic_area(s) for s in (town, WEST - lake - town, island)], rel=1e-3)


@pytest.mark.parametrize(("shift", "repair"), [(0.002, "gaps"), (1e-5, "gaps"), (-0.002, "overlapped")])
def test_neighbours_that_do_not_quite_meet_are_joined(path, shift, repair):
    shapes = [WEST, shapely.box(9.5 + shift, 45, 10, 45.5)]
    mesh = mesh_region(write_pair(path, shapes), 3, **NAMED)
    assert (mesh.components, holes(mesh)) == (1, 0)
    assert repair in mesh.repairs[0]
    assert mesh.measure == pytest.approx(geodesic_area(shapely.union_all(shapes)), rel=1e-4)
    assert counts(mesh) == pytest.approx(PEOPLE, rel=1e-9)
    assert least_angles(mesh).min() > 20


def test_a_bow_tie_keeps_both_halves(path):
    tie = shapely.Polygon([(9, 45), (10, 46), (10, 45), (9, 46)])
    mesh = mesh_region(write_geojson(path, [tie]), 6)
    assert mesh.measure == pytest.approx(geodesic_area(*shapely.make_valid(tie).geoms), rel=1e-4)
    assert "Mended 1 invalid" in mesh.repairs[0]


def test_a_hairline_spike_goes_and_a_hairline_isthmus_stays(path):
    spike, isthmus = shapely.box(9.2, 44.5, 9.200001, 45.1), shapely.box(9.4, 45.2, 9.8, 45.200001)
    land = shapely.union_all([WEST, spike, isthmus, shapely.box(9.7, 45, 10, 45.5)])
    mesh = mesh_region(write_geojson(path, [land]), 4)
    assert mesh.components == 1
    assert mesh.points[:, 1].min() > project(mesh.crs, 9.2, 44.95)[1]
    assert least_angles(mesh).min() > 10


def test_what_is_dropped_is_reported_with_its_people_who_are_kept(path):
    shapes = [WEST, shapely.Point(9.6, 45.2).buffer(0.001), None]
    write_geojson(path, shapes, name=["Land", "Rock", "Nowhere"], population=[1000, 321, 7])
    mesh = mesh_region(path, 4, **NAMED)
    placeless, island, district, crowded = mesh.warnings
    assert "Land (1.32 times)" in crowded
    assert "population 7" in placeless
    assert "population 321" in island
    assert "Rock (population 321)" in district
    assert counts(mesh) == pytest.approx({"Land": 1321}, rel=1e-13)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1e-7, 1e-4, 1e-3]), st.sampled_from([5, 15]))
def test_districts_digitised_separately_make_one_sound_mesh(path, seed, error, size):
    random, land = np.random.default_rng(seed), WEST | EAST
    seeds = shapely.multipoints(random.random((6, 2)) * [1, 0.5] + [9, 45])
    tiles = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=land)) & land
    rings = [shapely.get_coordinates(tile.segmentize(0.05))[:-1] for tile in tiles]
    shapes = [shapely.Polygon(ring + random.normal(0, error, ring.shape)) for ring in rings]
    mesh = mesh_region(write_geojson(path, shapes, name="abcdef", population=[10] * 6), size, **NAMED)
    assert (mesh.components, holes(mesh)) == (1, 0)
    assert sorted(np.concatenate(list(mesh.regions.values()))) == list(range(len(mesh.cells)))
    assert total(mesh) == pytest.approx(60, rel=1e-13)
    assert least_angles(mesh).min() > 10


@pytest.mark.parametrize("size", [0, -1, np.nan, np.inf, 1e-5])
def test_impossible_sizes_name_the_flag_and_the_key(path, size):
    with pytest.raises(InputError, match=r"--size \(`size` in \[domain\]\)"):
        mesh_region(write_pair(path), size)
