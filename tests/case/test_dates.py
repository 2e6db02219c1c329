"""A date in a formula is the time that the case's calendar gives it, and never a subtraction."""

import datetime as dt
import math

import pytest

from fem_epi import InputError, load_case, make_case, simulate
from tests.builders import interval, write_case

TIME = {"start": "2020-11-01", "end": "2021-01-31", "every": 91}
VACCINATED = 1000 * (1 - math.exp(-0.02 * 47))  # from 15 December on


def campaign(rate="v", time=TIME, **tables):
    model = {"compartments": ["S", "V"], "flows": [f"S -> V: {rate}*S"]}
    return make_case(model, **{"initial": {"S": 1000}, "time": time, **tables})


@pytest.mark.parametrize(
    "tables",
    [
        {"parameters": {"v": "0.02*(t >= 2020-12-15)"}},
        {"parameters": {"v": "0.02*(t ≥ 2020–12–1 + 14)"}},
        {"parameters": {"v": "0.02*(t >= day)", "day": dt.date(2020, 12, 15)}},
        {"parameters": {"v": "0.02*(t >= day + 0.5)", "day": dt.datetime(2020, 12, 14, 12, tzinfo=dt.UTC)}},
        {"parameters": {"v": {"times": [0, "2020-12-10 + 5"], "values": [0, 0.02]}}},
        {"define": {"v": "where(t-2020-12-15 < 0, 0, 0.02)"}},
        {"rate": "0.02*(2020-12-15T00:00 <= t)"},
        {"rate": "(t >= 2020-12-15)*0.14", "time": {**TIME, "unit": "week", "end": "2021-01-24 + 1"}},
    ],
)
def test_a_campaign_starts_on_its_date(tables):
    assert simulate(campaign(**tables)).totals["V"][-1] == pytest.approx(VACCINATED, rel=1e-3)


def test_dates_serve_in_every_table_and_in_a_model_file(tmp_path):
    (tmp_path / "own.toml").write_text(
        'model = { compartments = ["S"], equations = { S = "w*(t < 2020-11-03)" } }'
    )
    text = """
        model = "own.toml"
        domain = { interval = [0, 1], cells = 2 }
        diffusion = { S = "2020-11-04" }
        initial = { S = "2020-11-06 - 2020-11-02" }
        couplings = { w = { of = "2020-11-08", delay = "2020-11-02", history = "t > 2020-10-31 12:00" } }
        counts = { late = "t > 2020-11-09" }
        time = { start = 2020-11-01, end = 10, every = 10 }
    """
    case = load_case(write_case(tmp_path, text))
    result = simulate(case)
    assert case.parameters.evaluate(case.diffusion[0]) == 3
    assert result.totals["S"][-1] == pytest.approx(4 + 0.5 + 7, rel=1e-3)
    assert result.incidence["late"].sum() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"parameters": {"v": "0.02*(t >= 2020-12-15)"}}, r"parameters\.v"),
        ({"parameters": {"v": dt.date(2020, 12, 15)}}, r"parameters\.v"),
        ({"rate": "(t > 2020-12-15)"}, "model"),
        ({"rate": "1", "domain": interval(1, 2), "diffusion": {"S": "t > 2020-12-15", "V": 0}}, "diffusion"),
    ],
)
def test_a_date_needs_a_start(tables, key):
    with pytest.raises(InputError, match=f"{key}.*2020-12-15 is a date.*Add time.start"):
        campaign(time={"end": 10}, **tables)


@pytest.mark.parametrize(
    "typed",
    ["t > 15/12/2020", "12/15/2020 <= t", "t - 2020/12/15", "t>15-12-2020", "t > 2020-12", "15/12/2020"],
)
def test_a_date_in_another_order_is_refused(typed):
    with pytest.raises(InputError, match="looks like a date"):
        campaign(parameters={"v": typed})


def test_arithmetic_stays_arithmetic():
    with pytest.raises(InputError, match="2020-13-15 is not a date"):
        campaign(parameters={"v": "t > 2020-13-15"})
    for typed, value in {"2020 - 12 - 15": 1993, "1/5/2000": 1e-4, "2020-12-1.5": 2006.5}.items():
        assert campaign(parameters={"v": typed}).parameters.constants["v"] == value
