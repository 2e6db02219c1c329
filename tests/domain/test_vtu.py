import json
import shutil
import subprocess
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest
import pyvista

from fem_epi import InputError, Mesh, read_mesh
from fem_epi.domain import vtu
from fem_epi.domain.fields import Fields, with_fields
from fem_epi.domain.refine import refine
from fem_epi.domain.shapes import box, interval, rectangle
from tests.domain.mesh_checks import boundary_sizes, region_sizes, said

ODD = "β <b> & \"é\" 'x'"


def furnished(plain):
    random = np.random.default_rng(1)
    return replace(
        plain,
        regions={ODD: np.arange(4), "inner": np.array([2, 1])},
        point_fields={ODD: random.random(len(plain.points))},
        cell_fields={"c": np.append(random.random(len(plain.cells) - 1), np.nan)},
        crs="+proj=laea +units=km",
    )


@pytest.fixture
def stored(tmp_path):
    mesh = furnished(rectangle([[0, 0], [3, 2]], [3, 2]))
    vtu.write_mesh(mesh, tmp_path / "mesh.vtu")
    return mesh, tmp_path / "mesh.vtu"


@pytest.mark.parametrize(
    "plain",
    [interval([0, 1], 2**17 - 1), rectangle([[0, 0], [1, 1]], 2), box([[0] * 3, [1] * 3], 2)],
    ids=repr,
)
def test_round_trip_is_exact(plain, tmp_path):
    mesh = furnished(plain)
    mesh.cell_fields["region"] = np.ones(len(mesh.cells))
    vtu.write_mesh(mesh, tmp_path / "mesh.vtu")
    back = read_mesh(tmp_path / "mesh.vtu")
    for name in ("points", "cells", "regions", "boundaries", "point_fields", "cell_fields", "crs", "repairs"):
        np.testing.assert_equal(getattr(back, name), getattr(mesh, name))
    assert (pyvista.read(tmp_path / "mesh.vtu").point_data[ODD] == mesh.point_fields[ODD]).all()


def test_a_stored_cut_is_kept(tmp_path):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 0, 0], [2, 0, 0]])
    vtu.write_mesh(Mesh(points, np.array([[0, 1], [2, 3]])), tmp_path / "cut.vtu")
    assert read_mesh(tmp_path / "cut.vtu").components == 2


def test_other_readers_agree(stored):
    mesh, path = stored
    by_meshio, by_vtk = meshio.read(path), pyvista.read(path)
    assert (by_meshio.cells_dict["triangle"] == mesh.cells).all()
    assert (by_meshio.point_data[ODD] == mesh.point_fields[ODD]).all()
    assert by_vtk.cell_data["region"].tolist() == [1, 2, 2, 1] + [0] * 8


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
@pytest.mark.slow
def test_paraview_agrees(stored, tmp_path):
    mesh, path = stored
    (tmp_path / "look.py").write_text(
        "import json, sys\nfrom paraview import servermanager, simple\n"
        "array = servermanager.Fetch(simple.OpenDataFile(sys.argv[1])).GetPointData().GetScalars()\n"
        "print(json.dumps([array.GetName(), array.GetValue(5)]))\n"
    )
    done = subprocess.run(
        ["pvpython", tmp_path / "look.py", path],
        capture_output=True,
        text=True,
        timeout=120,
        env={"PATH": "/usr/bin:/bin"},
    )
    assert json.loads(done.stdout.splitlines()[-1]) == [ODD, mesh.point_fields[ODD][5]]


def test_step_arrays_replace_static_ones(stored, tmp_path):
    mesh, values = stored[0], np.pi * np.arange(12)
    chunks = vtu.VtuEncoder(with_fields(mesh, Fields({"a": values, "b": values}))).encode(
        Fields({ODD: -values, "a": 2 * values}), "a"
    )
    (path := tmp_path / "step.vtu").write_bytes(b"".join(chunks))
    np.testing.assert_equal(
        vtu.read_fields(path, [ODD, "a", "b"]).on_nodes, {ODD: -values, "a": 2 * values, "b": values}
    )
    assert pyvista.read(path).point_data.active_scalars_name == "a"
    with pytest.raises(InputError, match="no array 'S'"):
        vtu.read_fields(path, ["S"])


