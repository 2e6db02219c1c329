"""Forecasts and their scores, against theory and against epidemics whose future is known."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from fem_epi import fit, make_case
from fem_epi.fitting.observed import Observed
from fem_epi.fitting.offsets import Offsets
from fem_epi.fitting.rows import Rows, Series
from fem_epi.fitting.wis import LEVELS, weighted_interval_score
from tests.fitting.outbreaks import infections, mixed, scattered, table


def test_the_weighted_interval_score_is_that_of_its_definition():
    quantiles, alphas = stats.gamma.ppf(LEVELS, 3), 2 * LEVELS[:11]
    low, median, high = quantiles[:11], quantiles[11], quantiles[:11:-1]
    for seen in (0.1, 2.5, 20):
        intervals = high - low + 2 / alphas * (np.maximum(low - seen, 0) + np.maximum(seen - high, 0))
        expected = (abs(seen - median) / 2 + alphas / 2 @ intervals) / 11.5
        assert weighted_interval_score(quantiles, seen) == pytest.approx(expected)
    assert weighted_interval_score(np.full(23, 4.0), 1) == pytest.approx(3)


@pytest.mark.parametrize("noise", ["normal", "negative-binomial"])
@pytest.mark.parametrize("pace", [0, 0.2])
def test_offsets_follow_a_random_walk_and_cover_its_next_value(noise, pace):
    random, shape = np.random.default_rng(3), (300, 21)
    walks = np.cumsum(random.normal(0, pace, shape), axis=1)
    offsets = walks + random.normal(0, 0.2, shape)
    values = 1000 + 200 * offsets if noise == "normal" else random.poisson(1000 * np.exp(offsets - 0.02))
    series = (Series("n", Observed(None, True), noise, True),)
    rows = Rows.of(series, [(0, place, t, t + 1, values[place, t]) for place, t in np.ndindex(shape)])
    seen, ahead = rows[rows.end <= 20], rows[rows.end > 20]
    means, future = np.full(len(seen), 1000.0), np.full(len(ahead), 1000.0)
    found = Offsets(seen, means, 3)
    if not pace:
        assert found.scatter is None
        return
    assert found.scatter.lasting**0.5 / (200 if noise == "normal" else 1) == pytest.approx(pace, rel=0.15)
    foreseen = found.expected(means, ahead, future)
    foreseen = (foreseen - 1000) / 200 if noise == "normal" else np.log(foreseen / 1000)
    assert np.std(foreseen - walks[:, -2]) == pytest.approx(0.2 * 0.618**0.5, rel=0.15)  # Kalman's, at rest
    reports = found.reports(means[None], ahead, np.tile(future, (500, 1)), random)
    low, high = np.quantile(reports, [0.05, 0.95], axis=0)
    assert np.mean((low <= ahead.value) & (ahead.value <= high)) == pytest.approx(0.9, abs=0.05)


def test_a_walk_goes_on_from_its_recent_steps_and_not_from_the_last_alone(tmp_path):
    rates = np.array([0.2, 0.3] * 5)
    ill = 1e12 * np.exp(-np.cumsum(rates))
    steps = {"times": list(range(10)), "values": [0.25] * 10}
    data = table(tmp_path, enumerate(ill, 1), observed="I", noise="poisson")
    case = make_case(
        {"compartments": ["I"], "flows": ["I ->: gamma*I"]},
        parameters={"gamma": steps},
        initial={"I": 1e12},
        time={"end": 11},
        fit={"free": [], "random_walk": ["gamma"], "starts": 1, "data": data},
    )
    bands = fit(case).curves.bands
    slowest, middle, fastest = np.log(ill[-1] / np.array([bands.high[-1], bands.middle[-1], bands.low[-1]]))
    assert slowest < 0.2 < 0.23 < middle < 0.27 < 0.3 < fastest < 0.5


def test_a_rate_drifts_no_higher_than_twice_its_highest_step(tmp_path):
    rates = np.array([0.02, 0.005] * 3)
    ill = 1e12 * np.exp(-np.cumsum(rates))
    case = make_case(
        {"compartments": ["I"], "flows": ["I ->: gamma*I"]},
        parameters={"gamma": {"times": list(range(6)), "values": [0.01] * 6}},
        initial={"I": 1e12},
        time={"end": 30},
        fit={"free": ["gamma"], "starts": 1, "data": table(tmp_path, enumerate(ill, 1), observed="I")},
    )
    ahead = fit(case).futures
    factors = ahead.draws[:, [not label for label in ahead.labels.values()]]
    assert 0.005 * factors.max() == pytest.approx(2 * 0.02, rel=0.02)


def ratios(scores):
    """The model's mean absolute error and its WIS over those of the last period again, and its coverage."""
    names = ("model", "last_again", "wis", "wis_last_again", "coverage")
    model, again, wis, wis_again, coverage = (np.mean([each[name] for each in scores]) for name in names)
    return model / again, wis / wis_again, coverage


