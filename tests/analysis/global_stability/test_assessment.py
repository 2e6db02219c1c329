import json

import numpy as np
import pytest

import fem_epi
from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.cli.stability_global import print_global
from fem_epi.strict_json import dumps

DYING, SPREADING = "djebara-et-al-table-2-pde-3", "djebara-et-al-table-2-pde-1"


def assessed(case):
    return json.loads(dumps(assess(case, fem_epi.stability(case, k=2))))


def last(case):
    return assessed(case)["equilibria"][-1]


def finding(argument, start):
    return next(each for each in argument["conditions"] if each["condition"].startswith(start))


def test_theta_has_the_published_interval(published, capsys):
    report = assessed(published(DYING))
    (functional,) = report["equilibria"][0]["functionals"]
    assert report["status"] == "theorem" and "Theorem 4" in report["sentence"]
    assert functional["free"]["interval"] == pytest.approx([25 / 24, 2], rel=1e-12)
    print_global(report)
    assert "25/24" in capsys.readouterr().out


def test_a_parameter_may_fix_theta(published):
    (functional,) = last(published(DYING, "parameters.theta=1"))["functionals"]
    assert (functional["free"]["value"], functional["free"]["holds"]) == (1, False)
    assert functional["counterexample"]["kind"] == "diffusion"


def test_an_interval_of_one_point_is_not_empty(published):
    case = published("djebara-et-al-table-2-ode-2", "parameters.beta=12/5")  # R0 = 1
    (functional,) = last(case)["functionals"]
    assert functional["free"]["interval"] == pytest.approx([1, 1]) and functional["status"] == "theorem"


@pytest.mark.parametrize("name", ["mellah-2023-pde-1", "bouaziz-2023-pde-1"])
def test_an_empty_interval_leaves_the_conclusion_to_a_certificate(published, name):
    report = last(published(name))
    assert report["functionals"][0]["free"]["interval"] is None
    assert report["functionals"][0]["status"] == "not-established"
    assert report["status"] == report["castillo_chavez"]["status"] == "certificate"


@pytest.mark.parametrize(
    ("phi", "holds", "status"),
    [
        ("log(1 + I)", [True, True], "theorem"),
        ("1 - exp(-I)", [True, True], "theorem"),
        ("tanh(I)", [True, True], "theorem"),
        ("I/(1 + I^2/1e12)", [False, True], "not-established"),
        ("I + I^2/(1 + I^2)", [True, False], "not-established"),
        ("min(I, 2)", [False, None], "not-established"),
        ("min(I, 1 + I/2)", [None, None], "not-established"),
    ],
)
def test_a_case_s_own_phi_is_checked(published, phi, holds, status):
    report = last(published(SPREADING, f"define.phi={phi}"))
    found = [finding(report["functionals"][0], start)["holds"] for start in ("0 < I*phi'", "I*phi'(I) <=")]
    assert (found, report["status"]) == (holds, status)


@pytest.mark.parametrize(
    "override",
    [
        "define.phi=alpha*I/(1 + k*I + S/100)",
        "diffusion.I=0",
        "diffusion.I=1 + S",
        "diffusion.I=2 + x/100",
        "diffusion.S=3 + t",
        "parameters.beta={ times = [0, 5], values = [0.6, 0.1] }",
        "parameters.beta=0.6 + x/1000",
        "boundary.all.S=0.01",
    ],
)
def test_no_theorem_is_cited_outside_its_setting(published, override):
    report = assessed(published(SPREADING, override, "domain.cells=20"))
    assert report["status"] == "not-established" and '"theorem"' not in json.dumps(report)


def test_the_volterra_functional_can_rise_under_standard_incidence(published):
    inflow, beta, mu, sigma = 8, 1.2, 0.02, 1
    values = {"beta": beta, "mu": mu, "sigma": sigma}
    report = last(published("bouaziz-2023-ode-2", *(f"parameters.{k}={v}" for k, v in values.items())))
    (functional,) = report["functionals"]
    assert all(each["holds"] for each in functional["conditions"]) and report["status"] == "not-established"
    s, i = functional["counterexample"]["state"].values()
    s_eq = inflow / (beta - sigma)
    i_eq, new = s_eq * (beta / (mu + sigma) - 1), beta * s * i / (s + i)
    derivative = (1 - s_eq / s) * (inflow - new - mu * s) + (1 - i_eq / i) * (new - (mu + sigma) * i)
    assert functional["counterexample"]["value"] == pytest.approx(derivative) and derivative > 0


