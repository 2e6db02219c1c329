"""Fits to data whose truth is known from an independent solution."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from fem_epi import Mesh, fit, make_case
from fem_epi.domain import shapes
from fem_epi.domain.vtu import write_mesh
from fem_epi.fitting import search
from fem_epi.fitting.coarse import coarsened
from fem_epi.stepping.batch.explicit import Explicit
from tests.builders import by_finite_differences, unstructured
from tests.fitting.outbreaks import SIR, infections, mixed, on_islands, scattered, sir, table

DAYS = np.arange(0, 61, 3)


def values(found):
    return {name: entry["value"] for name, entry in found.parameters.items()}


def exact(tmp_path, *rates, **keys):
    return table(tmp_path, zip(DAYS[1:], infections(DAYS, *rates), strict=True), **keys)


def test_steps_a_seed_and_a_reported_share_from_two_series(tmp_path):
    S, I, _ = sir(DAYS, lambda t: 0.5 if t < 18 else 0.25, 0.15, 4)
    totals = zip(DAYS[1:], 0.3 * (S[0] - S[1:]), strict=True)
    data = [
        table(tmp_path, totals, observed="share*new_infections", cumulative=True, noise="poisson"),
        table(tmp_path, zip(DAYS, I, strict=True), name="ill.csv", observed="I", noise="normal"),
    ]
    parameters = {"beta": {"times": [0, 18], "values": [0.4, 0.4]}, "share": "odds/(1 + odds)", "odds": 1}
    found = fit(mixed(data, ["beta", "gamma", "seed", "odds"], parameters))
    assert found.converged
    truth = {"beta[1]": 0.5, "beta[2]": 0.25, "gamma": 0.15, "seed": 4, "odds": 3 / 7}
    assert values(found) == pytest.approx(truth, rel=1e-4)
    assert found.case.document["parameters"]["beta"]["values"] == pytest.approx([0.5, 0.25], rel=1e-4)


def test_the_time_of_a_switch_and_a_negative_parameter(tmp_path):
    data = exact(tmp_path, lambda t: 0.5 if t < 18 else 0.3, noise="normal")
    parameters = {"beta": "0.5 + change*(t > day)", "change": -0.1, "day": 15}
    found = fit(mixed(data, ["change", "day"], parameters, bounds={"change": [-0.5, math.inf]}, starts=1))
    assert values(found) == pytest.approx({"change": -0.2, "day": 18}, rel=1e-4)


def test_a_factor_that_only_multiplies_beta_is_undetermined(tmp_path):
    counts = scattered(infections(DAYS, 0.5), 50, np.random.default_rng(0))
    data = table(tmp_path, zip(DAYS[1:], counts, strict=True), noise="normal")
    plain = fit(mixed(data), profile=True)
    found = fit(
        mixed(data, ["b", "k", "gamma"], {"beta": "b*k", "b": 0.2, "k": 2}), profile=True, sample=True
    )
    assert found.undetermined == ["b", "k"]
    assert "only b*k" in found.warnings[0]
    assert "No draws" in found.warnings[1]
    assert found.parameters["k"]["interval"] == [0, math.inf]
    assert values(found)["b"] * values(found)["k"] == pytest.approx(values(plain)["beta"], rel=1e-4)
    assert found.summary["R0"]["interval"] == pytest.approx(plain.summary["R0"]["interval"], rel=1e-3)


def test_a_prior_gives_its_own_range_to_what_the_data_leave_open(tmp_path):
    data = exact(tmp_path, 0.5, noise="poisson")
    found = fit(mixed(data, ["b", "k"], {"beta": "b*k", "b": 0.2, "k": 1}, prior={"k": [2, 8]}))
    assert found.parameters["k"]["interval"] == pytest.approx([2, 8], rel=1e-3)
    assert values(found)["b"] == pytest.approx(0.5 / 4, rel=1e-3)
    assert found.undetermined == ["b", "k"]
    assert "rests on the prior" in found.warnings[0]


def test_a_bound_is_in_the_first_line(tmp_path):
    found = fit(mixed(exact(tmp_path, 0.5), bounds={"beta": [0, 0.45]}, starts=1))
    assert found.summary["headline"] == "The fit ended on a bound: beta = 0.45."
    assert found.parameters["beta"]["interval"][1] == 0.45


def test_a_bound_closes_the_interval_of_R0(tmp_path):
    counts = scattered(infections(DAYS, 0.5), 5, np.random.default_rng(0))
    data = table(tmp_path, zip(DAYS[1:], counts, strict=True))
    found = fit(mixed(data, ["beta"], bounds={"beta": [0, 0.48]}, starts=1))
    low, high = found.parameters["beta"]["interval"]
    assert low < high == 0.48
    # Without the disease, the seed's 10 people are susceptible too.
    assert found.summary["R0"]["interval"] == pytest.approx(1.001 * np.array([low, high]) / 0.2, rel=1e-4)


def test_a_rate_that_the_data_push_to_zero_is_on_its_bound(tmp_path):
    case = mixed(exact(tmp_path, 0.45, noise="poisson"), ["extra"], {"beta": "0.5 + extra", "extra": 0.1})
    assert fit(case).summary["headline"] == "The fit ended on a bound: extra = 0."


def test_points_at_which_the_case_fails_are_stepped_back_from(tmp_path):
    case = mixed(exact(tmp_path, 0.5), ["q"], {"beta": "0.55 - sqrt(1 - q)", "q": 0.9})
    assert values(fit(case))["q"] == pytest.approx(1 - 0.05**2, rel=1e-5)


def test_a_fit_that_is_cut_short_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_epi.fitting.scoring._MOST_ROUNDS", 1)
    found = fit(mixed(exact(tmp_path, 0.9), starts=1))
    assert not found.converged
    assert found.summary["headline"].startswith("The fit did not converge")


def test_a_second_optimum_is_told(tmp_path):
    parameters = {"beta": "0.3 + 0.2*log(q)^2/0.25", "q": 1.5}
    found = fit(mixed(exact(tmp_path, 0.5, noise="poisson"), ["q"], parameters, starts=5))
    assert found.undetermined == ["q"]
    assert "Another start" in found.warnings[0]


def test_a_random_walk_has_the_optimum_of_its_penalised_likelihood(tmp_path):
    days = np.arange(0, 25, 4)
    counts = np.random.default_rng(1).poisson(infections(days, lambda t: 0.5 - t / 100))

    def cost(logs):
        means = infections(days, lambda t: math.exp(logs[int(t // 8)]))
        return np.sum(np.diff(logs) ** 2) / (2 * 0.05**2) - stats.poisson.logpmf(counts, means).sum()

    expected = np.exp(
        optimize.minimize(cost, np.log([0.4] * 3), method="SLSQP", bounds=[(-2, 0)] * 3, tol=1e-9).x
    )
    data = table(tmp_path, zip(days[1:], counts, strict=True), noise="poisson")
    steps = {"beta": {"times": [0, 8, 16], "values": [0.4] * 3}}
    found = fit(mixed(data, ["beta"], steps, time={"end": 24}, random_walk={"beta": 0.05}))
    assert list(values(found).values()) == pytest.approx(expected, rel=1e-4)


def test_regions_are_pooled_and_one_without_data_takes_the_common_value(tmp_path):
    truth, days = {"A": 0.35, "B": 0.5, "C": 0.6}, DAYS[:8]
    rows = [
        (t, name, n) for name in truth for t, n in zip(days[1:], infections(days, truth[name]), strict=True)
    ]
    data = table(tmp_path, rows, "t,place,n", name_column="place", noise="poisson")
    found = fit(on_islands([*truth, "D"], data, by_region=["beta"], time={"end": 21}, starts=1))
    common = stats.gmean(list(truth.values()))
    expected = {"beta": common, "beta[D]": common} | {f"beta[{name}]": rate for name, rate in truth.items()}
    assert values(found) == pytest.approx(expected, rel=3e-3)
    assert found.parameters["beta[D]"]["error"] > 10 * found.parameters["beta[B]"]["error"]


@pytest.mark.parametrize("observed", ["rho*new_infections", "rho*I", "rho*I/(S + I + R)"])
def test_a_reported_share_may_differ_by_region(tmp_path, observed):
    days, odds = DAYS[:6], {"A": 1, "B": 1 / 3}
    S, I, _ = sir(days, 0.4)
    whole = {"rho*new_infections": -np.diff(S), "rho*I": I[1:]}.get(observed, I[1:] / 10010)
    rows = [
        (t, name, n * k / (1 + k)) for name, k in odds.items() for t, n in zip(days[1:], whole, strict=True)
    ]
    data = table(tmp_path, rows, "t,place,n", name_column="place", observed=observed, noise="normal")
    parameters = {"rho": "odds/(1 + odds)", "odds": 0.5}
    found = values(
        fit(on_islands(odds, data, ["odds"], parameters, {"end": 15}, by_region=["odds"], starts=1))
    )
    assert [found["odds[A]"], found["odds[B]"]] == pytest.approx([1, 1 / 3], rel=3e-3)


def test_a_product_keeps_the_interval_of_R0_beside_a_pooled_seed(tmp_path):
    days, random = DAYS[:8], np.random.default_rng(0)
    rows = [
        (t, name, n)
        for name, seed in (("A", 5), ("B", 20))
        for t, n in zip(days[1:], scattered(infections(days, 0.4, seed=seed), 30, random), strict=True)
    ]
    data = table(tmp_path, rows, "t,place,n", name_column="place")
    parameters = {"beta": "b*k", "b": 0.3, "k": {"times": [0, 12], "values": [1, 0.9]}}
    product, plain = (
        fit(on_islands("AB", data, free, parameters, {"end": 21}, by_region=["seed"], starts=1)).summary["R0"]
        for free in (["b", "k"], ["k"])
    )
    assert product["error"] == pytest.approx(plain["error"], rel=0.02)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_the_stepper_takes_over_from_a_batch_that_is_wrong(tmp_path, monkeypatch, on_mesh):
    def too_many(*asked, solve=Explicit.solve):
        return [replace(each, counts=1.05 * each.counts) for each in solve(*asked)]

    monkeypatch.setattr(Explicit, "solve", too_many)
    data = table(tmp_path, zip(DAYS[1:4], infections(DAYS[:4], 0.5), strict=True), noise="normal")
    case = on_islands("A", data, time={"end": 9}, starts=1) if on_mesh else mixed(data, ["beta"], starts=1)
    assert values(fit(case))["beta"] == pytest.approx(0.5, rel=1e-3 if on_mesh else 1e-5)


def test_python_gets_the_warnings_of_the_data_and_of_the_stepper(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_epi.stepping.hot_spots.HotSpots.look", lambda *_: "The stepper doubts.")
    rows = [(3, 15), (3, 15), (6, 30), (9, 55)]
    found = fit(on_islands("A", table(tmp_path, rows), time={"end": 9}, starts=1))
    assert "The stepper doubts." in found.warnings
    assert any("line 3" in warning for warning in found.warnings)


def test_R0_on_an_uneven_population_is_that_of_the_fitted_rates(tmp_path):
    """Where infection goes by the share of susceptibles, R0 is beta/gamma however people are spread."""
    case = make_case(
        SIR | {"flows": ["S -> I: beta*S*I/(S + I + R)", "I -> R: gamma*I"]},
        domain={"interval": [0, 1], "cells": 4},
        parameters={"beta": 0.3, "gamma": 0.2},
        diffusion={"S": 0, "I": 0.1, "R": 0},
        initial={"S": "1e8*(1 + x)", "I": 10},
        time={"end": 4},
        fit={"free": ["beta"], "data": table(tmp_path, [(2, 18), (4, 33)], observed="I", noise="poisson")},
    )
    found = fit(case)
    beta, number = found.parameters["beta"], found.summary["R0"]
    assert beta["value"] == pytest.approx(0.5, rel=0.01)
    for key, expected in beta.items():
        assert number[key] == pytest.approx(np.divide(expected, 0.2), rel=2e-3)


def test_R0_in_space_has_the_relative_error_of_the_recovery_rate(tmp_path):
    """Nobody moves, so R0 is the largest beta over gamma."""
    data = table(tmp_path, zip(DAYS[1:5], infections(DAYS[:5], 0.4), strict=True), noise="poisson")
    beta = {"regions": {"A": 0.4, "B": 0}}
    found = fit(on_islands("AB", data, ["gamma"], {"beta": beta, "gamma": 0.3}, {"end": 12}, starts=1))
    gamma, number = found.parameters["gamma"], found.summary["R0"]
    assert number["error"] / number["value"] == pytest.approx(gamma["error"] / gamma["value"], rel=2e-3)


def test_diffusion_is_found_by_way_of_a_coarser_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "LARGE", 30)
    x, times = np.linspace(0, 10, 61), np.arange(0, 13, 3.0)
    start = np.column_stack([np.full(61, 1e4), 50 * np.exp(-(x**2)), 0 * x])

    def reactions(t, S, I, R):
        return -0.6 * S * I / 1e4, 0.6 * S * I / 1e4 - 0.2 * I, 0.2 * I

    ill = by_finite_differences(reactions, [0, 0.7, 0], start, 10, times)[1:, :, 1]
    parts = {"near": slice(0, 19), "far": slice(18, 61)}
    rows = [
        (t, n, np.trapezoid(u[p], x[p]))
        for n, p in parts.items()
        for t, u in zip(times[1:], ill, strict=True)
    ]
    line = shapes.interval((0, 10), 60)
    case = make_case(
        SIR,
        domain=Mesh(line.points, line.cells, {"near": np.arange(18), "far": np.arange(18, 60)}),
        parameters={"beta": 0.4, "gamma": 0.2, "d": 0.2},
        diffusion={"S": 0, "I": "d", "R": 0},
        initial={"S": 1e4, "I": "50*exp(-x^2)"},
        time={"end": 12},
        fit={
            "free": ["beta", "d"],
            "starts": 1,
            "data": table(tmp_path, rows, "t,place,n", name_column="place", observed="I", noise="normal"),
        },
    )
    solved = []
    monkeypatch.setattr(search, "coarsened", lambda *asked: solved.append(coarsened(*asked)) or solved[0])
    found = fit(case)
    assert len(solved[0].points) < 20
    assert found.converged
    assert values(found) == pytest.approx({"beta": 0.6, "d": 0.7}, rel=3e-3)


@pytest.mark.parametrize(("dimension", "size"), [(2, 0.03), (3, 0.07)])
def test_a_coarse_mesh_keeps_the_domain_and_its_people(dimension, size):
    mesh = unstructured(dimension, size)
    left = np.flatnonzero(mesh.points[mesh.cells, 0].mean(axis=1) < 0.5)
    fine = Mesh(mesh.points, mesh.cells, {"left": left}, point_fields={"people": 1 + mesh.points[:, 0]})
    coarse = coarsened(fine, len(mesh.points) // 6)
    assert len(coarse.points) < len(mesh.points) / 3
    assert coarse.node_measures @ coarse.point_fields["people"] == pytest.approx(1.5, rel=0.1)
    assert coarse.cell_measures[coarse.regions["left"]].sum() == pytest.approx(0.5, rel=0.15)


def test_a_fit_leads_with_the_number_of_the_start_where_stability_does(tmp_path):
    """Everyone is vaccinated in the end, so R0 is 0; but so slowly that the outbreak goes as without."""
    model = SIR | {"compartments": list("SIRV"), "flows": [*SIR["flows"], "S -> V: 1e-7*S"]}
    found = fit(mixed(exact(tmp_path, 0.5, noise="poisson"), ["beta"], model=model, starts=1))
    leading, beta = found.summary["headline_R0"], found.parameters["beta"]
    assert leading["name"] == "R0 at the start"
    assert leading["value"] == pytest.approx(2.5, rel=2e-3)
    assert np.divide(leading["interval"], leading["value"]) == pytest.approx(
        np.divide(beta["interval"], beta["value"]), rel=1e-4
    )
    assert found.summary["R0"] is None


@pytest.mark.parametrize("mixed_by_region", [False, True])
def test_the_error_of_R0_is_that_of_the_district_that_leads(tmp_path, mixed_by_region):
    """Nobody moves, so each district is a model of its own, and R0 is the largest beta over gamma."""
    truth, days = dict(zip("ABCDEF", (0.3, 0.35, 0.4, 0.6, 0.45, 0.32), strict=True)), DAYS[:6]
    rows = [(t, d, n) for d in truth for t, n in zip(days[1:], infections(days, truth[d]), strict=True)]
    line, data = shapes.interval((0, 6), 6), table(tmp_path, rows, "t,d,n", name_column="d", noise="poisson")
    write_mesh(Mesh(line.points, line.cells, dict(zip(truth, np.c_[:6], strict=True))), tmp_path / "m.vtu")
    case = make_case(
        SIR,
        domain={"mesh": str(tmp_path / "m.vtu"), "mixed_by_region": mixed_by_region},
        parameters={"beta": 0.4, "gamma": 0.2},
        diffusion=dict.fromkeys("SIR", 0),
        initial={"S": 1e4, "I": 10},
        time={"end": 15},
        fit={"free": ["beta"], "by_region": ["beta"], "data": data, "starts": 1},
    )
    found = fit(case)
    assert [values(found)[f"beta[{d}]"] for d in truth] == pytest.approx(list(truth.values()), rel=0.01)
    for key in ("value", "error"):
        assert found.summary["R0"][key] == pytest.approx(found.parameters["beta[D]"][key] / 0.2, rel=3e-3)