@pytest.mark.slow
def test_forecasts_of_a_wandering_rate_beat_the_last_week_again(tmp_path):
    times, found = np.arange(0, 7 * 19, 7), []
    for seed in range(100, 108):
        random = np.random.default_rng(seed)
        rates = 0.27 * np.exp(np.cumsum(random.normal(0, 0.1, len(times))))
        counts = scattered(infections(times, lambda t, rates=rates: rates[int(t // 7)]), 50, random)
        steps = {"times": times[:-1].tolist(), "values": [0.27] * 18}
        data = table(tmp_path, zip(times[1:], counts, strict=True))
        case = mixed(data, [], {"beta": steps}, time={"end": 126}, random_walk=["beta"], starts=1)
        found.append(ratios(fit(case, backtest=True).summary["backtest"]["scores"]))
    error, wis, coverage = np.mean(found, axis=0)
    print(f"error {error:.2f} and WIS {wis:.2f} of the last week's; {coverage:.0%} in the band")
    assert error < 1
    assert wis < 1
    assert coverage > 0.85


@pytest.mark.slow
def test_virginia_by_district(need):
    folder = Path(
        need(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA, a folder with Virginia's files"), "virginia"
    )
    domain = {"region": str(folder / "counties-10m.json"), "layer": "counties", "where": {"id": "51*"}}
    domain |= {"size": 15, "name_field": "name", "id_field": "id", "mixed_by_region": True}
    domain |= {"table": str(folder / "census-2019.csv"), "id_column": ["STATE", "COUNTY"]}
    data = {"table": str(folder / "VDH-COVID-19-PublicUseDataset-Cases.csv"), "time_column": "ReportDate"}
    data |= {"id_column": "FIPS", "column": "TotalCases", "cumulative": True, "every": 7, "observed": "cases"}
    flows = ["S -> E: beta*contacts*S*I/(S + E + I + R)", "E -> I: E/3", "I -> R: I/5"]
    contacts = {"times": [0, *range(21, 189, 7)], "values": ["first", *[0.52] * 24]}
    case = make_case(
        {"compartments": ["S", "E", "I", "R"], "infected": ["E", "I"], "flows": flows},
        counts={"cases": "0.2*E/3"},
        domain=domain | {"fields": ["POPESTIMATE2019"]},
        parameters={"beta": 0.4, "contacts": contacts, "first": 1, "seed": 1e-4},
        diffusion={"S": 0, "E": 0.5, "I": 0.5, "R": 0},
        initial={"S": "POPESTIMATE2019 - E - I", "E": "seed*POPESTIMATE2019", "I": "seed*POPESTIMATE2019"},
        time={"start": "2020-03-17", "end": 189},
        fit={
            "free": [],
            "by_region": ["beta", "seed"],
            "random_walk": ["contacts"],
            "bounds": {"seed": [0, 0.1]},
            "until": 189,
            "data": data,
        },
    )
    found = fit(case, backtest=True)
    error, wis, coverage = ratios(found.summary["backtest"]["scores"])
    print(f"skill {found.skill:.2f}", found.summary["backtest"]["scores"])
    assert found.converged
    assert found.skill > 0
    assert max(error, wis) < 1.5  # the last week again is still better, as docs/reference/forecasts.md tells
    assert coverage > 0.9