def test_damage_is_noticed(stored):
    whole = stored[1].read_bytes()
    at = whole.rindex(b"</DataArray>") - 30
    for data in (whole[:50], whole[:-40], whole[:at] + b"AAAA" + whole[at + 4 :]):
        stored[1].write_bytes(data)
        for read in (read_mesh, lambda path: vtu.read_fields(path, [ODD])):
            with pytest.raises(InputError, match=r"mesh\.vtu.*damaged"):
                read(stored[1])


def test_a_newer_format_is_refused(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(vtu, "FORMAT", 2)
        vtu.write_mesh(*stored)
    with pytest.raises(InputError, match="newer fem_epi"):
        read_mesh(stored[1])


def in_pyvista(path):
    grid = pyvista.read(path)
    grid.rename_array(ODD, "plain")  # VTK's writer does not escape names
    return grid


def test_a_field_added_in_pyvista_keeps_the_rest(stored, tmp_path):
    mesh, grid = stored[0], in_pyvista(stored[1])
    grid.point_data["density"] = grid.points[:, 0]
    grid.save(tmp_path / "more.vtu")
    back = read_mesh(tmp_path / "more.vtu")
    assert (back.point_fields["density"] == mesh.points[:, 0]).all()
    assert (region_sizes(back), boundary_sizes(back), back.crs) == (
        region_sizes(mesh),
        boundary_sizes(mesh),
        mesh.crs,
    )
    np.testing.assert_equal(back.cell_fields, mesh.cell_fields)


def test_a_stale_description_is_not_believed(stored, tmp_path):
    in_pyvista(stored[1]).extract_cells(range(2, 12)).save(tmp_path / "part.vtu")
    back = read_mesh(tmp_path / "part.vtu")
    assert region_sizes(back) == pytest.approx({ODD: 0.5, "inner": 0.5})
    assert not back.boundaries
    assert "boundaries are lost" in said(back)


def test_our_own_files_need_no_heavy_library(stored):
    script = "import sys, fem_epi; fem_epi.read_mesh(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script, stored[1]], capture_output=True, text=True, check=True
    )
    assert not {"meshio", "vtkmodules", "gmsh", "scipy.spatial"} & set(loaded.stdout.split())


def test_what_meshing_noted_stays_with_the_mesh(tmp_path):
    noted = {"warnings": ["Évora is tiny."], "codes": {"Évora": "07"}}
    vtu.write_mesh(refine(replace(rectangle(([0, 0], [1, 1]), [2, 2]), provenance=noted)), tmp_path / "a.vtu")
    pyvista.read(tmp_path / "a.vtu").save(tmp_path / "b.vtu")
    for mesh in (read_mesh(tmp_path / "a.vtu"), read_mesh(tmp_path / "b.vtu")):
        assert (mesh.provenance, mesh.warnings) == (noted, ("Évora is tiny.",))


def test_a_large_step_is_raw_bytes_that_every_reader_gets_back_exactly(tmp_path):
    mesh, path = rectangle(([0, 0], [1, 1]), [100, 100]), tmp_path / "step.vtu"
    values = np.random.default_rng(2).lognormal(0, 20, len(mesh.points))
    data = b"".join(vtu.VtuEncoder(mesh).encode(Fields({"u": values})))
    assert len(data) < 0.8 * len(b"".join(vtu.VtuEncoder(mesh, as_text=True).encode(Fields({"u": values}))))
    path.write_bytes(data)
    for arrays in (read_mesh(path).point_fields, meshio.read(path).point_data, pyvista.read(path).point_data):
        assert np.array_equal(arrays["u"], values)
    assert np.array_equal(read_mesh(path).cells, mesh.cells)
    for damaged in (data[:-1000], data[:-1000] + b"x" + data[-999:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            read_mesh(path)
