"""[campaigns] give exactly their doses or their coverage."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import InputError, Mesh, make_case, simulate
from fem_epi.case.varying import with_values

MODEL = {"compartments": ["S", "V"], "flows": ["S -> V: v*S"]}
TOWNS = Mesh(
    np.c_[np.linspace(0, 6, 7), np.zeros((7, 2))],
    np.c_[np.arange(6), np.arange(1, 7)],
    {"West": np.arange(2), "Middle": np.array([2]), "East": np.arange(3, 6)},
)
WITH_HAMLET = replace(TOWNS, provenance={"dropped": {"Hamlet": "West"}})
PEOPLE = {"regions": {"West": 100, "Middle": 1000, "East": 10}}


def campaign(entry, **tables):
    tables = {"initial": {"S": 1000}, "time": {"end": 40, "every": 1}} | tables
    return make_case(MODEL, campaigns={"v": {"of": "S", "from": 5, "to": 25} | entry}, **tables)


@pytest.mark.parametrize(
    ("entry", "given"),
    [({"doses": 600}, 600), ({"coverage": 0.6}, 600), ({"coverage": 1}, 1000), ({"doses": 0}, 0)],
)
def test_the_pace_is_even_and_the_sum_exact(entry, given):
    result = simulate(campaign(entry))
    expected = given * np.clip((result.times - 5) / 20, 0, 1)
    assert result.totals["V"] == pytest.approx(expected, rel=1e-4, abs=1e-6)
    assert result.incidence["v_doses"].sum() == pytest.approx(given, rel=1e-4)
    assert result.summary["campaigns"]["v"]["unused"] == (0 if "doses" in entry else None)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(("doses", "given"), [(600, 600), (3000, 1200)])
def test_doses_go_to_their_districts_and_groups_until_no_one_is_left(mixed, doses, given):
    case = campaign(
        {"doses": doses, "regions": ["West", "Middle"], "groups": ["old"]},
        domain={"mesh": TOWNS, "mixed_by_region": mixed},
        groups={"names": ["young", "old"]},
        diffusion={"S": 0, "V": 0},
        initial={"S": PEOPLE},
    )
    result = simulate(case)
    found = [result.regions[name]["V_old"][-1] for name in ("West", "Middle", "East")]
    assert found == pytest.approx([given / 6, given * 5 / 6, 0], rel=2e-4)
    assert result.totals["V_young"][-1] == 0
    expected = {"offered": doses, "given": given, "unused": doses - given}
    assert result.summary["campaigns"]["v"] == pytest.approx(expected, rel=1e-3)


def test_doses_are_exact_during_an_epidemic_and_through_a_resume(tmp_path):
    def case(end):
        return make_case(
            {"compartments": ["S", "I", "V"], "flows": ["S -> I: 3e-4*S*I", "I ->: 0.1*I", "S -> V: v*S"]},
            campaigns={"v": {"of": "S", "doses": "supply", "from": dt.date(2021, 3, 1), "to": "2021-03-29"}},
            parameters={"supply": 1, "v": 0},
            initial={"S": 1000, "I": 5},
            time={"start": "2021-03-01", "end": end, "every": 1},
        )

    def rate(_, u):
        return [-3e-4 * u[0] * u[1] - 10, 3e-4 * u[0] * u[1] - 0.1 * u[1]]

    simulate(with_values(case(10), {"supply": 280}), tmp_path)
    result = simulate(with_values(case(28), {"supply": 280}), tmp_path, resume=True)
    exact = solve_ivp(rate, (0, 28), [1000, 5], rtol=1e-10).y[:, -1]
    assert result.state(-1)[0] == pytest.approx([*exact, 280], rel=1e-3)
    assert result.summary["campaigns"]["v"] == pytest.approx(
        {"offered": 280, "given": 280, "unused": 0}, 1e-4
    )
    with pytest.raises(InputError, match="supply"):
        simulate(with_values(case(40), {"supply": 300}), tmp_path, resume=True)


@pytest.mark.parametrize(
    ("entry", "tables", "message"),
    [
        ({}, {}, "either doses"),
        ({"coverage": 60}, {}, "a share from 0 to 1"),
        ({"doses": 1, "of": "V"}, {}, "a flow gives its doses to S"),
        ({"doses": 1, "of": "S_b"}, {"groups": {"names": ["a", "b"]}}, "a flow gives its doses to S_a"),
        (
            {"doses": "d"},
            {"groups": {"names": ["a"]}, "parameters": {"d": {"groups": {"a": 1}}}},
            "differs by group",
        ),
        ({"doses": -1}, {}, "0 or more"),
        ({"doses": "lots"}, {}, "campaigns.v.doses.*'lots'"),
        ({"doses": 1, "to": 5}, {}, "is not after `from`"),
        ({"doses": 1, "to": "2021-03-01"}, {}, "time.start"),
        ({"doses": 1, "groups": ["old"]}, {}, "the case has no groups"),
        ({"doses": 1, "groups": ["olt"]}, {"groups": {"names": ["old"]}}, "Did you mean 'old'"),
        ({"doses": 1, "regions": ["Weste"]}, {"domain": TOWNS}, "campaigns.v.regions.*West"),
        ({"doses": 1, "regions": ["East", "Hamlet"]}, {"domain": WITH_HAMLET}, "among those of West"),
        ({"doses": 1}, {"parameters": {"v": 0.1}}, "'v', which is taken"),
    ],
)
def test_a_bad_campaign_is_refused_with_the_mend(entry, tables, message):
    with pytest.raises(InputError, match=message):
        campaign(entry, **tables)


def test_a_campaign_that_no_flow_uses_is_refused():
    with pytest.raises(InputError, match="no flow uses it"):
        make_case("sir", campaigns={"v": {"of": "S", "doses": 1, "from": 0, "to": 1}})
    with pytest.raises(InputError, match="no flow uses it in the group a"):
        make_case(
            MODEL | {"flows": ["S_b -> V_b: v*S"]},
            groups={"names": ["a", "b"]},
            campaigns={"v": {"of": "S", "doses": 1, "from": 0, "to": 1}},
        )
