"""Intervals, draws and forecasts, against quadrature and against data simulated from a known truth."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from fem_epi import InputError, fit, load_case, make_case
from tests.builders import by_finite_differences
from tests.fitting.outbreaks import SCHOOL, SIR, infections, mixed, scattered, table

DECAY = {"compartments": ["I"], "flows": ["I -> : gamma*I"]}


def decaying(data, gamma=0.1, end=20, **settings):
    parameters = {"gamma": gamma, "seed": 30}
    settings = {"free": ["gamma", "seed"], "data": data | {"observed": "I"}, "starts": 1} | settings
    return make_case(DECAY, parameters=parameters, initial={"I": "seed"}, time={"end": end}, fit=settings)


def test_draws_agree_with_quadrature_of_a_skewed_posterior(tmp_path):
    times, counts = np.array([2, 5, 9, 14]), np.array([9, 8, 2, 3])
    data = table(tmp_path, zip(times, counts, strict=True), noise="poisson")
    posterior = fit(decaying(data, end=14, prior={"gamma": [0.01, 1]}), sample=True).summary["posterior"]

    gamma, seed = np.meshgrid(np.geomspace(1e-3, 2, 800), np.geomspace(1, 200, 800), indexing="ij")
    density = stats.poisson.pmf(counts, seed[..., None] * np.exp(-gamma[..., None] * times)).prod(axis=-1)
    density *= stats.norm.pdf(np.log(gamma), math.log(0.1), math.log(10) / 1.96)
    assert posterior["effective"] > 800
    for name, grid, axis in (("gamma", gamma[:, 0], 1), ("seed", seed[0], 0)):
        entry, below = posterior["parameters"][name], np.cumsum(density.sum(axis)) / density.sum()
        assert np.interp(entry["median"], grid, below) == pytest.approx(0.5, abs=0.04)
        assert np.interp(entry["interval"], grid, below) == pytest.approx([0.025, 0.975], abs=0.013)


def test_few_rows_get_students_interval_where_the_model_is_linear(tmp_path, monkeypatch):
    times, ill = np.array([1, 3, 6, 15]), np.array([31, 20, 19, 5])
    case = decaying(table(tmp_path, zip(times, ill, strict=True), noise="normal"), end=15, free=["seed"])
    shape = np.exp(-0.1 * times)
    (seed,), (squares,), *_ = np.linalg.lstsq(shape[:, None], ill)
    expected = stats.t.interval(0.95, 3, seed, math.sqrt(squares / 3 / (shape @ shape)))
    assert fit(case).parameters["seed"]["interval"] == pytest.approx(expected, rel=2e-3)
    # The drop of 1.92 is reached at t = √(3·(exp(3.84/4) − 1)) = 2.2, with 3 degrees of freedom.
    assert f"only about {2 * stats.t.cdf(2.2, 3) - 1:.0%}" in fit(case, profile=True).warnings[0]
    # From the curvature alone, the same interval is laid out on the log scale.
    monkeypatch.setattr("fem_epi.fitting.findings._CHEAP_WELL_MIXED", 0)
    by_curvature = fit(case).parameters["seed"]["interval"]
    assert by_curvature == pytest.approx(seed * np.exp(np.divide(expected, seed) - 1), rel=2e-3)


def test_bands_allow_for_residuals_that_are_smaller_than_the_noise(tmp_path):
    """In linear least squares a new report has the variance s²·(1 + leverage), with s² over n − p."""
    times = np.array([1, 4, 8])
    shape = np.exp(-0.1 * times)
    ill = 1000 * shape + [9, -14, 6]
    case = decaying(table(tmp_path, zip(times, ill, strict=True), noise="normal"), end=8, free=["seed"])
    (squares,) = np.linalg.lstsq(shape[:, None], ill)[1]
    bands = fit(case).curves.bands
    widths = 2 * 1.96 * np.sqrt(squares / 2 * (1 + shape**2 / (shape @ shape)))
    assert bands.high - bands.low == pytest.approx(widths, rel=0.07)


def on_a_ridge(tmp_path, seed):
    """New infections fix beta − gamma well and gamma poorly, so the likelihood is a curved ridge."""
    days = np.arange(0, 61, 3)
    counts = scattered(infections(days, 0.45, 0.2), 15, np.random.default_rng(seed))
    return table(tmp_path, zip(days[1:], counts, strict=True))


def test_intervals_do_not_depend_on_how_the_model_is_written(tmp_path):
    data = on_a_ridge(tmp_path, 0)
    by_rates = fit(mixed(data, ["beta", "extra"], {"gamma": "0.02 + extra", "extra": 0.2}, starts=1))
    by_number = fit(mixed(data, ["number", "gamma"], {"beta": "number*gamma", "number": 2}, starts=1))
    number, gamma = (entry["interval"] for entry in by_number.parameters.values())
    assert by_rates.summary["R0"]["interval"] == pytest.approx(number, rel=0.01)
    assert np.add(by_rates.parameters["extra"]["interval"], 0.02) == pytest.approx(gamma, rel=0.01)


def test_intervals_from_the_curvature_say_when_it_misleads(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_epi.fitting.findings._CHEAP_WELL_MIXED", 0)
    skewed, sound = fit(mixed(on_a_ridge(tmp_path, 0), starts=1)), fit(load_case(SCHOOL, {"fit.starts": 1}))
    assert skewed.summary["intervals"] == sound.summary["intervals"] == "curvature"
    assert "far from a parabola" in skewed.warnings[0]
    assert sound.warnings == []


def test_a_better_optimum_that_a_profile_meets_is_taken(tmp_path):
    """The seed has a peak of 27 near q = 1 and a pass of 26 beside it. Only larger q reach the data's 30."""
    times = np.arange(1, 6)
    data = table(tmp_path, zip(times, 30 * np.exp(-0.1 * times), strict=True), noise="poisson", observed="I")
    parameters = {"gamma": 0.1, "q": 0.9, "seed": "27 + 2*(q - 1)^3 - 3*(q - 1)^2"}
    settings = {"free": ["q"], "data": data, "starts": 1}
    exact = optimize.brentq(lambda x: 2 * x**3 - 3 * x**2 - 3, 1, 3) + 1
    found = fit(make_case(DECAY, parameters=parameters, initial={"I": "seed"}, time={"end": 5}, fit=settings))
    assert found.converged
    assert found.parameters["q"]["value"] == pytest.approx(exact, rel=1e-4)


