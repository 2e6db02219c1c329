"""Files written by Gmsh itself, of shapes whose sizes are known."""

import math
from contextlib import contextmanager

import numpy as np
import pytest

from fem_epi import InputError, read_mesh
from fem_epi.domain.gmsh_session import gmsh_session
from tests.domain.mesh_checks import boundary_sizes, region_sizes, said, size, skin

LAYOUTS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
SQUARE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "côte <1>"\n2 1 "land"\n$EndPhysicalNames
$Nodes\n4\n40 0 1 0\n10 0 0 0\n20 1 0 0\n7000000000 1 1 0\n$EndNodes
$Elements\n3\n5 1 2 1 1 10 20\n9 2 2 1 1 10 20 7000000000\n7 2 2 8 1 10 7000000000 40\n$EndElements
$NodeData\n1\n"people per km"\n1\n0\n3\n0\n1\n3\n10 1.5\n20 2.5\n40 4.5\n$EndNodeData
$ElementData\n1\n"rate"\n1\n0\n3\n0\n1\n2\n7 0.7\n9 0.9\n$EndElementData
"""


@contextmanager
def model(path, dimension, **options):
    try:
        with gmsh_session() as gmsh:
            for name, value in {"MeshSizeMax": 0.5, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            yield gmsh.model
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(dimension)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            gmsh.write(str(path))
    except InputError as error:
        pytest.skip(str(error))


def two_rooms(path, **options):
    with model(path, 2, **options) as drawing:
        drawing.occ.addRectangle(0, 0, 0, 1, 1)
        drawing.occ.addRectangle(1, 0, 0, 2, 1)
        drawing.occ.removeAllDuplicates()
        drawing.occ.synchronize()
        drawing.addPhysicalGroup(2, [1], 1, "west wing")
        drawing.addPhysicalGroup(2, [1, 2], 2, "house")
        drawing.addPhysicalGroup(2, [2], 7)
        drawing.addPhysicalGroup(
            1, [n for _, n in drawing.getEntitiesInBoundingBox(-1, -1, -1, 4, 0.1, 1, 1)], 1, "south"
        )
    return path


@pytest.mark.parametrize(("version", "binary"), LAYOUTS)
@pytest.mark.parametrize(
    "extra", [{}, {"SaveParametric": 1}, {"SaveAll": 1}, {"NbPartitions": 3}, {"RecombineAll": 1}], ids=str
)
def test_groups_in_every_layout(tmp_path, version, binary, extra):
    mesh = read_mesh(two_rooms(tmp_path / "rooms.msh", MshFileVersion=version, Binary=binary, **extra))
    assert (mesh.measure, skin(mesh), mesh.warnings) == (pytest.approx(3), pytest.approx(8), ())
    if version > 3 or "SaveAll" not in extra:  # format 2 then holds no groups
        assert region_sizes(mesh) == pytest.approx({"west wing": 1, "house": 3, "7": 2})
        assert boundary_sizes(mesh) == pytest.approx({"south": 3})
        assert ("duplicate cell" in said(mesh)) == (version < 3)


def test_format_1(tmp_path):
    mesh = read_mesh(two_rooms(tmp_path / "rooms.msh", MshFileVersion=1))
    assert region_sizes(mesh) == pytest.approx({"1": 1, "2": 3, "7": 2})


@pytest.mark.parametrize("suffix", [".inp", ".mesh", ".vtk", ".su2", ".bdf", ".stl", ".off"])
def test_what_gmsh_exports(tmp_path, suffix):
    mesh = read_mesh(two_rooms(tmp_path / f"rooms{suffix}", SaveGroupsOfNodes=1))
    assert (mesh.measure, skin(mesh)) == pytest.approx((3, 8))
    if suffix == ".inp":
        assert region_sizes(mesh)["house"] == pytest.approx(3)
        assert boundary_sizes(mesh)["south"] == pytest.approx(3)


@pytest.mark.parametrize(("order", "incomplete"), [(2, 0), (2, 1), (3, 0), (5, 0)])
@pytest.mark.parametrize("quads", [0, 1])
def test_curved_cells_keep_every_node_of_the_circle(tmp_path, order, incomplete, quads):
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "RecombineAll": quads}
    with model(tmp_path / "disk.msh", 2, **options) as drawing:
        drawing.occ.addDisk(0, 0, 0, 1, 1)
        drawing.occ.synchronize()
        drawing.addPhysicalGroup(2, [1], name="disk")
        drawing.addPhysicalGroup(1, [1], name="rim")
    mesh = read_mesh(tmp_path / "disk.msh")
    sides = int(np.isclose(np.linalg.norm(mesh.points, axis=1), 1).sum())
    assert sides >= 12 * order
    assert mesh.measure == pytest.approx(sides / 2 * math.sin(2 * math.pi / sides))
    assert skin(mesh) == pytest.approx(2 * sides * math.sin(math.pi / sides)) == boundary_sizes(mesh)["rim"]
    assert not mesh.warnings


@pytest.mark.parametrize(
    ("order", "incomplete", "shapes"),
    [
        *(
            (*kind, shapes)
            for kind in [(1, 0), (2, 0), (2, 1)]
            for shapes in (["hexahedron", "wedge"], ["pyramid"])
        ),
        (3, 0, ["pyramid"]),
    ],
)
def test_mixed_solids_conform(tmp_path, order, incomplete, shapes):
    pytest.importorskip("gmsh", "4.15")  # without its OptimizePyramids, pyramids overlap the tetrahedra
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "OptimizePyramids": 1}
    with model(tmp_path / "mixed.msh", 3, **options) as drawing:
        drawing.occ.addRectangle(0, 0, 0, 1, 1)
        drawing.occ.addRectangle(1, 0, 0, 1, 1)
        drawing.occ.removeAllDuplicates()
        drawing.occ.extrude([(2, 1), (2, 2)], 0, 0, 1, *([[2], [], True] if "wedge" in shapes else []))
        drawing.occ.synchronize()
        drawing.mesh.setRecombine(2, 1)
        drawing.addPhysicalGroup(3, [1, 2], name="both")
        drawing.addPhysicalGroup(2, [1, 2], name="floor")
    mesh = read_mesh(tmp_path / "mixed.msh")
    assert all(shape in said(mesh) for shape in shapes)
    assert (mesh.measure, skin(mesh), boundary_sizes(mesh)["floor"]) == pytest.approx((2, 10, 2))
    assert ["only the corners" in warning for warning in mesh.warnings] == [True] * (order == 3)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("curves", [[1, 2, 3, 4], [1, 3], [1, 2, 3]])
def test_only_boundary_lines(tmp_path, version, curves):
    with model(tmp_path / "lines.msh", 2, MshFileVersion=version) as drawing:
        drawing.occ.addRectangle(0, 0, 0, 1, 1)
        drawing.occ.synchronize()
        drawing.addPhysicalGroup(1, curves, name="wall")
    with pytest.raises(InputError, match=r"only boundary lines.*Physical Surface"):
        read_mesh(tmp_path / "lines.msh")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("ends", [[(2, 0)], [(1, 0), (0, 1), (-1, 0)]])
def test_a_real_line_or_network_loads(tmp_path, version, ends):
    with model(tmp_path / "river.msh", 1, MshFileVersion=version) as drawing:
        source = drawing.occ.addPoint(0, 0, 0)
        lines = [drawing.occ.addLine(source, drawing.occ.addPoint(*end, 0)) for end in ends]
        drawing.occ.synchronize()
        drawing.addPhysicalGroup(1, lines, name="river")
        drawing.addPhysicalGroup(0, [source], name="source")
    mesh = read_mesh(tmp_path / "river.msh")
    assert (mesh.dimension, mesh.measure) == (1, pytest.approx(np.abs(ends).sum()))
    assert mesh.points[mesh.boundaries["source"]].tolist() == [[[0, 0, 0]]]


def test_only_the_surface_of_a_volume(tmp_path):
    with model(tmp_path / "skin.msh", 3) as drawing:
        drawing.occ.addBox(0, 0, 0, 1, 1, 1)
        drawing.occ.synchronize()
        drawing.addPhysicalGroup(2, range(1, 7))
    mesh = read_mesh(tmp_path / "skin.msh")
    assert mesh.measure == pytest.approx(6)
    assert "Physical Volume" in mesh.warnings[0]


def test_parts_that_were_not_fragmented(tmp_path):
    with model(tmp_path / "apart.msh", 3) as drawing:
        drawing.occ.addBox(0, 0, 0, 1, 1, 1)
        drawing.occ.addBox(1, 0.13, 0.21, 1, 0.6, 0.5)
    with pytest.raises(InputError, match=r"hanging node.*BooleanFragments"):
        read_mesh(tmp_path / "apart.msh")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_sparse_labels_and_data_in_any_order(tmp_path, encoding, newline):
    (tmp_path / "square.msh").write_text(SQUARE, encoding, newline=newline)
    mesh = read_mesh(tmp_path / "square.msh")
    np.testing.assert_equal(mesh.point_fields, {"people_per_km": [4.5, 1.5, 2.5, np.nan]})
    assert mesh.cell_fields["rate"].tolist() == [0.9, 0.7]
    assert region_sizes(mesh) == pytest.approx({"land": 0.5, "8": 0.5})
    assert size(mesh.points, mesh.boundaries["côte <1>"]) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("$Nodes\n4", "$Nodes\n4000000000000", "less than its counts"),
        ("$Elements\n3", "$Elements\n3000000000000", "less than its counts"),
        ("$Elements\n3", "$Elements\n2", "more than its counts"),
        ("7000000000 40\n", "7000000000 41\n", "node 41 is used but never defined"),
        ("20 1 0 0", "20 nan 0 0", "NaN"),
        ("20 1 0 0", "20 1,5 0 0", "'1,5' where a number belongs"),
        ("40 0 1 0", "10 0 1 0", "defined twice"),
        ("2.2 0 8", "5.0 0 8", "format 5"),
    ],
)
def test_damage(tmp_path, old, new, cause):
    (tmp_path / "square.msh").write_text(SQUARE.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=rf"square\.msh: .*{cause}"):
        read_mesh(tmp_path / "square.msh")


@pytest.mark.parametrize(("version", "binary"), LAYOUTS)
def test_every_truncation_is_refused(tmp_path, version, binary):
    path = two_rooms(tmp_path / "rooms.msh", MshFileVersion=version, Binary=binary)
    whole = path.read_bytes()
    for length in range(5, len(whole) - 1, 53):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            read_mesh(path)


def test_no_script_is_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "proof"}";\nPoint(1) = {{0, 0, 0}};\n'
    (tmp_path / "script.msh").write_text(script)
    with pytest.raises(InputError, match="Gmsh script"):
        read_mesh(tmp_path / "script.msh")
    (tmp_path / "square.msh").write_text(SQUARE, "utf-8")
    (tmp_path / "square.msh.opt").write_text(script)
    assert read_mesh(tmp_path / "square.msh").measure == 1
    assert not (tmp_path / "proof").exists()
