"""Scenarios on shared draws, against the final-size formula."""

import numpy as np
import pytest
from scipy import stats

from fem_epi import InputError, fit, make_case
from fem_epi.studies.comparison import compare
from fem_epi.studies.folders import comparison_files
from fem_epi.studies.scenarios import read_scenarios
from fem_epi.studies.uncertain import read_ranges
from tests.fitting import outbreaks
from tests.studies.epidemics import RANGES, STILL, final_size, peak, sir, two_districts

HALF = {"half": {"parameters": {"cut": 0.25}}}


@pytest.mark.slow
def test_the_intervals_of_an_outcome_and_of_its_paired_change():
    """The expected values are quantiles of the final-size formula."""
    fewer = {"fewer": {"initial": {"S": 0.8}}}
    case = sir(initial={"S": 1, "I": 1e-6}, time={"end": 1000}, uncertain=RANGES, scenarios=fewer)
    found = compare(case).scenarios
    assert found["baseline"]["infections"]["interval"] == pytest.approx([0.5315, 0.9926], rel=0.01)
    assert found["fewer"]["infections"]["change_interval"] == pytest.approx([-0.3418, -0.2092], rel=0.01)


def test_every_scenario_has_the_same_draws():
    found = compare(sir(time={"end": 900}, uncertain=RANGES, scenarios=HALF), draws=24, seed=3)
    beta, gamma = found.drawn["beta"], found.drawn["gamma"]
    before, after = final_size(beta, gamma), final_size(0.75 * beta, gamma)
    assert found.draws("half", "infections") == pytest.approx(after, rel=1e-4)
    entry = found.scenarios["half"]["infections"]
    assert entry["change_interval"] == pytest.approx(np.quantile(after - before, [0.025, 0.975]), rel=1e-3)
    assert entry["change"] == pytest.approx(final_size(0.375) - final_size(), rel=1e-4)
    assert (
        f"half averts {final_size() - final_size(0.375):.3g} (95% interval 0.0" in found.summary["headline"]
    )


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ({"range": [1, 3]}, stats.uniform(1, 2)),
        ({"log_range": [0.1, 10]}, stats.loguniform(0.1, 10)),
        ({"interval": [1, 4]}, stats.lognorm(np.log(2) / 1.959964, scale=2)),
        ({"interval": [-1, 3]}, stats.norm(1, 2 / 1.959964)),
    ],
)
def test_a_range_has_its_distribution(entry, law):
    shares = np.array([0.025, 0.3, 0.975])
    assert read_ranges(sir(uncertain={"beta": entry}))[0].quantile(shares) == pytest.approx(
        law.ppf(shares), 1e-5
    )


def test_a_key_can_be_uncertain_and_a_scenario_that_sets_a_number_keeps_it():
    uncertain = {"initial": {"S": {"range": [0.7, 1]}}, "beta": {"range": [0.4, 0.6]}}
    found = compare(sir(uncertain=uncertain, scenarios={"set": {"parameters": {"beta": 0.7}}}), draws=8)
    assert found.draws("set", "peak") == pytest.approx(peak(0.7, s=found.drawn["initial.S"]), rel=1e-3)
    assert any("sets beta, so it is not drawn" in warning for warning in found.warnings)


@pytest.mark.parametrize("mixed", [False, True])
def test_outcomes_by_district_and_group(mixed):
    """Nobody meets another district or group, so each has its own final size."""
    cut = {"groups": {"old": {"regions": {"West": 0.25}, "default": 0}}, "default": 0}
    domain = {"mesh": two_districts(3, 1), "mixed_by_region": mixed}
    more = {"groups": {"names": ["young", "old"]}, "scenarios": {"shield": {"parameters": {"cut": cut}}}}
    found = compare(sir(domain=domain, diffusion=STILL, **more))
    saved = final_size(0.375) - final_size()
    changes = {
        (e.region, e.group): e.change for e in found.estimates if e[::3][:2] == ("shield", "infections")
    }
    exact = {
        (r, g): saved * (r != "East") * (g != "young")
        for r in ("", "West", "East")
        for g in ("", "young", "old")
    }
    assert changes == pytest.approx(exact, abs=5e-4)
    assert found.summary["regions"]["baseline"]["East"]["peak"]["value"] == pytest.approx(
        4 * peak(), rel=1e-3
    )
    assert found.summary["groups"]["shield"]["old"]["infections"]["change_interval"] is None


