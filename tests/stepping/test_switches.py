"""Rates that switch by district, sweep across the mesh, or change every day."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import make_case, simulate
from fem_epi.case import signals
from fem_epi.stepping import esdirk
from tests.builders import by_finite_differences, interval, largest_error
from tests.stepping.test_incidence import districts


def _campaign(rate, domain, diffusion=0, time=None, **tables):
    model = {"compartments": ["S", "V"], "flows": ["S -> V: v*S"]}
    tables |= {"parameters": {"v": rate, **tables.get("parameters", {})}, "initial": {"S": 1}}
    tables["diffusion"] = {"S": diffusion, "V": diffusion}
    return simulate(make_case(model, domain=domain, time=time or {"end": 365, "every": 365}, **tables))


def _worst_error(result, exposure):
    """The largest relative L2 error of V, whose exact value is 1 − exp(−∫v dt)."""
    exact = -np.expm1(-exposure(result.times[:, None], result.mesh.points[:, 0]))
    errors, sizes = (np.linalg.norm(values, axis=1) for values in (result.fields["V"] - exact, exact))
    return (errors / (sizes + 1e-300)).max()


def test_a_day_of_vaccination_that_differs_by_district_happens(engine):
    start = {"regions": {"west": 100, "east": 200}}
    result = _campaign("1.4*(start < t < start + 1)", districts(), parameters={"start": start})
    assert result.totals["V"][-1] == pytest.approx(10 * (1 - np.exp(-1.4)), rel=1e-4)


@pytest.mark.slow
def test_a_moving_onset_with_diffusion():
    """Each node's mean delay is half a day; the spread of the delays changes V by less than 1e-6."""
    result = _campaign("0.01*(t > 200 + x/10)", interval(10, 200), diffusion=0.1)
    assert result.totals["V"][-1] == pytest.approx(10 * (1 - np.exp(-1.645)), rel=1e-5)


@pytest.mark.parametrize("engine", ["krylov"], indirect=True)
@pytest.mark.parametrize(("rate", "length"), [(0.05, 1000), pytest.param(0.7, 2, marks=pytest.mark.slow)])
def test_a_front_of_switches_crosses_thousands_of_nodes_in_far_fewer_steps(engine, rate, length):
    tables = {"counts": {"doses": "v*S"}, "time": {"end": 100, "every": 3.3}}
    result = _campaign(f"{rate}*(0 < t - 10 - x^2/2 < {length})", interval(10, 5000), **tables)
    assert _worst_error(result, lambda t, x: rate * np.clip(t - 10 - x**2 / 2, 0, length)) < 1e-3
    assert result.incidence["doses"].sum() == pytest.approx(result.totals["V"][-1], rel=1e-5)
    assert result.summary["solver"]["steps"] < 1500


def test_a_narrow_smooth_pulse_that_differs_by_district_is_not_stepped_over():
    start = {"regions": {"west": 100, "east": 200}}
    result = _campaign("50*exp(-((t - start)/0.01)^2)", districts(), parameters={"start": start})
    assert result.final[:, 1] == pytest.approx(1 - np.exp(-0.5 * np.sqrt(np.pi)), rel=1e-3)


def test_a_switch_of_diffusion_that_differs_by_place_happens():
    """Where people move at all they move for a day, which is long enough to level them."""
    tables = {"initial": {"U": "x < 2"}, "time": {"end": 365}}
    moving = "1e3*(0 < t - 200 - (x > 5)/2 < 1)"
    model = {"compartments": ["U"], "equations": {"U": "0"}}
    result = simulate(make_case(model, domain=interval(10, 10), diffusion={"U": moving}, **tables))
    assert result.final[:, 0] == pytest.approx(0.15, rel=1e-3)


def test_a_run_says_when_the_search_for_switches_gave_up(monkeypatch):
    monkeypatch.setattr(signals, "_BUDGET", 1000)
    result = _campaign("sin(t) < same", interval(1, 2), parameters={"same": "sin(t)"})
    assert any("may step over a short one" in warning for warning in result.warnings)


@pytest.mark.parametrize("between", ["steps", pytest.param("linear", marks=pytest.mark.slow)])
def test_a_year_of_daily_rates_takes_at_most_five_times_the_steps_of_a_smooth_one(tmp_path, between):
    days = np.arange(366)
    rates = (0.25 + 0.08 * np.sin(days / 30)) * np.random.default_rng(5).uniform(0.7, 1.3, len(days))
    np.savetxt(
        table := tmp_path / "rates.csv", np.c_[days, rates], "%.17g", ",", header="t,beta", comments=""
    )

    def run(beta):
        tables = {"initial": {"S": 1, "I": 1e-4}, "time": {"end": 365, "every": 1}}
        return simulate(make_case("sir", parameters={"beta": beta, "gamma": 0.2}, **tables))

    def rate(t, u, day):
        beta = rates[day] if between == "steps" else np.interp(t, days, rates)
        return [-beta * u[0] * u[1], (beta * u[0] - 0.2) * u[1]]

    daily = run({"table": str(table), "column": "beta", "time_column": "t", "between": between})
    expected = [[1, 1e-4]]
    for day in days[:-1]:
        expected.append(
            solve_ivp(rate, (day, day + 1), expected[-1], "DOP853", args=[day], rtol=1e-9, atol=0).y[:, -1]
        )
    assert np.c_[daily.totals["S"], daily.totals["I"]] == pytest.approx(np.array(expected), rel=1e-3, abs=0)
    assert daily.summary["solver"]["steps"] <= 5 * run("0.25 + 0.08*sin(t/30)").summary["solver"]["steps"]


def test_the_one_step_method_meets_its_order_conditions():
    a, c = esdirk.A, esdirk.C
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    densities, orders = np.array([1, 2, 3, 6, 4, 8, 12, 24]), np.array([1, 2, 3, 3])
    assert a.sum(axis=1) == pytest.approx(c, abs=1e-15)
    assert trees @ a[-1] == pytest.approx(1 / densities, rel=1e-13)
    assert trees[:4] @ esdirk.EMBEDDED == pytest.approx(1 / densities[:4], rel=1e-13)
    assert trees[:4] @ esdirk.dense_weights(0.3) == pytest.approx(0.3**orders / densities[:4], rel=1e-12)


@pytest.mark.slow
def test_daily_rates_that_differ_by_district_take_a_few_steps_a_day():
    days, cells, diffusion = np.arange(40), 80, np.array([0, 0.01, 0])
    rates = 0.25 * (1 + 0.05 * np.random.default_rng(0).normal(size=(len(days), cells + 1)))
    tables = {"diffusion": dict(zip("SIR", diffusion, strict=True)), "time": {"end": 40, "every": 1}}
    parameters = {"beta": {"times": days.tolist(), "values": list(rates)}, "gamma": 1 / 7}
    case = make_case(
        "sir", domain=interval(1, cells), parameters=parameters, initial={"S": 1, "I": 1e-4}, **tables
    )
    result, expected = simulate(case), [case.initial]
    for beta in rates:

        def reactions(t, S, I, R, beta=beta):
            return -beta * S * I, beta * S * I - I / 7, I / 7

        expected.append(by_finite_differences(reactions, diffusion, expected[-1], 1, [1.0])[0])
    assert largest_error(result, np.array(expected)) < 1e-3
    assert result.summary["solver"]["steps"] < 5 * len(days)
