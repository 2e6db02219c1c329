import json
import math

import numpy as np
import pytest

import fem_epi
from fem_epi.analysis.global_stability.monitor import RunMonitor
from fem_epi.analysis.global_stability.nearby import EquilibriumSearch
from fem_epi.analysis.global_stability.setting import Setting
from tests.analysis.local_cases import PREDATOR_PREY, model

pytestmark = pytest.mark.filterwarnings("error")


def ending(case, state):
    monitor = RunMonitor(case)
    monitor.observe(0, case.initial)
    entries, warnings = monitor.finish(1, np.broadcast_to(state, case.initial.shape))
    return entries["final_state"], warnings


def test_the_column_is_the_integral_of_the_functional_and_falls(published):
    result = fem_epi.simulate(published("djebara-et-al-table-1-pde-1", "initial.S=4", "initial.I=5"))
    start = 10 * (2 * (2 - 1 - math.log(2)) + 3 * (5 / 3 - 1 - math.log(5 / 3)))
    assert result.totals["lyapunov"][0] == pytest.approx(start, rel=1e-12)
    summary = result.summary
    assert (summary["lyapunov"]["rose"], summary["lyapunov"]["status"]) == (False, "observed")
    assert summary["bounds"]["holds"] and len(summary["bounds"]["checks"]) == 2
    assert summary["final_state"]["equilibrium"] == pytest.approx({"S": 2, "I": 3})
    assert summary["final_state"]["distance"] < 1e-4 and not result.warnings


def test_a_wrong_functional_is_seen_to_rise(own_model):
    summary = fem_epi.simulate(own_model({"endemic": "(S - S_eq)^2 + (I - I_eq)^2"})).summary
    assert summary["lyapunov"]["rose"] and summary["lyapunov"]["rose_at"] < 0.5


def test_a_late_small_rise_is_not_hidden_by_a_large_start(own_model):
    monitor = RunMonitor(own_model({"endemic": "(S - S_eq)^2"}))
    for t, s in enumerate([100, 2, 2.001, 2.05]):
        monitor.observe(t, np.array([[s, 3.0]]))
    assert monitor.finish(3, np.array([[2.0, 3.0]]))[0]["lyapunov"]["rose_at"] == 3


@pytest.mark.parametrize("start", ["initial.I=where(x < 1, 1, 0)", "initial.I=0", "initial.S=0"])
def test_zeros_in_a_logarithm_spoil_nothing(published, start):
    result = fem_epi.simulate(
        published("djebara-et-al-table-1-pde-1", start, "domain.cells=40", "time.end=3")
    )
    assert np.isfinite(result.totals["lyapunov"]).all()
    assert result.summary["lyapunov"]["rose"] is False and result.summary["lyapunov"]["skipped"] >= 1
    assert not any("unstable" in warning for warning in result.warnings)


def test_a_restored_monitor_remembers(own_model):
    case = own_model({"endemic": "(S - S_eq)^2"})
    first, second = RunMonitor(case), RunMonitor(case)
    for t, s in enumerate([6, 2.0]):
        first.observe(t, np.array([[s, 0.1]]))
    second.restore(json.loads(json.dumps(first.saved(), allow_nan=False)))
    state = np.array([[4.0, 1]])
    assert first.observe(2, state) == second.observe(2, state) == (pytest.approx(4),)
    assert second.finish(2, state) == first.finish(2, state)
    assert second.finish(2, state)[0]["lyapunov"]["rose"]


def test_a_broken_bound_is_reported(published):
    monitor = RunMonitor(published("djebara-et-al-table-1-ode-1"))  # S <= 8, N' <= 8 - N from 7.5
    monitor.observe(1, np.array([[7.0, 1.0]]))
    entries, warnings = monitor.finish(1, np.array([[2.0, 3.0]]))
    pointwise, total = entries["bounds"]["checks"]
    assert pointwise["holds"] and total["largest_ratio"] == pytest.approx(8 / (8 - 0.5 / math.e))
    assert entries["bounds"]["holds"] is False and len(warnings) == 1


@pytest.mark.parametrize("state", [[2000, 0, 0], [1999.98, 0, 1e-40], [1700, 1e-90, 1e-3]])
def test_example_2_warns_beside_its_unstable_state(published, state):
    report, (warning,) = ending(published("kamrujjaman-et-al-2022-example-2"), state)
    assert report["equilibrium"] == pytest.approx({"S": 2000, "I": 0, "R": 0})
    assert report["growth"] == pytest.approx(0.0095)
    assert "unstable" in warning and "I = 0.004425205" in warning


def test_its_stable_state_is_told_from_its_neighbours(published):
    report, warnings = ending(published("kamrujjaman-et-al-2022-example-2"), [1999.9, 0.00443, 0.0115])
    assert (report["near"], report["stability"], warnings) == (True, "stable", [])