def test_a_campaign_in_one_scenario_and_its_unused_doses():
    def campaign(doses):
        return {"campaigns": {"v": {"of": "S", "doses": doses, "from": 0, "to": 10}}}

    found = compare(sir(initial={"S": 100}, scenarios={"some": campaign(40), "many": campaign(250)}))
    given = [found.scenarios[name]["v_doses"]["change"] for name in ("baseline", "some", "many")]
    assert given == pytest.approx([0, 40, 100], rel=1e-4)
    assert [w for w in found.warnings if "doses" in w] == [
        "many: campaigns.v had no one left for 150 of its 250 doses."
    ]


def test_a_part_of_an_entry_is_replaced_as_by_set():
    campaigns = {"v": {"of": "S", "doses": 0.5, "from": 0, "to": 10}}
    scenarios = {
        "less": {"campaigns": {"v": {"coverage": 0.1}}, "parameters": {"cut": {"values": {"2": 0.3}}}},
        "quoted": {"campaigns.v.to": 20, "parameters": {"beta": 0.1}},
    }
    parameters = {"cut": {"times": [0, 9], "values": [0, 0.5]}, "beta": "2*half", "half": 0.25}
    _, less, quoted = read_scenarios(sir(parameters, campaigns=campaigns, scenarios=scenarios))
    assert less.case.document["campaigns"]["v"] == {"of": "S", "coverage": 0.1, "from": 0, "to": 10}
    assert less.case.document["parameters"]["cut"] == {"times": [0, 9], "values": [0, 0.3]}
    assert quoted.case.document["campaigns"]["v"] == campaigns["v"] | {"to": 20}


def test_a_scenario_that_changes_nothing_is_named():
    scenarios = {"same": {"parameters": {"beta": "1/2"}}, "late": {"parameters": {"cut": "t > 900"}}, **HALF}
    warned = [
        each.split(":")[0] for each in compare(sir(scenarios=scenarios)).warnings if "changes nothing" in each
    ]
    assert warned == ["scenarios.same", "scenarios.late"]


def test_draws_that_fail_are_counted():
    found = compare(sir({"gamma": "sqrt(g)", "g": 0.04}, uncertain={"g": {"range": [-0.02, 0.06]}}), draws=16)
    assert found.summary["failed"] == {"baseline": 4}
    assert np.isnan(found.draws("baseline", "peak")).tolist() == (found.drawn["g"] < 0).tolist()
    assert any("4 of 16 draws failed" in each and "g = -0.0" in each for each in found.warnings)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({}, "nothing to compare"),
        ({"scenarios": {"a": {"parameters": {"betta": 1}}}}, "scenarios.a: parameters.betta: unknown key"),
        ({"scenarios": {"a": {"beta": 1}}}, "Write parameters.beta"),
        ({"scenarios": {"a": {"time": {"ned": 1}}}}, "Did you mean 'end'"),
        ({"scenarios": {"a": {"uncertain": RANGES}}}, "all scenarios share"),
        ({"scenarios": {"a": 3}}, "expected a table"),
        ({"scenarios": {"baseline": {}}}, "name of the case itself"),
        ({"uncertain": {"bta": {"range": [0, 1]}}}, "Did you mean 'beta'"),
        ({"uncertain": {"beta": [0, 1]}}, "give one of range"),
        ({"uncertain": {"beta": {"range": [1, 0]}}}, "the smaller first"),
        ({"uncertain": {"beta": {"log_range": [0, 1]}}}, "no logarithm"),
        ({"uncertain": {"initial.R": {"range": [0, 1]}}}, "no number under that key"),
        ({"uncertain": {"cut": {"range": [0, 1]}}, "parameters": {"cut": "t > 5"}}, "varies in time"),
    ],
)
def test_a_wrong_table_is_refused_before_any_solve(more, words, monkeypatch):
    monkeypatch.setattr("fem_epi.studies.comparison.Sample", pytest.fail)
    with pytest.raises(InputError, match=words):
        compare(sir(**more))


def _fitted(folder, counts, parameters, cut="cut*(t >= 30)", **more):
    flows = [f"S -> I: beta*(1 - {cut})*S*I/10000", "I -> R: gamma*I"]
    data = outbreaks.table(folder, enumerate(counts, 1))
    case = make_case(
        outbreaks.SIR | {"flows": flows},
        parameters={"beta": 0.4, "gamma": 0.2, "seed": 10, "cut": 0} | parameters,
        initial={"S": outbreaks.PEOPLE, "I": "seed"},
        time={"end": 100},
        fit={"free": ["beta", "seed"], "starts": 1, "data": [data]},
        **more,
    )
    return fit(case)


