import meshio
import numpy as np
import pytest

from fem_epi import Mesh, read_mesh
from fem_epi.domain.mesh import vector_components
from fem_epi.domain.reading import as_mesh
from fem_epi.domain.refine import refine
from fem_epi.domain.vtu import write_mesh
from tests.domain.mesh_checks import triangles

TURN = np.array([[0, 1, 2], [-1, 0, 3], [0, 0, 0]])


@pytest.mark.parametrize("kind", ["vtu", "vtk", "gmsh22", "xdmf", "by hand"])
def test_a_vector_survives_reading_refining_and_storing(tmp_path, kind):
    points, cells = triangles()
    on_points, on_cells = {"wind": points @ TURN}, np.tile([4.0, 5, 6], (len(cells), 1))
    if kind == "by hand":
        mesh = as_mesh(Mesh(points, cells, point_fields=on_points, cell_fields={"flow": on_cells}))
    else:
        path = tmp_path / f"m.{'msh' if kind == 'gmsh22' else kind}"
        meshio.Mesh(points, [("triangle", cells)], on_points, {"flow": [on_cells]}).write(path, kind)
        mesh = read_mesh(path)
    write_mesh(refine(mesh), tmp_path / "stored.vtu")
    mesh = read_mesh(tmp_path / "stored.vtu")
    wind = np.column_stack([mesh.point_fields[name] for name in vector_components(mesh, "wind")])
    assert wind == pytest.approx(mesh.points @ TURN)
    assert [set(mesh.cell_fields[name]) for name in vector_components(mesh, "flow")] == [{4}, {5}, {6}]
    assert vector_components(mesh, "win") == []


def test_components_may_be_named_by_their_axes():
    points, cells = triangles()
    mesh = Mesh(points, cells, point_fields={"v_y": points[:, 0], "v_x": points[:, 1]})
    assert vector_components(mesh, "v") == ["v_x", "v_y"]