def test_a_wrong_functional_gets_a_counterexample(own_model, capsys):
    report = assessed(own_model({"endemic": "S_eq*volterra(S/S_eq) + 1.01*I_eq*volterra(I/I_eq)"}))
    s, i = report["equilibria"][1]["functionals"][0]["counterexample"]["state"].values()
    assert (1 - 2 / s) * (8 - s * i - s) + 1.01 * (i - 3) * (s - 2) > 0
    print_global(report)
    assert f"S = {s:.7g}, I = {i:.7g}" in " ".join(capsys.readouterr().out.split())


def test_a_functional_must_be_least_at_the_equilibrium(own_model):
    report = last(own_model({"disease-free": "-S"}, parameters={"beta": 0.1}))
    assert report["functionals"][0]["counterexample"] is not None


def test_a_right_functional_of_one_s_own_is_no_theorem(own_model):
    entry = {"integrand": "S_eq*volterra(S/S_eq) + I_eq*volterra(I/I_eq)", "source": "Me, Theorem 1"}
    report = last(own_model({"endemic": entry}))
    (functional,) = report["functionals"]
    assert functional["searched"] and functional["counterexample"] is None and not functional["cited"]
    assert report["status"] == "not-established" and "no proof" in report["sentence"]
    assert report["volterra_lyapunov"]["result"] == "semidefinite"  # J has 0 on its diagonal


def test_hiv_dies_out_by_the_castillo_chavez_conditions(published):
    report = last(published("bouchiba-hadji-2020-controlled"))
    assert report["status"] == "theorem"
    matrix = np.array([[0.15 * 0.6 - 0.27, 0.15 * 0.16, 0.15 * 0.02], [0.15, -0.17, 0], [0.1, 0.15, -0.32]])
    weights = list(finding(report["castillo_chavez"], "A is stable")["weights"].values())
    assert min(weights) > 0 and (weights @ matrix < 0).all()


def test_the_hiv_matrix_p_is_only_semidefinite_while_j_is_strict(published):
    report = last(published("bouchiba-hadji-2020-endemic-alpha-0"))
    assert report["functionals"][0]["weights"]["result"] == "semidefinite"
    assert report["status"] == "not-established"
    for each in (report, last(published("bouchiba-hadji-2020-endemic"))):
        assert (each["volterra_lyapunov"]["result"], each["volterra_lyapunov"]["scope"]) == (
            "strict",
            "local",
        )


@pytest.mark.parametrize("length", [1, 10])
def test_a_turing_jacobian_gets_no_m_and_bistability_no_certificate(turing, length):
    report = assessed(turing(length))
    assert report["equilibria"][-1]["volterra_lyapunov"]["M"] is None
    assert finding(report["equilibria"][0]["castillo_chavez"], "H2")["evidence"] == "counterexample"
    assert report["status"] == "not-established"


def test_a_closed_model_gets_no_global_claim():
    case = fem_epi.make_case("sir", parameters={"beta": 0.1, "gamma": 1}, initial={"S": 1, "I": 0.1})
    assert assessed(case)["status"] == "not-established"


@pytest.mark.parametrize(("integrand", "refuted"), [("(I - I_eq)^2", False), ("(I - 1.1*I_eq)^2", True)])
def test_a_well_mixed_search_keeps_the_conserved_total(integrand, refuted):
    flows = ["S -> I: 2*S*I", "I -> S: I"]
    model = {
        "compartments": ["S", "I"],
        "infected": ["I"],
        "flows": flows,
        "lyapunov": {"endemic": integrand},
    }
    found = last(fem_epi.make_case(model, initial={"S": 1, "I": 0.1}))["functionals"][0]["counterexample"]
    assert (found is not None) == refuted
    if refuted:
        assert sum(found["state"].values()) == pytest.approx(1.1) and 0.6 < found["state"]["I"] < 0.66
