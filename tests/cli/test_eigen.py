import meshio
import numpy as np
import pytest

from fem_epi.domain import shapes
from fem_epi.domain.vtu import write_mesh

CASE = """
model = "sis"
parameters = { beta = 1, gamma = 1 }
diffusion = { S = 1, I = 1 }
initial = { S = 1 }
"""


@pytest.fixture
def square(tmp_path):
    write_mesh(shapes.rectangle([[0, 0], [np.pi, np.pi]], 8), tmp_path / "square.vtu")
    (tmp_path / "case.toml").write_text(CASE + 'domain = { mesh = "square.vtu" }')
    return tmp_path / "square.vtu"


def test_a_mesh_and_a_case_give_the_same(cli, square):
    found = cli("eigen", square, "-k", 4, "--json").json
    assert found["eigenvalues"] == pytest.approx([0, 1, 1, 2], rel=1e-3)
    assert (len(found["errors"]), found["element"]) == (4, "quadratic")
    assert cli("eigen", square.parent, "-k", 4, "--json").json == found


def test_modes_for_paraview(cli, square):
    output = square.with_name("modes.vtu")
    assert "wavelength" in cli("eigen", square, "-k", 4, "-o", output).out
    written = meshio.read(output)
    x, y, _ = written.points.T
    assert list(written.point_data) == ["mode_0", "mode_1", "mode_2", "mode_3"]
    assert abs(written.point_data["mode_3"].ravel()) == pytest.approx(
        abs(np.cos(x) * np.cos(y)) * 2 / np.pi, abs=0.01
    )


def test_the_input_is_never_overwritten(cli, square):
    before = square.read_bytes()
    for source in (square, square.parent):
        outcome = cli("eigen", source, "-o", square)
        assert outcome.status == 2
        assert "the mesh that was read" in outcome.err
    assert square.read_bytes() == before


def test_no_weld_keeps_a_cut(cli, tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    meshio.write_points_cells(tmp_path / "cut.vtk", points, [("triangle", [[0, 1, 2], [3, 4, 5]])])
    (tmp_path / "case.toml").write_text(CASE + 'domain = { mesh = "cut.vtk" }')
    for source in (tmp_path / "cut.vtk", tmp_path):
        assert cli("eigen", source, "-k", 3, "--json").json["eigenvalues"].count(0) == 1
        assert cli("eigen", source, "-k", 3, "--json", "--no-weld").json["eigenvalues"].count(0) == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-k", "0"], "whole number"),
        (["-o", "modes.png"], "ends in .vtu"),
        (["-o", "nowhere/modes.vtu"], "no folder"),
        (["--set", "domain.refine=1"], "this is a mesh"),
    ],
)
def test_bad_flags(cli, square, flags, words):
    outcome = cli("eigen", square, *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_a_well_mixed_case(cli, tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    outcome = cli("eigen", tmp_path)
    assert outcome.status == 2
    assert "[domain]" in outcome.err