def test_the_same_seed_gives_the_same_fit():
    first, again, other = (fit(load_case(SCHOOL, {"fit.free": ["beta"]}), seed=seed) for seed in (3, 3, 4))
    assert first.summary == again.summary
    assert np.array_equal(first.curves.bands.high, again.curves.bands.high)
    assert not np.array_equal(first.curves.bands.high, other.curves.bands.high)


def test_a_forecast_widens_as_further_steps_of_the_rate_would(tmp_path, monkeypatch):
    """I = seed·exp(−∫gamma). After steps of 0.1 and 0.2, log gamma jumps by about log(2) in ten days."""
    monkeypatch.setattr("fem_epi.fitting.forecast._PATHS", 2000)  # rare jumps make a noisy tail
    times = np.arange(1, 21)
    ill = 1e9 * np.exp(-0.1 * times - 0.1 * np.maximum(times - 10, 0))
    data = table(tmp_path, zip(times, ill, strict=True), noise="poisson")
    found = fit(decaying(data, {"times": [0, 10, 22], "values": [0.15, 0.15, 5]}, end=24))
    assert found.undetermined == ["gamma[3]"]
    assert found.parameters["gamma[3]"]["value"] == pytest.approx(0.2, rel=1e-4)
    bands = found.curves.bands
    assert bands.middle[-1] == pytest.approx(ill[-1] * math.exp(-0.8), rel=1e-3)
    random = np.random.default_rng(0)
    walks = np.cumsum(random.normal(0, math.log(2) * np.sqrt(random.poisson(0.1, (10**5, 4)))), axis=1)
    rates = np.minimum(0.2 * np.exp(walks), 0.4)  # a drifting rate stops at twice its highest step
    expected = np.quantile(rates.sum(axis=1), [0.975, 0.025])
    assert np.log(ill[-1] / np.array([bands.low[-1], bands.high[-1]])) == pytest.approx(expected, rel=0.15)


def test_a_backtest_sees_no_later_data(tmp_path):
    times = np.arange(1, 13)
    ill = 1e6 * np.exp(-0.1 * times) * np.where(times > 10, 3, 1)
    found = fit(
        decaying(table(tmp_path, zip(times, ill, strict=True), noise="poisson"), end=12), backtest=True
    )
    rows, forecasts = found.backtest
    assert {each.ahead for each in forecasts} == {1, 2}
    for each in forecasts:
        unbroken = 1e6 * math.exp(-0.1 * rows.end[each.row])
        assert (each.model, each.trend) == pytest.approx((unbroken, unbroken), rel=1e-4)
        assert each.last_again == pytest.approx(1e6 * math.exp(-0.1 * each.origin))
    first = found.summary["backtest"]["scores"][0]
    assert first["coverage"] == 4 / 5
    assert first["model"] == pytest.approx(2e6 * math.exp(-1.1) / 5, rel=1e-3)


