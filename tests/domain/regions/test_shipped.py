import json

import numpy as np
import pytest
import shapely
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace

from fem_epi import read_mesh
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import project
from fem_epi.files import shipped_folder
from tests.domain.regions.outlines import counts, covers, geodesic_area, least_angles, total

MESHES = shipped_folder() / "meshes"


# The geodesic areas of the source outlines, and the sums of the source tables.
@pytest.mark.parametrize(
    ("name", "regions", "area", "people"),
    [
        ("lombardy", 12, 23_878, 9_943_004),
        ("italy", 107, 301_361, 59_019_317),
        ("algeria", 48, 2_308_858, 20_447_038),
    ],
)
def test_shipped_regions(name, regions, area, people):
    path = MESHES / f"{name}.vtu"
    mesh = read_mesh(path)
    assert path.stat().st_size < 3_000_000
    assert 15_000 < len(mesh.points) < 30_000
    assert len(mesh.regions) == regions
    assert mesh.measure == pytest.approx(area, rel=2e-3)
    assert total(mesh) == pytest.approx(people, rel=1e-12)
    assert mesh.point_fields["population"].min() >= 0
    assert (least_angles(mesh) >= 20).mean() > 0.99
    stiffness = laplace.assemble(
        Basis(MeshTri(mesh.points[:, :2].T.copy(), mesh.cells.T.copy()), ElementTriP1())
    )
    assert (stiffness.data > 1e-9).sum() - len(mesh.points) < 5e-4 * stiffness.nnz


def test_italy_has_its_islands_and_san_marino_is_a_hole():
    mesh = read_mesh(MESHES / "italy.vtu")
    assert not covers(mesh, *project(mesh.crs, 12.46, 43.94))
    assert all(covers(mesh, *project(mesh.crs, *at)) for at in [(12.3, 43.94), (12.6, 43.94), (12.46, 44.05)])
    rome, sicily, sardinia, elba = (12.5, 41.9), (14, 37.5), (9, 40), (10.3, 42.78)
    nodes = [
        np.hypot(*(mesh.points[:, :2] - project(mesh.crs, *at)).T).argmin()
        for at in (rome, sicily, sardinia, elba)
    ]
    assert len(set(mesh.pieces[nodes])) == 4


def test_the_south_of_algeria_is_mostly_empty():
    mesh = read_mesh(MESHES / "algeria.vtu")
    south = mesh.points[:, 1] < project(mesh.crs, 3, 30)[1]
    assert 0.7 < (mesh.point_fields["population"][south] == 0).mean() < 1


@pytest.mark.parametrize("size", [20, pytest.param(0.5, marks=pytest.mark.slow)])
def test_sardinia_keeps_its_area_and_the_people_of_each_province(size):
    features = json.loads((MESHES / "sardinia.geojson").read_bytes())["features"]
    mesh = mesh_region(MESHES / "sardinia.geojson", size, name_field="name", fields=["population"])
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert mesh.measure == pytest.approx(geodesic_area(*shapes), rel=1e-4)
    assert counts(mesh) == pytest.approx(
        {f["properties"]["name"]: f["properties"]["population"] for f in features}
    )
    assert (least_angles(mesh) >= 20).mean() > 0.99
