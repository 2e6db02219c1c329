import numpy as np
import pytest

from fem_epi import read_mesh
from fem_epi.files import shipped_folder
from tests.domain.mesh_checks import boundary_sizes, largest_coupling, region_sizes, skin


def test_sphere():
    mesh = read_mesh(shipped_folder() / "meshes/sphere.vtu")
    assert np.linalg.norm(mesh.points, axis=1) == pytest.approx(1)
    assert len(mesh.points) - len(mesh.cells) / 2 == 2  # Euler's formula for a closed surface
    assert region_sizes(mesh) == pytest.approx({"north": 2 * np.pi, "south": 2 * np.pi}, rel=2e-3)
    assert mesh.points[mesh.cells[mesh.regions["north"]], 2].min() > -1e-12
    assert largest_coupling(mesh) < 0


def test_building():
    mesh = read_mesh(shipped_folder() / "meshes/building.vtu")
    rooms = {"hall": 12 * 12 * 9, "east_wing": 28 * 12 * 9, "north_wing": 12 * 18 * 6}
    sides = {"entrance": 12, "walls": 104 * 9 + 36 * 6 - 12, "floor": 696, "roof": 696}
    assert region_sizes(mesh) == pytest.approx(rooms)
    assert boundary_sizes(mesh) == pytest.approx(sides)
    assert skin(mesh) == pytest.approx(sum(sides.values()))
