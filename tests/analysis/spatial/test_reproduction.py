import numpy as np
import pytest
from scipy.optimize import brentq

from fem_epi import Mesh, make_case
from fem_epi.analysis.problem.problem import pose
from fem_epi.analysis.uniform.routing import is_uniform
from fem_epi.case.building import vary
from fem_epi.domain import shapes
from tests.analysis.local_cases import in_space, spatial_R0

LINE = {"interval": [0, 1], "cells": 100}
# Of -d φ'' + 1.1 φ = (1 + 0.8 cos πx) φ / R0 on (0, 1), by d.
ALLEN = {0.001: 1.565778196, 0.01: 1.428806166, 0.1: 1.129103903, 1: 0.9403351773, 10: 0.9123215939}


def allen(d, domain=LINE, **parameters):
    return make_case(
        "sis-allen",
        domain=domain,
        parameters={"beta": "1 + 0.8*cos(pi*x)", "gamma": 1.1, **parameters},
        diffusion={"S": 1, "I": d},
        initial={"S": 0.9, "I": 0.1},
    )


@pytest.mark.parametrize("d", ALLEN)
def test_reference_values(d):
    assert spatial_R0(allen(d)) == pytest.approx(ALLEN[d], abs=1e-7)


@pytest.mark.parametrize(
    "domain",
    [
        {"rectangle": [[0, 0], [1, 1]], "cells": [14, 14]},
        {"box": [[0, 0, 0], [1, 0.2, 0.2]], "cells": [16, 3, 3]},
    ],
)
def test_reference_value_on_a_few_hundred_cells(domain):
    assert spatial_R0(allen(0.01, domain)) == pytest.approx(ALLEN[0.01], abs=1e-4)


def test_a_coefficient_that_jumps_with_its_risk_map_and_error():
    # φ is cos(kx) where beta = 3, and cosh(q(1 - x)) where it is 0.
    d, q = 0.05, 0.05**-0.5
    k = brentq(lambda k: k * np.tan(k / 2) - q * np.tanh(q / 2), 0.1, 3.1)
    mesh = shapes.interval((0, 1), 100)
    x = mesh.points[:, 0]
    found = in_space(allen(d, mesh, beta=3.0 * (np.arange(100) < 50), gamma=1))
    assert abs(found.R0 - 3 / (1 + d * k**2)) < min(found.R0_error, 1e-6)
    mode = np.where(x < 0.5, np.cos(k * x), np.cos(k / 2) * np.cosh(q * (1 - x)) / np.cosh(q / 2))
    np.testing.assert_allclose(found.risk, mode, atol=1e-3)
    assert not found.new_infections[x > 0.51].any()


def test_no_diffusion_gives_the_largest_local_value():
    assert spatial_R0(allen(0)) == pytest.approx(1.8 / 1.1, rel=1e-9)


def test_limits():
    assert spatial_R0(allen(0.1, gamma=0)) == np.inf
    assert spatial_R0(allen(0.1, beta="0*x")) == 0


def test_vector_and_host():
    # The operator has the eigenvalues ±R0.
    model = {
        "compartments": ["S", "I", "U", "W"],
        "infected": ["I", "W"],
        "flows": ["S -> I: a*S*W", "I -> S: I", "U -> W: a*U*I", "W -> U: 4*W"],
    }
    diffusion = {"S": 1, "I": "1 + x", "U": 1, "W": 0.1}
    case = make_case(model, domain=LINE, parameters={"a": 3}, diffusion=diffusion, initial={"S": 1, "U": 4})
    assert spatial_R0(case) == pytest.approx(3, rel=1e-8)


def test_each_island_keeps_its_own_population():
    one = shapes.interval((0, 1), 20)
    mesh = Mesh(
        np.vstack([one.points, one.points + np.array([2, 0, 0])]), np.vstack([one.cells, one.cells + 21])
    )
    case = make_case(
        "seir",
        domain=mesh,
        parameters={"beta": 2, "sigma": "1 + x", "gamma": 0.5},
        diffusion={"S": "0.1*(S + E + I + R)", "E": 0, "I": 1, "R": 0},
        initial={"S": "x", "I": 0.1},
    )
    found = in_space(case)
    assert [piece.R0 for piece in found.pieces] == pytest.approx([4 * 0.6, 4 * 2.6])
    np.testing.assert_allclose(found.disease_free.profile[:, 0], np.repeat([0.6, 2.6], 21))
    assert [found.risk[:21].max(), found.risk[21:].max()] == pytest.approx([0.6 / 2.6, 1])
    assert [each.verdict for each in found.equilibria] == ["unstable"]


