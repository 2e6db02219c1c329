"""Closed models, whose R0 and equilibria depend on who is there at the start."""

import math

import numpy as np
import pytest

from fem_epi import InputError, Mesh, stability
from tests.analysis.local_cases import case, model

START = {"S": 990, "I": 10}
SEIRD = {"beta_e": 1e-4, "beta_i": 1e-4, "sigma": 0.2, "gamma_e": 0.1, "gamma_r": 0.1, "gamma_d": 0.1}


@pytest.mark.parametrize("name", ["sir", "sis"])
@pytest.mark.parametrize(("R0", "verdict"), [(0.5, "stable"), (1, "marginal"), (3, "unstable")])
def test_the_initial_population_counts_and_its_zeros_are_no_instability(name, R0, verdict):
    result = stability(case(name, {"beta": R0 / 1000, "gamma": 1}, START, length=10), k=2)
    assert pytest.approx(R0) == result.R0 and result.complete
    assert [each.kind for each in result.equilibria].count("disease-free") == 1
    assert (result.disease_free.verdict, result.disease_free.well_mixed) == (verdict, verdict)
    assert result.disease_free.modes[0].growth == pytest.approx(max(R0 - 1, 0), abs=1e-12)


def test_the_dead_stay_put_and_diffusion_depends_on_the_state():
    diffusion = dict.fromkeys("SEIR", "0.001*N") | {"D": 0}
    result = stability(case("seird", SEIRD, START, diffusion, length=10), k=2)
    (free,) = result.equilibria
    assert pytest.approx(1000 * (1e-4 + 1e-4) / 0.3) == result.R0
    assert (free.verdict, free.unstable_bands, free.diffusion.tolist()) == ("stable", (), [1, 1, 1, 1, 0])


def test_without_recovery_R0_is_infinite_and_all_end_infected():
    result = stability(case("sei", {"beta": 0.001, "sigma": 0.2}, START))
    assert math.inf == result.R0
    assert [(each.densities.tolist(), each.verdict) for each in result.equilibria] == [
        ([1000, 0, 0], "unstable"),
        ([0, 0, 1000], "stable"),
    ]


def test_those_who_start_immune_stay_so():
    result = stability(case("sir", {"beta": 0.002, "gamma": 1}, {"S": 390, "I": 10, "R": 600}))
    assert (result.R0, result.disease_free.verdict) == (pytest.approx(0.8), "stable")
    assert any("R0 would be 2" in note for note in result.notes)


@pytest.mark.parametrize(("rate", "S"), [("2*S", 200), ("S^2/50", 25 * (math.sqrt(161) - 1) / 2)])
def test_vaccination_moves_the_disease_free_state(rate, S):
    table = model("S V I R", "I", "S -> I: 0.01*S*I", f"S -> V: {rate}", "V -> S: V/2", "I -> R: I")
    result = stability(case(table, {}, START))
    np.testing.assert_allclose(result.disease_free.densities, [S, 1000 - S, 0, 0], rtol=1e-9)
    assert pytest.approx(0.01 * S) == result.R0


def test_an_open_model_with_its_births_and_deaths_switched_off():
    values = {"Lambda": 0, "mu": 0, "beta": 0.001, "alpha": 1, "sigma": 0.5}
    result = stability(case("si-bilinear", values, START))
    assert (result.R0, len(result.equilibria)) == (pytest.approx(2), 1)


def test_each_piece_has_its_own_R0():
    x = np.concatenate([np.linspace(0, 1, 11), np.linspace(2, 4, 11)])
    mesh = Mesh(np.column_stack([x, 0 * x, 0 * x]), np.array([[i, i + 1] for i in range(21) if i != 10]))
    result = stability(
        case("sis", {"beta": 1, "gamma": 1}, {"S": "where(x < 1.5, 0.5, 4)"}, domain=mesh), k=2
    )
    assert [piece.R0 for piece in result.pieces] == pytest.approx([0.5, 4]) and pytest.approx(4) == result.R0
    assert [(each.piece, each.verdict) for each in result.equilibria] == [
        (1, "unstable"),
        (0, "stable"),
        (1, "stable"),
    ]
    assert result.equilibria[-1].state == pytest.approx({"S": 1, "I": 3})
    assert result.equilibria[-1].modes[1].eigenvalue == pytest.approx((math.pi / 2) ** 2, rel=1e-4)


def test_an_uneven_population_gets_its_range_of_local_values():
    result = stability(case("sir", {"beta": 0.8, "gamma": 1}, {"S": "1 + cos(pi*x)/2"}, length=1), k=1)
    assert pytest.approx(0.8) == result.R0
    assert any("evened" in note and "from 0.4 to 1.2" in note for note in result.notes)


def test_no_population_is_refused_rather_than_given_R0_0():
    with pytest.raises(InputError, match="initial: the population is zero"):
        stability(case("sir", {"beta": 1, "gamma": 1}))


def test_the_first_line_warns_of_an_outbreak_before_vaccination_is_done():
    table = model("S I R", "I", "S -> I: 0.01*S*I", "I -> R: 0.2*I", "S -> R: 0.001*S")
    result = stability(case(table, {}, {"S": 99, "I": 1}))
    assert (result.R0, result.initial_R) == pytest.approx((0, 5))
    assert "start has a reproduction number of 5, so an outbreak can come first" in result.summary
