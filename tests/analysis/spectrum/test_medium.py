from itertools import product

import meshio
import numpy as np
import pytest

from fem_epi import InputError, Mesh, make_case
from fem_epi.analysis.spectrum import pencil
from fem_epi.analysis.spectrum.eigenpairs import Laplacian, compartment_eigenpairs, eigenvalues_in_band
from fem_epi.analysis.spectrum.medium import shared_medium

LINE = {"interval": [0, 1], "cells": 100}
SQUARE = {"rectangle": [[0, 0], ["pi", "pi"]], "cells": [14, 14]}
CUBE = {"box": [[0, 0, 0], ["pi", "pi", "pi"]], "cells": [6, 6, 6]}
ZERO = {"I": {"fixed": 0}}


def sis(domain, diffusion, **tables):
    rates, moves = {"beta": 2, "gamma": 1}, {"S": 0, "I": diffusion}
    return make_case("sis", domain=domain, parameters=rates, diffusion=moves, **tables)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize(
    ("domain", "rates", "part", "waves"),
    [
        (SQUARE, [4, 1], None, [range(5)] * 2),
        (SQUARE, [4e-6, 1e-6], "all", [range(1, 6)] * 2),
        (SQUARE, [1, 3], "left", [np.arange(5) + 0.5, range(5)]),
        (CUBE, [1, 2, 3], "all", [range(1, 4)] * 3),
    ],
)
def test_a_tensor_and_fixed_sides(monkeypatch, domain, rates, part, waves, factored):
    monkeypatch.setitem(pencil.MOST_FACTORED, len(rates), 10**6 * factored)
    monkeypatch.setattr(pencil, "_COARSEST", 100)
    case = sis(domain, {"tensor": np.diag(rates).tolist()}, boundary={part: ZERO} if part else {})
    pairs, true = compartment_eigenpairs(case, "I", 4), np.sort(np.square(list(product(*waves))) @ rates)[:4]
    assert (
        (pairs.errors / 10 <= pairs.eigenvalues - true) & (pairs.eigenvalues - true <= pairs.errors)
    ).all()
    assert pairs.errors.max() < 0.05 * true.max()


def test_a_tensor_at_an_angle_is_the_laplacian_of_a_sheared_domain():
    case, shear = sis(SQUARE, 1), np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]])
    mesh = type(case.mesh)(case.mesh.points @ shear.T, case.mesh.cells)
    sheared = compartment_eigenpairs(sis(mesh, {"tensor": (shear @ shear.T)[:2, :2].tolist()}), "I", 4)
    np.testing.assert_allclose(sheared.eigenvalues, [0, 1, 1, 2], rtol=1e-4)


def test_relative_to_a_density():
    pairs = compartment_eigenpairs(sis(LINE, {"rate": 0.5, "relative_to": "exp(2*x)"}), "I", 3)
    np.testing.assert_allclose(pairs.eigenvalues, [0, *(0.5 * (1 + (np.pi * np.arange(1, 3)) ** 2))], 1e-4)
    assert "constant on each cell" in pairs.warnings[0]


def test_a_barrier_parts_the_domain():
    pairs = compartment_eigenpairs(sis(LINE, "where(abs(x - 0.6) < 0.1, 0, 1)"), "I", 4)
    np.testing.assert_allclose(pairs.eigenvalues, np.square([0, 0, np.pi / 0.5, np.pi / 0.3]), 1e-6)
    assert not pairs.modes[51:70].any()


def test_bands_of_the_shared_operator():
    laplacian = Laplacian(shared_medium(sis(SQUARE, {"tensor": [[3, 0], [0, 1]]}, boundary={"all": ZERO})))
    found = [eigenvalues_in_band(laplacian, *band) for band in ((0, 1.9), (1, 4), (3.6, 5.9))]
    assert laplacian.zeros == 0  # the eigenvalues are 2, 3.5, 6, ...
    assert [(each.holds, len(each.modes)) for each in found] == [("no", 0), ("yes", 2), ("no", 0)]


@pytest.mark.parametrize(
    ("diffusion", "name", "message"),
    [
        (1, "J", "no 'J'"),
        (1, "S", "is 0"),
        ("1 + I", "I", "depends on I"),
        ({"tensor": [[1, 0], [0, 0]]}, "I", "one direction"),
    ],
)
def test_what_has_no_spectrum_is_refused(diffusion, name, message):
    with pytest.raises(InputError, match=message):
        compartment_eigenpairs(sis(SQUARE, diffusion), name, 3)


def test_the_command(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        'model = "sis"\ndomain = { interval = [0, "pi"], cells = 50 }\nparameters = { beta = 2, gamma = 1 }\n'
        "diffusion = { S = 1, I = 0.1 }\nadvection = { I = [1] }\nboundary.all.I = { fixed = 0 }\n"
    )
    own = cli("eigen", tmp_path, "--compartment", "I", "-k", 2, "--json", "-o", tmp_path / "modes.vtu").json
    assert own["eigenvalues"] == pytest.approx([0.1, 0.4])
    assert "advection.I is left out" in own["warnings"][0]
    mode = meshio.read(tmp_path / "modes.vtu").point_data["mode_0"].ravel()
    np.testing.assert_allclose(mode, np.sqrt(2 / np.pi) * np.sin(np.linspace(0, np.pi, 51)), atol=1e-6)
    assert "--compartment" in cli("eigen", tmp_path).err
    assert "wavelength" not in cli("eigen", tmp_path, "--compartment", "I").out
    assert cli("eigen", tmp_path / "modes.vtu", "--compartment", "I").status == 2


def test_well_mixed_districts_in_a_row_have_the_spectrum_of_their_graph():
    x = np.linspace(0, 10, 21)
    regions = {f"d{i}": np.arange(4 * i, 4 * i + 4) for i in range(5)}
    mesh = Mesh(np.c_[x, 0 * x, 0 * x], np.c_[np.arange(20), np.arange(1, 21)], regions, mixed=True)
    exact = np.sin(np.pi * np.arange(5) / 10) ** 2  # of five finite volumes of length 2
    case = make_case(
        "sis",
        domain={"mesh": mesh, "mixed_by_region": True},
        parameters={"beta": 1, "gamma": 1},
        diffusion={"S": 1, "I": 3},
    )
    assert Laplacian(mesh).lowest(20).eigenvalues == pytest.approx(exact)
    assert compartment_eigenpairs(case, "I", 3).eigenvalues == pytest.approx(3 * exact[:3])
    assert eigenvalues_in_band(Laplacian(mesh), 0.2, None).modes == range(2, 5)
    assert eigenvalues_in_band(Laplacian(mesh), 0.95, None).holds == "no"
