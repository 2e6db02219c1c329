import meshio
import numpy as np
import pytest
import pyvista
import skfem

from fem_epi import InputError, Mesh
from fem_epi.domain.reading import as_mesh
from tests.domain.mesh_checks import boundary_sizes, region_sizes, said, skin, triangles


@pytest.mark.parametrize(
    "kind", ["Line", "Tri", "Quad", "Tet", "Hex", "Tri2", "Quad2", "Tet2", "Hex2", "Wedge"]
)
def test_scikit_fem(kind):
    if kind == "Wedge":
        source = skfem.MeshTri().refined(2) * skfem.MeshLine(np.linspace(0, 1, 3))
    elif kind.startswith("Tet"):
        source = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 3)] * 3)
    else:
        source = getattr(skfem, f"Mesh{kind.rstrip('2')}")().refined(2)
    if kind.endswith("2"):
        source = getattr(skfem, f"Mesh{kind}").from_mesh(source)
    source = source.with_subdomains({"west": lambda x: x[0] < 0.5})
    mesh = as_mesh(source.with_boundaries({"east": lambda x: x[0] > 0.999, "south": lambda x: x[-1] < 0.001}))
    assert (mesh.points[: source.nvertices, : source.dim()] == source.p.T[: source.nvertices]).all()
    assert (mesh.measure, skin(mesh)) == pytest.approx((1, 2 * source.dim()))
    assert region_sizes(mesh) == pytest.approx({"west": 0.5})
    assert boundary_sizes(mesh) == pytest.approx({"east": 1, "south": 1})
    assert not mesh.warnings


def test_meshio_sets():
    points, cells = triangles(2)
    blocks = [("triangle", cells[:4]), ("triangle", cells[4:])]
    source = meshio.Mesh(points, blocks, cell_sets={"town": [[0], [0, 1]]}, point_sets={"port": [0, 1, 2]})
    mesh = as_mesh(source)
    assert mesh.regions["town"].tolist() == [0, 4, 5]
    assert boundary_sizes(mesh) == pytest.approx({"port": 1})


@pytest.mark.parametrize(
    ("cell_type", "order"),
    [
        *((name, 1) for name in ("WEDGE", "PYRAMID", "HEXAGONAL_PRISM", "POLYHEDRON")),
        *((f"QUADRATIC_{name}", 2) for name in ("QUAD", "TETRA", "HEXAHEDRON", "WEDGE", "PYRAMID")),
        ("TRIQUADRATIC_HEXAHEDRON", 2),
        *(
            (f"LAGRANGE_{name}", 3)
            for name in ("TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE")
        ),
    ],
)
def test_vtk_cells_fill_their_blocks(cell_type, order):
    from vtkmodules.vtkFiltersSources import vtkCellTypeSource

    maker = vtkCellTypeSource()
    maker.SetCellType(int(pyvista.CellType[cell_type]))
    maker.SetCellOrder(order)
    maker.SetBlocksDimensions(2, 2, 2)
    maker.Update()
    source = pyvista.wrap(maker.GetOutput())
    source.point_data["east"] = source.points[:, 0]
    mesh = as_mesh(source)
    if "PRISM" in cell_type:
        assert mesh.measure == pytest.approx(source.volume)
    else:
        assert (mesh.measure, skin(mesh)) == pytest.approx((8, 24) if mesh.dimension == 3 else (4, 8))
        assert all(warning.startswith("Welded") for warning in mesh.warnings)
    assert mesh.point_fields["east"] == pytest.approx(mesh.points[:, 0])


def test_by_hand():
    points, cells = [[0, 0], [1, 0], [9, 9], [1, 1], [0, 1]], [[0, 1, 3], [0, 4, 3]]
    given = Mesh(points, cells, {"north": [False, True]}, {"east": [[1, 3]]}, {"p": range(5)}, {"c": [1, 2]})
    mesh = as_mesh(given)
    assert (mesh.points.shape, mesh.regions["north"].tolist()) == ((4, 3), [1])
    assert (mesh.point_fields["p"].tolist(), mesh.cell_fields["c"].tolist()) == ([0, 1, 3, 4], [1, 2])
    assert mesh.points[mesh.boundaries["east"], 0].tolist() == [[1, 1]]
    assert "1 unused node" in said(mesh)
    assert as_mesh(mesh) is mesh


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"cells": [[1, 2, 3]]}, "numbered from 1"),
        ({"cells": [[0, 1, -1]]}, "node -1"),
        ({"cells": [[0.5, 1, 2]]}, "node numbers"),
        ({"cells": [0, 1, 2]}, "row of 2, 3 or 4"),
        ({"points": [[0, 0], [1, 0], [np.inf, 1]]}, "infinite"),
        ({"points": [[0, 0], [1, 0], [2, 0]]}, "zero size"),
        ({"regions": {"a": [1]}}, "region 'a'"),
        ({"boundaries": {"b": [[0, 1, 2]]}}, "boundary 'b'"),
        ({"point_fields": {"p": [1, 2]}}, "field 'p'"),
        ({"cell_fields": {"c": [1, 2]}}, "field 'c'"),
    ],
)
def test_mistakes_by_hand(parts, cause):
    with pytest.raises(InputError, match=cause):
        as_mesh(Mesh(**{"points": [[0, 0], [1, 0], [0, 1]], "cells": [[0, 1, 2]], **parts}))


def test_something_else():
    with pytest.raises(InputError, match="dict is not a mesh"):
        as_mesh({})


@pytest.mark.parametrize("crs", [None, "+proj=laea +units=km"])
def test_separate_pieces_are_no_fault_on_a_real_region(crs):
    points, cells = triangles(1)
    islands = Mesh(np.vstack([points, points + np.array([2, 0, 0])]), np.vstack([cells, cells + 4]), crs=crs)
    assert ("separate pieces" in said(as_mesh(islands))) == (crs is None)