def test_a_backtest_refits_on_no_row_after_until(tmp_path):
    times = np.arange(1, 13)
    ill = 1e6 * np.exp(-0.1 * times) * np.where(times > 6, 3, 1)
    data = table(tmp_path, zip(times, ill, strict=True), noise="poisson")
    rows, forecasts = fit(decaying(data, end=12, until=6), backtest=True).backtest
    assert max(each.origin for each in forecasts) == 6
    assert [each.model for each in forecasts] == pytest.approx(
        [1e6 * math.exp(-0.1 * rows.end[each.row]) for each in forecasts], rel=1e-4
    )
    with pytest.raises(InputError, match=r"fit\.until"):
        fit(decaying(data, end=12, until=2), backtest=True)


def test_a_forecast_gives_each_member_its_own_pulse(tmp_path):
    """Half are removed on a day T that only its prior tells, so the band must hold half after its range."""
    times = np.arange(1, 5)
    data = table(tmp_path, zip(times, 1e6 * np.exp(-0.1 * times), strict=True), noise="poisson", observed="I")
    case = make_case(
        DECAY,
        parameters={"gamma": "0.1 + where(abs(t - T) < 0.005, 100*log(2), 0)", "T": 7, "seed": 9e5},
        initial={"I": "seed"},
        time={"end": 12},
        fit={"free": ["seed", "T"], "data": data, "prior": {"T": [6, 8]}, "starts": 1},
    )
    bands = fit(case).curves.bands
    assert [bands.low[-1], bands.high[-1]] == pytest.approx([5e5 * math.exp(-1.2)] * 2, rel=0.01)


def test_a_backtest_needs_some_rows(tmp_path):
    with pytest.raises(InputError, match="at least 5"):
        fit(decaying(table(tmp_path, [(1, 9), (2, 8), (3, 7), (4, 5)])), backtest=True)


def covers(entry, truth):
    return entry["interval"][0] <= truth <= entry["interval"][1]


@pytest.mark.slow
def test_intervals_and_bands_cover_the_truth_in_200_simulated_outbreaks(tmp_path):
    random, days, covered = np.random.default_rng(0), np.arange(0, 61, 3), []
    for _ in range(200):
        beta, gamma = random.uniform(0.35, 0.6), random.uniform(0.12, 0.22)
        means = infections(days, beta, gamma)
        counts, fresh = (scattered(means, 15, random) for _ in range(2))
        found = fit(mixed(table(tmp_path, zip(days[1:], counts, strict=True)), starts=1))
        assert found.converged
        entries, bands = [*found.parameters.values(), found.summary["R0"]], found.curves.bands
        inside = np.mean((bands.low <= fresh) & (fresh <= bands.high))
        covered.append([*map(covers, entries, (beta, gamma, 1.001 * beta / gamma)), inside])
    shares = np.mean(covered, axis=0)
    print(shares)
    assert ((shares >= 0.9) & (shares <= 0.98)).all()


@pytest.mark.slow
def test_intervals_cover_the_truth_on_a_mesh(tmp_path):
    x, times, random = np.linspace(0, 10, 21), np.arange(0, 25, 2.0), np.random.default_rng(0)
    start = np.column_stack([np.full(21, 1e4), 50 * np.exp(-(x**2)), 0 * x])

    def reactions(t, S, I, R):
        return -0.9 * S * I / 1e4, 0.9 * S * I / 1e4 - 0.2 * I, 0.2 * I

    left = np.trapezoid(by_finite_differences(reactions, [0, 0.3, 0], start, 10, times)[..., 0], x)
    covered = []
    for _ in range(30):
        counts = scattered(-np.diff(left), 50, random)
        case = make_case(
            SIR,
            domain={"interval": [0, 10], "cells": 20},
            parameters={"beta": 0.8, "gamma": 0.2, "d": 0.4},
            diffusion={"S": 0, "I": "d", "R": 0},
            initial={"S": 1e4, "I": "50*exp(-x^2)"},
            time={"end": 24},
            fit={
                "free": ["beta", "d"],
                "starts": 1,
                "data": table(tmp_path, zip(times[1:], counts, strict=True)),
            },
        )
        covered += map(covers, fit(case).parameters.values(), (0.9, 0.3))
    print(np.mean(covered))
    assert 0.9 <= np.mean(covered) <= 0.99
