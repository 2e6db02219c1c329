"""No node is denser than 1.1 times the densest polygon that touches its cells."""

import numpy as np
import pytest
import shapely

from fem_epi import load_case, simulate
from fem_epi.domain.regions.meshing import mesh_region
from tests.domain.regions.outlines import (
    counts,
    geodesic_area,
    least_angles,
    reprojected,
    total,
    write_geojson,
)

NAMED = {"name_field": "name", "fields": ["population"]}


def uneven_region(seed):
    """Counties, and towns cut out of them from a fifth of a cell to three cells wide, over four decades."""
    random = np.random.default_rng(seed)
    land = shapely.box(10, 45, 10.9, 45.6)
    sites = shapely.multipoints(random.uniform([10, 45], [10.9, 45.6], (random.integers(2, 9), 2)))
    shapes = list(
        shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(sites, extend_to=land)), land)
    )
    counties = len(shapes)
    for _ in range(random.integers(1, 5)):
        corners = random.uniform([10, 45], [10.9, 45.6]) + random.normal(size=(7, 2)) * 10 ** random.uniform(
            -2.2, -1.2
        )
        town = shapely.multipoints(corners).convex_hull & land
        shapes = [*(shape - town for shape in shapes), town]
    densities = 10 ** np.append(
        random.uniform(0, 2.5, counties), random.uniform(1.5, 4, len(shapes) - counties)
    )
    densities[0] *= random.random() > 0.3
    kept = shapely.area(shapes) > 0
    return np.array(shapes)[kept], densities[kept]


def excess(mesh, shapes, densities):
    """The largest ratio of a node's density to that of the densest polygon that touches its cells."""
    cells = shapely.polygons(mesh.points[mesh.cells, :2])
    shape, cell = shapely.STRtree(cells).query(reprojected(shapes, mesh.crs), "intersects")
    densest = np.zeros(len(mesh.points))
    np.maximum.at(densest, mesh.cells[cell], np.asarray(densities)[shape, None])
    return (mesh.point_fields["population"] / densest.clip(1e-300)).max()


def meshed(path, shapes, densities, size):
    people = {f"d{n}": density * geodesic_area(shapes[n]) for n, density in enumerate(densities)}
    write_geojson(path, shapely.segmentize(shapes, 0.02), name=people, population=people.values())
    return mesh_region(path, size, **NAMED), people


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 14))])
def test_uneven_regions(tmp_path, seed):
    shapes, densities = uneven_region(seed)
    mesh, people = meshed(tmp_path / "a.json", shapes, densities, 8)
    assert total(mesh) == pytest.approx(sum(people.values()), rel=1e-13)
    assert excess(mesh, shapes, densities) <= 1.1
    for name, host in mesh.provenance.get("dropped", {}).items():
        assert name in "".join(mesh.warnings)
        people[host] += people.pop(name)
    assert counts(mesh) == pytest.approx(people, rel=1e-12)
    assert (least_angles(mesh) > 20).mean() > 0.95


def test_a_dense_town_in_a_desert_has_its_own_density_and_costs_no_nodes(tmp_path):
    town = shapely.box(10.2, 45.2, 10.26, 45.24)
    shapes = [shapely.box(10, 45, 10.5, 45.4) - town, town]
    mesh, _ = meshed(tmp_path / "a.json", shapes, [0, 2000], 8)
    density = mesh.cell_fields["population by cell"]
    assert density[mesh.regions["d1"]] == pytest.approx(2000, rel=2e-3)
    assert not density[mesh.regions["d0"]].any()
    assert len(mesh.points) == len(meshed(tmp_path / "b.json", shapes, [1, 1], 8)[0].points)


def test_a_district_too_small_to_mesh_gives_all_its_people_to_one_host(tmp_path):
    speck = shapely.box(10.248, 45.2, 10.253, 45.203)
    shapes = [shapely.box(10, 45, 10.25, 45.4) - speck, shapely.box(10.25, 45, 10.5, 45.4) - speck, speck]
    mesh, people = meshed(tmp_path / "a.json", shapes, [10, 20, 5000], 8)
    people[mesh.provenance["dropped"]["d2"]] += people.pop("d2")
    assert counts(mesh) == pytest.approx(people, rel=1e-12)


def test_a_town_whose_own_r0_is_under_one_has_no_outbreak(tmp_path):
    town = shapely.box(10.2, 45.2, 10.24, 45.23)
    shapes = [shapely.box(10, 45, 10.5, 45.4), town]
    write_geojson(tmp_path / "g.json", shapes, name=["County", "Town"], pop=[50_000, 20_000])
    (tmp_path / "case.toml").write_text("""
        model = { compartments = ["S", "I", "R"], flows = ["S -> I: S*I/1e4", "I -> R: I/4"] }
        domain = { region = "g.json", size = 8, name_field = "name", fields = "pop" }
        diffusion = { S = 0, I = 0.05, R = 0 }
        initial = { S = "pop", I = { total = 10, region = "Town" } }
        time = { end = 200, every = 200 }
    """)
    own_r0 = 4e-4 * 20_000 / geodesic_area(town)
    assert 10 < simulate(load_case(tmp_path)).totals["R"][-1] < 10 / (1 - 1.1 * own_r0)
