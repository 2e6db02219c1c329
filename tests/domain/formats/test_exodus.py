"""VTK's own reader is the independent judge of which side is which."""

import netCDF4
import numpy as np
import pytest
import pyvista
from vtkmodules import vtkCommonDataModel
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from fem_epi import InputError, read_mesh
from tests.domain.mesh_checks import boundary_sizes, region_sizes, said, skin

STRIP = np.array([[x, y] for y in (0, 1) for x in (0, 1, 3, 7)], float)
QUADS = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]]


def exodus(path, points, blocks, side_sets=(), node_sets=(), form="NETCDF3_CLASSIC"):
    """Blocks are (ID, name, type, cells), side sets (ID, name, cells, sides), node sets (ID, name, nodes)."""
    with netCDF4.Dataset(path, "w", format=form) as file:

        def add(name, values, **dimensions):
            for dimension, size in dimensions.items():
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            values = np.asarray(values)
            kind = "i4" if values.dtype.kind == "i" else values.dtype
            (variable := file.createVariable(name, kind, tuple(dimensions)))[:] = values
            return variable

        file.setncatts({"api_version": np.float32(6), "version": np.float32(6), "title": "a"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"num_dim": points.shape[1], "num_elem": sum(len(block[3]) for block in blocks)}
        for dimension, size in {**sizes, "time_step": None, "len_string": 33}.items():
            file.createDimension(dimension, size)
        file.createVariable("time_whole", "f8", ("time_step",))
        groups = (
            ("eb", "num_el_blk", blocks),
            ("ss", "num_side_sets", side_sets),
            ("ns", "num_node_sets", node_sets),
        )
        for kind, count, items in (group for group in groups if group[2]):
            add(f"{kind}_prop1", [item[0] for item in items], **{count: len(items)}).setncattr("name", "ID")
            add(f"{kind}_status", [1] * len(items), **{count: len(items)})
            names = np.array([item[1].encode() for item in items], "S33").view("S1").reshape(-1, 33)
            add(f"{kind}_names", names, **{count: len(items), "len_name": 33})
        for n, (_, _, kind, cells) in enumerate(blocks, 1):
            shape = {f"num_el_in_blk{n}": len(cells), f"num_nod_per_el{n}": len(cells[0])}
            add(f"connect{n}", np.add(cells, 1), **shape).elem_type = kind
        for n, (_, _, cells, sides) in enumerate(side_sets, 1):
            add(f"elem_ss{n}", np.add(cells, 1), **{f"num_side_ss{n}": len(cells)})
            add(f"side_ss{n}", sides, **{f"num_side_ss{n}": len(cells)})
        for n, (_, _, nodes) in enumerate(node_sets, 1):
            add(f"node_ns{n}", np.add(nodes, 1), **{f"num_nod_ns{n}": len(nodes)})
        for axis, values in zip("xyz", points.T, strict=False):
            add(f"coord{axis}", values, num_nodes=len(points))
    return path


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_blocks_and_sets_go_by_their_names_or_else_their_ids(tmp_path, form):
    blocks = [(0, "", "QUAD4", QUADS[:1]), (10, "Évora", "quad", QUADS[1:2]), (2, "", "QUAD4", QUADS[2:])]
    sides = [(1, "gate", [0], [4]), (7, "", [1, 2], [3, 3])]
    nodes = [(7, "", [0, 1]), (2, "", [3, 7])]
    mesh = read_mesh(exodus(tmp_path / "a.g", STRIP, blocks, sides, nodes, form))
    assert region_sizes(mesh) == pytest.approx({"0": 1, "Évora": 2, "2": 4})
    assert boundary_sizes(mesh) == pytest.approx({"gate": 1, "7": 6, "nodeset_7": 1, "2": 1})


def reference(cell):
    """Skewed, so that no two sides are alike, and in the order of Exodus where VTK's differs."""
    points = np.reshape(getattr(vtkCommonDataModel, f"vtk{cell}")().GetParametricCoords(), (-1, 3))
    if len(points) in (20, 27):
        order = [*range(12), *range(16, 20), *range(12, 16), 26, 24, 25, 20, 21, 22, 23]
        points = points[order[: len(points)]]
    if len(points) in (15, 18):
        points = points[[*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17][: len(points)]]
    return points @ np.array([[1, 0.1, 0.2], [0.3, 2, 0.1], [0.2, 0.5, 3]])


def sides_by_vtk(path):
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for number in range(reader.GetNumberOfSideSetArrays()):
        reader.SetObjectStatus(reader.SIDE_SET, number, 1)
    reader.Update()
    return [side.points for side in pyvista.wrap(reader.GetOutput())["Side Sets"]]


@pytest.mark.parametrize(
    ("kind", "cell", "sides"),
    [
        ("TRI3", "Triangle", range(1, 4)),
        ("TRI6", "QuadraticTriangle", range(1, 4)),
        ("QUAD9", "BiQuadraticQuad", range(1, 5)),
        ("TRISHELL3", "Triangle", range(3, 6)),
        ("SHELL4", "Quad", range(3, 7)),
        ("TETRA4", "Tetra", range(1, 5)),
        ("TETRA10", "QuadraticTetra", range(1, 5)),
        ("PYRAMID5", "Pyramid", range(1, 6)),
        ("WEDGE6", "Wedge", range(1, 6)),
        ("WEDGE15", "QuadraticWedge", range(1, 6)),
        ("HEX8", "Hexahedron", range(1, 7)),
        ("HEX20", "QuadraticHexahedron", range(1, 7)),
        ("HEX27", "TriQuadraticHexahedron", range(1, 7)),
    ],
)
def test_each_side_is_the_one_that_vtk_takes(tmp_path, kind, cell, sides):
    points = reference(cell)[:, : 2 if kind in ("TRI3", "TRI6", "QUAD9") else 3]
    sets = [(side, "", [0], [side]) for side in sides]
    path = exodus(tmp_path / "a.e", points, [(1, "", kind, [list(range(len(points)))])], sets)
    mesh = read_mesh(path)
    assert sum(boundary_sizes(mesh).values()) == pytest.approx(skin(mesh))
    for side, expected in zip(sides, sides_by_vtk(path), strict=True):
        ours = mesh.points[np.unique(mesh.boundaries[str(side)])]
        assert ours.mean(axis=0) == pytest.approx(expected.mean(axis=0), abs=1e-6)


@pytest.mark.parametrize("kind", ["EDGE2", "BAR", "TRUSS2", "BEAM2"])
def test_lines(tmp_path, kind):
    blocks, ends = [(1, "", kind, [[0, 1], [1, 2], [2, 3]])], [(1, "mouth", [2], [2])]
    mesh = read_mesh(exodus(tmp_path / "a.e", STRIP[:4, :1], blocks, ends))
    assert (mesh.measure, mesh.points[mesh.boundaries["mouth"], 0].item()) == (7, 7)


def test_a_shells_faces_are_no_boundary_and_a_cut_file_is_noticed(tmp_path):
    points = np.column_stack([STRIP, 1 + STRIP[:, 0]])
    path = exodus(tmp_path / "a.e", points, [(1, "", "SHELL", QUADS)], [(1, "top", [0], [1])])
    assert "'top' holds faces" in said(read_mesh(path))
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_mesh(path)
