import numpy as np
import pytest
from scipy.special import i0

from fem_epi import make_case, simulate
from fem_epi.analysis.periodic import in_space as floquet
from fem_epi.analysis.periodic import threshold
from fem_epi.analysis.stability import seasons

LINE = {"interval": [0, 1], "cells": 24}
DEATHS = ["S ->: mu*S", "I ->: mu*I", "R ->: mu*R"]


def sis(beta, gamma=1, **tables):
    tables = {"initial": {"S": 1}} | tables
    return make_case("sis", parameters={"beta": beta, "gamma": gamma}, **tables)


def in_space(beta, d=0.1, **tables):
    return sis(beta, domain=LINE, diffusion={"S": 1, "I": d}, **tables)


def seir(b=13, **tables):
    rates = {"beta": f"{b}*(1 + 0.8*cos(2*pi*t))", "sigma": 12, "gamma": 12}
    return make_case("seir", parameters=rates, initial={"S": 1, "I": 1e-9}, **tables)


def sir(flows, parameters, **tables):
    model = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": [*flows, *DEATHS]}
    return make_case(model, parameters=parameters, **tables)


@pytest.mark.parametrize(
    ("beta", "mean"),
    [
        ("0.08*(1 + 0.5*cos(2*pi*t/365))", 0.08),
        ("where(mod(t, 7) < 5, 0.2, 0.06)", 0.16),
        ("0.05 + 100*exp(-((mod(t, 365) - 100)/0.1)^2)", 0.05 + 10 * np.sqrt(np.pi) / 365),
        ("20*exp(3*cos(2*pi*t/365))", 20 * i0(3)),  # grows by exp(35,000) a year
    ],
)
def test_one_infected_compartment_feels_only_the_mean(beta, mean):
    found = seasons(sis(beta, 0.1))
    assert (found.R0, found.growth) == pytest.approx((mean / 0.1, mean - 0.1), rel=1e-7)
    assert found.verdict == ("unstable" if mean > 0.1 else "stable")


def test_latency_makes_the_seasons_count():
    found = seasons(seir())
    assert (found.period, found.R0, found.verdict) == (1, pytest.approx(0.9912016724, abs=1e-7), "stable")
    assert seasons(seir(13 / 0.9912016724)).growth == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("b", [12.9, 13.3])
def test_a_run_grows_or_dies_as_foretold(b):
    case = seir(b, time={"end": 4, "every": 1, "tolerance": 1e-7})
    infected, found = simulate(case).totals["I"], seasons(case)
    assert np.log(infected[4] / infected[3]) == pytest.approx(found.growth, rel=1e-3)
    assert (found.R0 > 1) == (infected[4] > infected[3]) == (b > 13)


@pytest.mark.slow
def test_half_of_the_susceptible_are_vaccinated_at_once():
    pulse = "where(mod(t, 2) < 1e-7, log(2)/1e-7, 0)"
    flows = ["-> S: mu", "S -> I: 1800*S*I", "I -> R: 100*I", "S -> R: v*S"]
    found = seasons(sir(flows, {"mu": 0.02, "v": pulse}, initial={"S": 1}))
    mean = 1 - 0.5 * np.expm1(0.04) / (0.04 * (np.exp(0.04) - 0.5))
    assert pytest.approx(1800 * mean / 100.02, rel=1e-6) == found.R0


@pytest.mark.slow
def test_slow_seasonal_births_with_no_initial_data():
    flows = ["-> S: 5*mu*(1 + cos(t))", "S -> I: (1 + sin(t))*S*I", "I -> R: I"]
    found = seasons(sir(flows, {"mu": 1e-4}))
    assert pytest.approx(5 * (1 + 1e-4 / (2 + 2e-8)) / 1.0001, rel=1e-7) == found.R0


@pytest.mark.slow
def test_a_seasonal_population_that_grows_from_a_few():
    flows = ["-> S: (1.1 + 0.5*cos(t))*S - S^2/40", "S -> I: S*I", "I -> R: I"]
    found = seasons(sir(flows, {"mu": 1}, initial={"S": 1e-4}))
    assert pytest.approx(4 / 2, rel=1e-6) == found.R0  # the mean of S'/S is 0


