import meshio
import numpy as np
import pytest
from scipy.integrate import solve_bvp

from fem_epi import make_case, read_mesh, simulate, stability
from fem_epi.analysis.linear import solving
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spatial import growth
from fem_epi.case.building import vary
from fem_epi.files import shipped_folder
from tests.analysis.local_cases import in_space

LINE = {"interval": [0, 1], "cells": 100}
SQUARE = {"rectangle": [[0, 0], [6, 6]], "cells": [12, 12]}
TURING = shipped_folder() / "cases/turing-patterns/model.toml"


def verdicts(found):
    return [(each.kind, each.verdict) for each in found.equilibria]


def allen(domain=LINE, d=0.1):
    parameters = {"beta": "1 + 0.8*cos(pi*x)", "gamma": 1.1}
    diffusion, initial = {"S": d, "I": d}, {"S": 0.9, "I": 0.1}
    return make_case("sis-allen", domain=domain, parameters=parameters, diffusion=diffusion, initial=initial)


def sirs(domain, **tables):
    parameters = {"beta": "2 + sin(x)*cos(y)", "gamma": 1, "eta": 0.1}
    diffusion, initial = {"S": 0.3, "I": 0.05, "R": 0}, {"S": "1 + 0.1*x", "I": 0.01}
    return make_case(
        "sirs", domain=domain, parameters=parameters, diffusion=diffusion, initial=initial, **tables
    )


def turing(domain, beta, d=6):
    parameters = {"Lambda": 1, "mu": 1, "sigma": 1.8, "beta": beta}
    initial = {"S": "0.34 + cos(x)/100", "I": 0.24}
    return make_case(
        TURING, domain=domain, parameters=parameters, diffusion={"S": d, "I": 1}, initial=initial
    )


def test_endemic_profile_solves_the_boundary_value_problem():
    # With equal diffusion S + I is 1 everywhere, which leaves a logistic equation.
    case = allen()
    x = case.mesh.points[:, 0]

    def slopes(x, u):
        return u[1], (1.1 - (1 + 0.8 * np.cos(np.pi * x)) * (1 - u[0])) * u[0] / 0.1

    true = solve_bvp(slopes, lambda a, b: (a[1], b[1]), x, [0.3 + 0 * x, 0 * x], tol=1e-8).sol(x)[0]
    found = in_space(case)
    assert verdicts(found) == [("disease-free", "unstable"), ("endemic", "stable")]
    np.testing.assert_allclose(found.equilibria[1].profile, np.column_stack([1 - true, true]), atol=1e-4)


def test_below_the_threshold_a_conserved_total_is_no_instability():
    assert verdicts(in_space(allen(d=1))) == [("disease-free", "stable")]


def test_a_simulation_ends_at_the_stable_state():
    case = sirs({"interval": [0, 3], "cells": 40}, time={"end": 600, "tolerance": 1e-6})
    endemic = in_space(case).equilibria[-1]
    assert endemic.verdict == "stable"
    np.testing.assert_allclose(endemic.profile, simulate(case).final, atol=1e-5)


def test_a_barely_varying_coefficient_gives_the_constant_answers():
    domain = {"interval": [0, 1], "cells": 30}
    constant, found = stability(turing(domain, 35)), in_space(turing(domain, "35 + 1e-7*x"))
    assert verdicts(found) == verdicts(constant)
    assert len(found.equilibria) == 3  # the saddle between the two stable states is among them
    for ours, theirs in zip(found.equilibria, constant.equilibria, strict=True):
        assert ours.state == pytest.approx(theirs.state, abs=1e-6)
        assert ours.growth == pytest.approx(theirs.growth, abs=1e-5)


def test_a_turing_unstable_state_leads_to_a_stable_pattern():
    case = turing({"interval": [0, 10], "cells": 60}, "35 + 0.001*x")
    endemic = [each for each in in_space(case).equilibria if each.kind == "endemic"]
    assert max(np.abs(Problem(case, 0.0).rate(each.profile)).max() for each in endemic) < 1e-9
    assert [each.verdict for each in endemic if np.ptp(each.profile[:, 1]) < 0.01] == ["unstable"] * 2
    assert "stable" in [each.verdict for each in endemic if np.ptp(each.profile[:, 1]) > 0.1]


def test_r0_of_one_is_marginal():
    parameters = {"Lambda": "1 + x", "mu": 1, "sigma": 1, "beta": 2}
    case = make_case("si-standard", domain=LINE, parameters=parameters, diffusion={"S": 1, "I": 1})
    assert verdicts(in_space(case)) == [("disease-free", "marginal")]


def test_imported_infection_leaves_no_disease_free_state():
    case = make_case(
        "si-standard",
        domain=LINE,
        parameters={"Lambda": 1, "mu": 1, "sigma": 1, "beta": 0},
        diffusion={"S": 1, "I": 1},
        boundary={"left": {"I": 0.1}},
    )
    found = in_space(case)
    assert (found.R0, verdicts(found)) == (None, [("endemic", "stable")])
    assert found.equilibria[0].state["I"] == pytest.approx(0.1 / 2)  # what enters dies at the rate 2