@pytest.mark.slow
def test_a_fitted_rate_drifts_after_the_data_in_every_scenario(tmp_path):
    rates = [0.5, 0.3, 0.4]
    counts = outbreaks.infections(np.arange(31), lambda t: rates[int(t // 10)]).round().astype(int)
    steps = {"beta": {"times": [0, 10, 20], "values": [0.4] * 3}}
    found = compare(_fitted(tmp_path, counts, steps, scenarios=HALF), draws=40)
    assert list(found.drawn) == ["beta[1]", "beta[2]", "beta[3]", "seed"]
    # Without drift, the fitted numbers would all but fix the outcome.
    sizes = [
        outbreaks.infections(
            [0, 10, 20, 100], lambda t, own=own: own[min(int(t // 10), 2)], seed=own[3]
        ).sum()
        for own in zip(*found.drawn.values(), strict=True)
    ]
    before, after = (found.draws(name, "infections") for name in ("baseline", "half"))
    assert before.std() > 3 * np.std(sizes)
    assert np.median(after - before) < 0  # not in every draw: a milder wave leaves fewer immune
    assert np.corrcoef(before, after)[0, 1] > 0.9


@pytest.mark.slow
def test_the_interval_of_the_cases_averted_covers_the_truth_in_100_fits(tmp_path):
    random, covered = np.random.default_rng(0), 0
    for _ in range(100):
        beta, seed = random.uniform(0.32, 0.42), random.uniform(5, 20)
        sizes = [outbreaks.infections([0, 100], beta * kept, seed=seed).sum() for kept in (1, 0.75)]
        counts = outbreaks.scattered(outbreaks.infections(np.arange(31), beta, seed=seed), 20, random)
        found = compare(_fitted(tmp_path, counts, {}, "cut", scenarios=HALF), draws=200)
        low, high = found.scenarios["half"]["infections"]["change_interval"]
        covered += low <= sizes[1] - sizes[0] <= high
    assert 90 <= covered <= 98


def test_a_draw_that_makes_a_campaign_senseless_fails():
    campaign = {"v": {"of": "S", "coverage": 0.5, "from": 5, "to": 15}}
    uncertain = {"campaigns.v.coverage": {"range": [0.6, 1.4]}}
    found = compare(sir(campaigns=campaign, uncertain=uncertain, time={"end": 20}), draws=8)
    assert np.array_equal(np.isnan(found.draws("baseline", "peak")), found.drawn["campaigns.v.coverage"] > 1)
    assert "4 of 8 draws failed" in str(found.warnings) and "a share from 0 to 1" in str(found.warnings)
    assert "leaves out the case's own 0.5" in str(found.warnings)


def test_a_groups_own_rate_is_still_drawn_when_a_scenario_sets_the_others():
    more = {"groups": {"names": ["young", "old"]}, "uncertain": {"gamma_old": {"range": [0.1, 0.3]}}}
    case = sir({"gamma_old": 0.2}, scenarios={"care": {"parameters": {"gamma": 0.3}}}, **more)
    found = compare(case, draws=4)
    exact = final_size(gamma=0.3) + final_size(gamma=found.drawn["gamma_old"])
    assert found.draws("care", "infections") == pytest.approx(exact, rel=1e-4)


def test_a_scenario_that_starts_later_has_its_own_dates():
    later = {"later": {"time": {"start": "2021-01-06"}}}
    found = compare(sir(time={"start": "2021-01-01", "end": 30}, scenarios=later))
    rows = comparison_files(found, {})["curves.csv"].decode().splitlines()
    assert "2021-01-06" in next(row for row in rows if row.startswith("later"))
    assert "covers another period" in str(found.warnings)


def test_a_draw_of_a_negative_diffusion_fails():
    more = {"domain": {"interval": [0, 1], "cells": 2}, "diffusion": STILL, "time": {"end": 1}}
    found = compare(sir(uncertain={"diffusion.I": {"range": [-1e-4, 1e-4]}}, **more), draws=4)
    assert np.array_equal(np.isnan(found.draws("baseline", "peak")), found.drawn["diffusion.I"] < 0)