def test_an_immobile_population_stays_uneven():
    case = make_case(
        "sir",
        domain=LINE,
        parameters={"beta": 1, "gamma": 1.1},
        diffusion={"S": 0, "I": 0.1, "R": 0},
        initial={"S": "1 + 0.8*cos(pi*x)"},
    )
    assert not is_uniform(pose(case))
    assert spatial_R0(case) == pytest.approx(ALLEN[0.1], abs=1e-7)
    assert is_uniform(pose(vary(case, {"diffusion.S": 1})))
    assert is_uniform(pose(vary(case, {"initial.S": 1})))


def test_elasticities_follow_the_disease_free_state():
    values = {"Lambda": "1 + cos(pi*x)", "mu": 0.5, "sigma": 1.5, "beta": 2, "alpha": 1, "d": 0.05}
    case = make_case("si-bilinear", domain=LINE, parameters=values, diffusion={"S": 0.1, "I": "d"})
    found = in_space(case)
    profile = 2 + np.cos(np.pi * case.mesh.points[:, 0]) / (0.5 + 0.1 * np.pi**2)
    np.testing.assert_allclose(found.disease_free.profile[:, 0], profile, rtol=1e-4)
    assert found.elasticities["Lambda"] == found.elasticities["beta"] == pytest.approx(1, abs=1e-5)
    for name in ("mu", "sigma", "d"):
        up, down = (spatial_R0(vary(case, {f"parameters.{name}": values[name] * f})) for f in (1.001, 0.999))
        assert found.elasticities[name] == pytest.approx((up - down) / (0.002 * found.R0), abs=1e-4)


def test_coefficients_are_taken_at_the_stated_time():
    case = allen(0.1, beta={"times": [0, 5], "values": [1, "1 + 0.8*cos(pi*x)"]})
    assert [spatial_R0(case, t) for t in (0, 5)] == pytest.approx([1 / 1.1, ALLEN[0.1]])


@pytest.mark.parametrize(("d_S", "d_I"), [(1, 1e4), (1, 1e8), (1e8, 1e8)])
def test_fast_diffusion_averages_the_rates(d_S, d_I):
    case = vary(allen(d_I, {"interval": [0, 1], "cells": 2000}, gamma=0.99), {"diffusion.S": d_S})
    found = in_space(case)
    # To first order in 1/d, the cosine adds half its squared amplitude over d·π² to the mean.
    assert pytest.approx(1 / 0.99 + 0.32 / (d_I * np.pi**2), abs=1e-9) == found.R0
    free, endemic = found.equilibria
    assert (free.verdict, endemic.verdict) == ("unstable", "stable")
    assert free.growth == pytest.approx(0.01 + 0.32 / (d_I * np.pi**2), rel=1e-6)
    assert endemic.densities.sum() == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_slow_diffusion_leaves_the_best_place():
    found = in_space(allen(1e-8, {"interval": [0, 1], "cells": 1000}))
    assert pytest.approx(1.8 / 1.1, rel=3e-4) == found.R0
    assert [each.verdict for each in found.equilibria] == ["unstable", "stable"]
    assert found.disease_free.growth == pytest.approx(0.7, rel=1e-3)


@pytest.mark.parametrize("k", [1e-8, 1, 1e6, 1e8])
def test_a_boundary_from_harmless_to_deadly(k):
    flows = ["-> S: 1", "S ->: S", "S -> I: 3*S*I", "I ->: I"]
    case = make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": flows},
        domain={"rectangle": [[0, 0], [1, 1]], "cells": [16, 16]},
        diffusion={"S": 0.1, "I": 0.1},
        boundary={"all": {"I": f"-{k}*I"}},
        initial={"S": 1, "I": 0.01},
    )
    wave = brentq(lambda w: 0.1 * w * np.sin(w / 2) - k * np.cos(w / 2), 0, np.pi)
    found = in_space(case, explained=False)
    assert pytest.approx(3 / (1 + 0.2 * wave**2), rel=1e-5) == found.R0
    assert [each.verdict for each in found.equilibria] == ["unstable", "stable"]


def test_a_last_stage_with_no_way_out_changes_nothing():
    flows = ["S -> I: beta*S*I", "I -> C: 1.1*I"]
    case = make_case(
        {"compartments": ["S", "I", "C"], "infected": ["I", "C"], "flows": flows},
        domain=LINE,
        parameters={"beta": "1 + 0.8*cos(pi*x)"},
        diffusion={"S": 1, "I": 0.1, "C": 1e8},
        initial={"S": 1},
    )
    assert spatial_R0(case) == pytest.approx(ALLEN[0.1], abs=1e-7)