def test_limits():
    assert [
        np.inf,
        0,
    ] == [seasons(sis("2 + cos(t)", 0)).R0, seasons(sis(0, "2 + cos(t)")).R0]
    assert seasons(sis("1 + cos(t)")).verdict == "marginal"
    assert seasons(sis(2)) is None


def test_a_stated_period_for_a_table():
    beta = {"times": [0, 1, 4, 5], "values": [5, 1, 5, 1]}
    found = seasons(sis(beta, time={"end": 8, "period": 4}))
    assert (found.R0, found.notes) == (pytest.approx(2), ())
    assert "do not repeat" in seasons(sis(beta, time={"end": 8, "period": 3})).notes[0]


@pytest.mark.parametrize(
    ("flow", "tables", "reason"),
    [
        ("-> I: where(mod(t, 2) > 1, 0.1, 0)", {}, "enters from outside"),
        ("S -> I: cos(t)*S*I", {}, "negative"),
    ],
)
def test_what_has_no_periodic_r0_says_why(flow, tables, reason):
    found = seasons(sir(["-> S: 1", flow], {"mu": 1}, initial={"S": 1}, **tables))
    assert (found.R0, found.verdict) == (None, "marginal")
    assert reason in found.notes[0]


def test_a_season_that_swings_from_end_to_end():
    found = seasons(in_space("2*(1 + cos(pi*x)*cos(2*pi*t))"))
    assert abs(found.R0 - 2.01213485) < min(found.error, 2e-5)


def test_even_rates_on_a_mesh_are_well_mixed():
    found = seasons(seir(domain=LINE, diffusion=dict.fromkeys("SEIR", 1)))
    assert pytest.approx(0.9912016724, abs=1e-7) == found.R0


@pytest.mark.slow
def test_a_fixed_boundary_and_seasonal_movement():
    found = seasons(in_space("3 + cos(t)", "0.1 + sin(t)/20", boundary={"all": {"I": {"fixed": 0}}}))
    loss = 1 + 0.1 * np.pi**2
    assert (found.R0, found.growth) == pytest.approx((3 / loss, 3 - loss), rel=2e-5)


@pytest.mark.slow
def test_the_savings_for_a_large_mesh_keep_three_digits(monkeypatch):
    monkeypatch.setattr(threshold, "_MOST_SHARP", 0)
    monkeypatch.setattr(threshold, "_MOST_REFINED", 0)
    monkeypatch.setattr(floquet, "_KEPT_UNKNOWNS", 0)
    beta = "0.3*(1 + 0.6*cos(2*pi*t/365))"
    found = seasons(in_space(beta, 0.01, gamma=0.1, boundary={"all": {"I": {"fixed": 0}}}))
    loss = 0.1 + 0.01 * (48 * np.sin(np.pi / 48)) ** 2  # with the mesh's own eigenvalue
    assert (found.R0, found.growth) == pytest.approx((0.3 / loss, 0.3 - loss), rel=1e-3)
    assert "that of this mesh" in found.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("b", "met"), [(0.5, "I"), (1.1, "far")])
def test_a_run_in_space_with_seasonal_births_grows_or_dies_as_foretold(b, met):
    case = sir(
        ["-> S: (1 + x)*(1 + cos(2*pi*t - 2*x))", f"S -> I: {b}*S*{met}", "I -> R: I/10"],
        {"mu": 1},
        domain={"interval": [0, 1], "cells": 40},
        couplings={"far": {"of": "I", "kernel": "exp(-r/0.2)/0.4"}} if met == "far" else {},
        diffusion={"S": 0.01, "I": 0.02, "R": 0},
        initial={"S": 1, "I": 1e-12},
        time={"end": 30, "every": 5, "tolerance": 1e-6},
    )
    infected, found = simulate(case).totals["I"], seasons(case)
    assert np.log(infected[6] / infected[5]) / 5 == pytest.approx(found.growth, abs=2e-3)
    assert (found.R0 > 1) == (infected[6] > infected[5]) == (b > 1)
