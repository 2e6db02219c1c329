import meshio
import numpy as np
import pytest
import pyvista

from fem_epi import InputError, read_mesh
from tests.domain.mesh_checks import (
    boundary_sizes,
    grid,
    region_sizes,
    said,
    saved,
    skin,
    tetrahedra,
    triangles,
)

BOTH = "vtk vtu xdmf mesh meshb inp bdf med e su2 vol xml avs dat mdpa msh"
SURFACES = f"{BOTH} obj off ply stl wkt h5m hmf vol.gz post"
SOLIDS = f"{BOTH} cgns node f3grid ugrid"
EVERY_FORMAT = [(2, suffix) for suffix in SURFACES.split()] + [(3, suffix) for suffix in SOLIDS.split()]


def unit_domain(folder, dimension, suffix):
    points, cells = triangles() if dimension == 2 else tetrahedra()
    points = points[:, :2] if dimension == 2 and suffix in ("xml", "su2") else points
    return saved(folder / f"unit.{suffix}", points, [("triangle" if dimension == 2 else "tetra", cells)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("dimension", "suffix"), EVERY_FORMAT)
def test_every_format_whole_and_truncated(tmp_path, capfd, dimension, suffix):
    path = unit_domain(tmp_path, dimension, suffix)
    capfd.readouterr()
    mesh = read_mesh(path)
    assert (mesh.dimension, mesh.measure, skin(mesh)) == pytest.approx((dimension, 1, 2 * dimension))
    assert not mesh.warnings
    whole = path.read_bytes()
    for share in (0.02, 0.2, 0.45, 0.7, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        try:
            mesh = read_mesh(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:  # OBJ and Abaqus have neither counts nor an ending
            assert mesh.measure == pytest.approx(1) or (suffix in ("obj", "inp") and said(mesh))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("suffix", "array"),
    [
        ("vtu", "material"),
        ("vtk", "CellEntityIds"),
        ("xdmf", "anything"),
        ("mesh", "medit:ref"),
        ("avs", "avsucd:material"),
    ],
)
def test_integer_tags_name_regions_and_boundaries(tmp_path, suffix, array):
    points, cells = triangles(2)
    blocks, tags = (
        [("triangle", cells), ("line", [[0, 1], [1, 2]])],
        [np.repeat([3, 5], [2, 6]), np.array([3, 3])],
    )
    mesh = read_mesh(saved(tmp_path / f"tags.{suffix}", points, blocks, cell_data={array: tags}))
    assert region_sizes(mesh) == pytest.approx({"3": 0.25, "5": 0.75})
    assert boundary_sizes(mesh) == pytest.approx({"3": 1})


def test_data_become_fields(tmp_path):
    points, quads = grid(2, 1)
    on_points = {"wind": points, "2020 count": np.arange(6), "gappy": np.full(6, np.nan)}
    path = saved(
        tmp_path / "data.vtu", points, [("quad", quads)], point_data=on_points, cell_data={"c": [[0.5, 2]]}
    )
    mesh = read_mesh(path)
    assert list(mesh.point_fields) == ["wind_0", "wind_1", "wind_2", "_2020_count", "gappy"]
    assert (mesh.point_fields["wind_1"] == mesh.points[:, 1]).all()
    assert np.isnan(mesh.point_fields["gappy"]).all()
    assert (mesh.cell_fields["c"] == np.where(mesh.points[mesh.cells, 0].mean(axis=1) < 0.5, 0.5, 2)).all()
    assert not mesh.regions


def test_med_groups(tmp_path):
    points, cells = triangles(2)
    source = meshio.Mesh(
        points, [("triangle", cells)], cell_data={"cell_tags": [np.repeat([-1, -2], [2, 6])]}
    )
    source.cell_tags, source.point_tags = {-1: ["town", "land"], -2: ["land"]}, {}
    source.write(tmp_path / "groups.med")
    assert region_sizes(read_mesh(tmp_path / "groups.med")) == pytest.approx({"town": 0.25, "land": 1})


def test_obj_with_normals_and_colours(tmp_path):
    text = "v 0 0 0 1 0 0\nv 2 0 0 1 0 0\nv 2 1 0 1 0 0\nv 0 1 0 1 0 0\nvn 0 0 1\nf 1//1 2//1 3//1 4//1\n"
    (tmp_path / "plane.obj").write_text(text)
    assert read_mesh(tmp_path / "plane.obj").measure == 2


def test_medit_as_other_programs_write_it(tmp_path):
    (tmp_path / "a.mesh").write_text(
        "# typed\nMeshVersionFormatted 1\nDimension\n2\nVertices 3\n1000000.1 0 0\n1000001.1 0 0 # east\n"
        "1000000.1 1D0 0\nRequiredEdges\n1\n1\nEdges\n1\n1 2 4\nTriangles 1\n1 2 3 0\nEnd\n"
    )
    mesh = read_mesh(tmp_path / "a.mesh")
    assert (mesh.points[0, 0], mesh.regions, list(mesh.boundaries)) == (1000000.1, {}, ["4"])


IMAGE = pyvista.ImageData(dimensions=(3, 4, 2), spacing=(0.5, 1 / 3, 1))
PLANE = pyvista.Plane(i_resolution=2, j_resolution=3)


@pytest.mark.parametrize(
    ("dataset", "suffix"),
    [
        (IMAGE, "vti"),
        (IMAGE, "vtk"),
        (IMAGE.cast_to_rectilinear_grid(), "vtr"),
        (IMAGE.cast_to_structured_grid(), "vts"),
        (IMAGE.cast_to_unstructured_grid(), "vtu"),
        (pyvista.ImageData(dimensions=(3, 3, 1), spacing=(0.5, 0.5, 1)), "vti"),
        (PLANE, "vtp"),
        (PLANE, "vtk"),
        (PLANE.triangulate().strip(), "vtp"),
    ],
)
@pytest.mark.parametrize("binary", [True, False])
def test_vtk_datasets(tmp_path, dataset, suffix, binary):
    dataset = dataset.copy()
    dataset.point_data["east"] = dataset.points[:, 0]
    dataset.cell_data["district"] = ["Evora"] * dataset.n_cells if suffix != "vtk" else [4] * dataset.n_cells
    dataset.save(tmp_path / f"a.{suffix}", binary=binary)
    mesh = read_mesh(tmp_path / f"a.{suffix}")
    assert (mesh.measure, skin(mesh)) == pytest.approx((1, 2 * mesh.dimension), rel=1e-5)
    assert mesh.point_fields["east"] == pytest.approx(mesh.points[:, 0], abs=1e-5)
    assert list(mesh.regions) == ["Evora" if suffix != "vtk" else "4"]


def test_every_piece_of_a_vtu_file_is_read(tmp_path):
    piece = """<Piece NumberOfPoints="3" NumberOfCells="1"><Points>
    <DataArray type="Float64" NumberOfComponents="3" format="ascii">{} 1 0 0 0 1 0</DataArray></Points><Cells>
    <DataArray type="Int32" Name="connectivity" format="ascii">0 1 2</DataArray>
    <DataArray type="Int32" Name="offsets" format="ascii">3</DataArray>
    <DataArray type="UInt8" Name="types" format="ascii">5</DataArray></Cells></Piece>"""
    text = '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{}</UnstructuredGrid></VTKFile>'
    (path := tmp_path / "two.vtu").write_text(text.format(piece.format("0 0 0") + piece.format("1 1 0")))
    assert (read_mesh(path).measure, read_mesh(path).components) == (1, 1)
    path.write_text(text.format(piece.format("0 0 0").replace('Points="3"', 'Points="3000000000000"')))
    with pytest.raises(InputError, match="announces 3,000,000,000,000"):
        read_mesh(path)


LEGACY = "# vtk DataFile Version 2.0\nx\nASCII\nDATASET POLYDATA\n"
LEGACY += "POINTS {} float\n0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 {}\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "MFEM"),
        ("a.mesh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", r"Gmsh mesh.*Rename it to \.msh"),
        ("a.msh", "MeshVersionFormatted 2\nDimension 2\n", r"Medit mesh.*Rename it to \.mesh"),
        ("a.msh", "3 1 3\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM mesh it announces 22"),
        ("a.msh", 'MESH "m" dimension 2 ElemType Triangle Nnode 3\n', "GiD"),
        ("a.msh", '(0 "Gambit")\n(2 2)\n(13 (0 1 5 0))\n', "Fluent"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.vtu", "<!DOCTYPE html><html>", "web page"),
        ("a.msh", "hello", "starts with 'hello'"),
        ("a.msh", " \n", "empty"),
        ("a.pkl", "anything", "known format"),
        ("a.geojson", "{}", "fem-epi mesh"),
        ("a.vtk", LEGACY.format(10**12, 2), "announces 1,000,000,000,000"),
        ("a.vtk", LEGACY.format(3, 9), "refers to node 9"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices\n9999999999999\n0 0 0\n", "announces"),
        ("a.off", "OFF\n999999999999 1 0\n0 0 0\n", "announces 999,999,999,999"),
        ("a.inp", "*Heading\n*Include, input=a.inp\n", "include itself"),
        ("a.inp", "*Heading\n*Include, input=ftp://mesh.invalid/b.inp\n", "not followed"),
        (
            "a.xdmf",
            '<Xdmf><DataItem Format="HDF">ftp://mesh.invalid/a.h5:/x</DataItem></Xdmf>',
            "not followed",
        ),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / name)


def test_abaqus_assembly(tmp_path):
    (tmp_path / "nodes.inp").write_text(
        "*Node\n10, 0., 0.\n20, 2., 0.\n** a comment\n*Node\n30, 2., 1.\n40, , 1.\n"
    )
    (tmp_path / "job.inp").write_text(
        "*Heading\n*Part, name=Room\n*Include, input=nodes.inp\n"
        "*Element, type=DC2D3, elset=Lower\n1, 10, 20,\n30\n*ELEMENT, TYPE=CPE3\n5, 10, 30, 40\n"
        "*Elset, elset=Upper, generate\n2, 8, 3\n*Elset, elset=Both\nlower, Upper\n*End Part\n"
        "*Assembly, name=A\n"
        "*Instance, name=One, part=Room\n*End Instance\n"
        "*Instance, name=Two, part=Room\n4., 1., 0.\n4., 1., 0., 4., 1., 1., 180.\n*End Instance\n"
        "*Nset, nset=West, instance=One\n10, 40\n*Elset, elset=_S, internal, instance=Two\n1,\n"
        "*Surface, type=ELEMENT, name=North\n_S, S1\n*End Assembly\n*Step\n*Node Print\nNT\n*End Step\n"
    )
    mesh = read_mesh(tmp_path / "job.inp")
    assert (mesh.measure, skin(mesh)) == pytest.approx((4, 10))
    assert region_sizes(mesh) == pytest.approx({"Lower": 2, "Upper": 2, "Both": 4})
    assert boundary_sizes(mesh) == pytest.approx({"West": 1, "North": 2})
    assert mesh.points[mesh.boundaries["North"]].mean(axis=(0, 1)) == pytest.approx([3, 1, 0])


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("C3D4", "Tetra"),
        ("C3D10", "QuadraticTetra"),
        ("C3D6", "Wedge"),
        ("C3D15", "QuadraticWedge"),
        ("C3D8R", "Hexahedron"),
        ("DC3D20", "QuadraticHexahedron"),
    ],
)
def test_abaqus_sides_cover_a_solid(tmp_path, kind, cell):
    from vtkmodules import vtkCommonDataModel

    reference = getattr(vtkCommonDataModel, "vtk" + cell)()
    points = np.reshape(reference.GetParametricCoords(), (-1, 3))
    sides = range(1, reference.GetNumberOfFaces() + 1)
    lines = ["*Node", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(points, 1))]
    lines += [f"*Element, type={kind}", ", ".join(map(str, [1, *range(1, len(points) + 1)]))]
    lines += ["*Surface, name=skin", *(f"1, S{side}" for side in sides), ""]
    (tmp_path / "cell.inp").write_text("\n".join(lines))
    mesh = read_mesh(tmp_path / "cell.inp")
    assert boundary_sizes(mesh)["skin"] == pytest.approx(skin(mesh))
    assert not mesh.warnings


@pytest.mark.parametrize("encoded", [True, False])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
def test_appended_data_as_paraview_saves_it(tmp_path, encoded, compressor):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(IMAGE.cast_to_unstructured_grid())
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetEncodeAppendedData(encoded)
    writer.SetHeaderTypeToUInt64()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    assert read_mesh(tmp_path / "a.vtu").measure == pytest.approx(1)


def test_a_block_that_claims_gigabytes(tmp_path):
    path = unit_domain(tmp_path, 2, "vtu")
    path.write_bytes(path.read_bytes().replace(b"AQAAAACAAA", b"AQAAAACA//", 1))
    with pytest.raises(InputError, match="announces a size"):
        read_mesh(path)