@pytest.mark.parametrize(
    "case",
    [
        lambda: sirs(SQUARE),
        lambda: turing(SQUARE, "33 + 0.2*x", d=1),  # grows in oscillations
        lambda: vary(sirs(SQUARE), {"diffusion.S": 0, "diffusion.I": 1e-3}),
    ],
)
def test_the_methods_for_large_meshes_agree_with_dense_ones(monkeypatch, case):
    dense = in_space(case())
    monkeypatch.setattr(growth, "MOST_DENSE", 0)
    monkeypatch.setitem(solving._SMALL, 2, 100)
    large = in_space(case())
    assert verdicts(large) == verdicts(dense)
    for ours, theirs in zip(large.equilibria, dense.equilibria, strict=True):
        np.testing.assert_allclose(ours.profile, theirs.profile, atol=1e-7)
        assert (ours.growth, ours.instability) == (pytest.approx(theirs.growth, rel=1e-4), theirs.instability)


def test_the_command(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        'model = "sis-allen"\ndomain = { interval = [0, 1], cells = 50 }\ninitial = { S = 0.9, I = 0.1 }\n'
        'parameters = { beta = "1 + 0.8*cos(pi*x)", gamma = 1.1 }\ndiffusion = { S = 1, I = 0.1 }\n'
    )
    report = cli("stability", tmp_path, "--json", "-o", tmp_path / "risk.vtu").json
    assert report["R0"] == pytest.approx(1.129103903, abs=1e-6)
    for each in report["equilibria"]:
        assert sum(each["state"].values()) == pytest.approx(1)
        assert each["modes"] == each["unstable_modes"] == each["unstable_bands"] == []
    fields = meshio.read(tmp_path / "risk.vtu").point_data
    assert {"risk", "S_1_disease_free", "I_2_endemic"} <= fields.keys()
    assert (np.diff(fields["risk"].ravel()) < 0).all()


@pytest.mark.slow
def test_lombardy():
    mesh = read_mesh(shipped_folder() / "meshes/lombardy.vtu")
    case = make_case(
        "sis-allen",
        domain=mesh,
        parameters={"beta": "0.1 + 0.3*population/(population + 1000)", "gamma": 0.2},
        diffusion={"S": 0.5, "I": 0.5},
        initial={"S": "population", "I": 0.01},
    )
    found, people = in_space(case), mesh.point_fields["population"]
    local = (0.1 + 0.3 * people / (people + 1000)) / 0.2
    assert mesh.node_measures @ local / mesh.measure < found.R0 < local.max()
    assert np.argmax(found.risk) in mesh.cells[mesh.regions["Milano"]]
    assert 0 < found.R0_error < 1e-3
    assert not any("cut short" in note for note in found.notes)
    assert verdicts(found) == [("disease-free", "unstable"), ("endemic", "stable")]
    totals = [mesh.node_measures @ u.sum(axis=1) for u in (found.equilibria[1].profile, case.initial)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-8)


def closed(incidence):
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": [f"S -> I: {incidence}", "I -> S: I"]}
    domain, initial = {"interval": [0, 10], "cells": 50}, {"S": 0.99, "I": 0.01}
    return make_case(model, domain=domain, diffusion={"S": 1, "I": 1}, initial=initial)


@pytest.mark.slow
def test_a_continuum_of_steady_states_is_listed_once():
    flows = ["S -> I: S*B", "I -> R: I", "B ->: B"]  # everyone ends in R, and stays where that happens
    case = make_case(
        {"compartments": ["S", "I", "R", "B"], "infected": ["I", "B"], "flows": flows},
        domain={"interval": [0, 1], "cells": 20},
        diffusion={"S": 0.1, "I": 1, "R": 0, "B": 1},
        boundary={"left": {"B": {"fixed": 1}}},
        initial={"S": 1},
    )
    assert [each.family for each in in_space(case).equilibria] == [True]


def test_the_saddle_of_a_backward_bifurcation():
    found = in_space(closed("(0.6 + 0.02*x)*S*I*(1 + 8*I)"))
    assert found.R0 < 1
    assert verdicts(found) == [("disease-free", "stable"), ("endemic", "unstable"), ("endemic", "stable")]


def test_incidence_with_an_infinite_slope_always_invades():
    found = in_space(closed("(0.6 + 0.02*x)*S*sqrt(I)"))
    assert (found.R0, found.disease_free.verdict) == (np.inf, "unstable")


def test_growth_when_compartments_differ_a_thousandfold(monkeypatch):
    case = make_case(
        "si-bilinear",
        domain={"interval": [0, 1e6], "cells": 100},
        parameters={"Lambda": "40*(1 + x/1e6)", "mu": 4e-5, "sigma": 0.2, "beta": 1e-6, "alpha": 1},
        diffusion={"S": 1e6, "I": 1e6},
    )
    endemic = in_space(case).equilibria[-1]
    monkeypatch.setattr(growth, "MOST_DENSE", 0)
    found = growth.rightmost(Problem(case, 0.0), endemic.profile)
    assert found.value.real == pytest.approx(endemic.growth, rel=1e-4)