def test_a_burnt_out_epidemic_gets_no_warning():
    tables = {"parameters": {"beta": 2, "gamma": 1}, "initial": {"S": 1, "I": 1e-4}, "time": {"end": 60}}
    result = fem_epi.simulate(fem_epi.make_case("sir", **tables))
    assert result.summary["final_state"]["near"] and not result.warnings
    assert result.summary["final_state"]["equilibrium"]["S"] == pytest.approx(0.2032, abs=2e-4)
    assert "lyapunov" not in result.totals


@pytest.mark.parametrize(("length", "stability"), [(1, "stable"), (10, "unstable")])
def test_a_uniform_start_does_not_hide_a_turing_instability(turing, length, stability):
    case = turing(length)
    report, warnings = ending(case, case.initial)
    assert (report["stability"], bool(warnings)) == (stability, stability == "unstable")


@pytest.mark.parametrize("rate", ["1 + S^2", "2 + sin(1/S)", "sqrt(S - 5)"])
def test_a_model_without_equilibria_is_not_an_error(rate):
    model = {"compartments": ["S"], "equations": {"S": f"1 + abs({rate})"}, "lyapunov": {"endemic": "S/S_eq"}}
    case = fem_epi.make_case(model, initial={"S": 6}, time={"end": 0.01})
    assert RunMonitor(case).columns == ()
    assert ending(case, case.initial)[0]["status"] == "not-established"


@pytest.mark.parametrize("seed", range(12))
def test_the_short_search_finds_the_endemic_state_at_any_scale(seed):
    random = np.random.default_rng(seed)
    inflow, mu, sigma, k, s, i = 10 ** random.uniform([-3, -5, -2, -4, -3, -9], [6, 0, 1, 2, 7, 3])
    r0 = 1 + 10 ** random.uniform(-2, 2)
    beta = r0 * mu * sigma / inflow
    parameters = {"Lambda": inflow, "mu": mu, "sigma": sigma, "k": k, "beta": beta, "alpha": 1}
    found = EquilibriumSearch(Setting(fem_epi.make_case("si-saturated", parameters=parameters))).around(
        np.array([s, i])
    )
    assert sorted(state[1] for state in found) == pytest.approx(
        [0, mu * (r0 - 1) / (beta + k * mu)], rel=1e-8
    )


def test_bounds_follow_coefficients_that_vary_in_space(published):
    varying = [
        "parameters.Lambda=4 + x",
        "parameters.mu=1 + x/10",
        "parameters.beta=1 + sin(x)",
        "time.end=2",
    ]
    summary = fem_epi.simulate(published("djebara-et-al-table-1-pde-1", *varying, "domain.cells=20")).summary
    pointwise, total = (check["bound"] for check in summary["bounds"]["checks"])
    assert pointwise.startswith("S <= 14 ") and total.startswith("N' <= 9 - 1*N ")
    assert summary["bounds"]["holds"] and not summary["lyapunov"]["recorded"]


def test_no_bound_is_claimed_for_a_compartment_that_others_feed(published):
    case = published("kamrujjaman-et-al-2022-example-3")  # R returns to S
    checks = RunMonitor(case).finish(0, case.initial)[0]["bounds"]["checks"]
    assert [check["bound"][:20] for check in checks] == ["N' <= 100 - 0.004*N "]


def test_under_seasons_nothing_is_promised_of_what_follows():
    seasons = {"beta": "0.08*(1 + 0.5*cos(2*pi*t/365))", "gamma": 0.1}  # falls by exp(-7.3) a year
    case = fem_epi.make_case("sis", parameters=seasons, initial={"S": 0.999, "I": 0.001}, time={"end": 730})
    result = fem_epi.simulate(case)
    assert not result.warnings and result.summary["final_state"]["stability"] == "undecided"


def test_after_the_last_step_of_a_coefficient_the_ending_is_judged():
    steps = {"beta": {"times": [0, 0.5], "values": [0.01, 0.3]}, "gamma": 0.1}
    case = fem_epi.make_case("sis", parameters=steps, initial={"S": 1, "I": 1e-9}, time={"end": 1})
    assert "will grow again" in ending(case, case.initial)[1][0]


@pytest.mark.parametrize("people", [1e6, 1e12])
def test_a_plateau_is_not_near_the_disease_free_state(people):
    contacts = f"(0.05 + 0.35/(1 + exp((I - 5000)/100)))*S*I/{people}"
    table = model("S I R", "I", f"S -> I: {contacts}", "I -> R: 0.1*I")
    case = fem_epi.make_case(table, initial={"S": people, "I": 10}, time={"end": 365})
    result = fem_epi.simulate(case)
    assert (result.summary["final_state"]["near"], list(result.warnings)) == (False, [])


@pytest.mark.parametrize("state", [[5.01, 1e-20, 3.21], [9, 1e-20, 2], [13.99, 1e-20, 1e-3]])
def test_an_infection_that_dies_out_on_a_cycle_is_not_said_to_return(state):
    tables = {"parameters": {"K": 14}, "initial": {"S": 5, "I": 0.001, "P": 3}, "time": {"end": 1}}
    report, warnings = ending(fem_epi.make_case(PREDATOR_PREY, **tables), state)
    said = " ".join([report["sentence"], *warnings])
    assert "will grow" not in said and "on its way" not in said
