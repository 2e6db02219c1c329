"""Fits of a case with [groups], against SciPy's solution and against the same case typed out."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import InputError, fit, make_case
from fem_epi.fitting.fit import Plan
from tests.fitting.outbreaks import table

NAMES, PEOPLE, BETA = ["young", "old"], np.array([6000.0, 4000.0]), np.array([0.05, 0.09])
CONTACTS, TIMES = np.array([[7.0, 2.0], [3.0, 3.0]]), np.arange(0, 43, 6)


def infections():
    """(times, groups)."""

    def change(t, u):
        new = BETA * u[:2] * (CONTACTS @ (u[2:] / PEOPLE))
        return [*-new, *(new - 0.2 * u[2:])]

    solution = solve_ivp(change, (0, 42), [*PEOPLE, 5, 5], "DOP853", TIMES, rtol=1e-11, atol=1e-11)
    return -np.diff(solution.y[:2]).T


def grouped(data, parameters=None, **settings):
    return make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: beta*S*met", "I ->: 0.2*I"]},
        groups={"names": NAMES, "ages": [0, 40]},
        couplings={"met": {"of": "I/N", "contacts": CONTACTS.tolist()}},
        parameters={"beta": 0.06, "N": {"groups": {"young": 6000, "old": 4000}}} | (parameters or {}),
        initial={"S": "N", "I": 5},
        time={"end": 48},
        fit={"free": [], "starts": 1, "data": data, **settings},
    )


def by_age(folder, counts, **keys):
    rows = [
        (t, name, n)
        for t, own in zip(TIMES[1:], counts, strict=True)
        for name, n in zip(NAMES, own, strict=True)
    ]
    return table(folder, rows, "t,age,n", **keys)


def test_a_grouped_fit_is_the_one_typed_out(tmp_path):
    data = by_age(tmp_path, np.random.default_rng(0).poisson(infections()), noise="poisson")
    found = fit(grouped(data | {"group_column": "age"}, by_group=["beta"]))
    flows = ["Sy -> Iy: by*Sy*(7*Iy/6000 + 2*Io/4000)", "So -> Io: bo*So*(3*Iy/6000 + 3*Io/4000)"]
    model = {"compartments": ["Sy", "So", "Iy", "Io"], "infected": ["Iy", "Io"]}
    series = [data | {"where": {"age": name}, "observed": f"c{name[0]}"} for name in NAMES]
    typed = make_case(
        model | {"flows": [*flows, "Iy ->: 0.2*Iy", "Io ->: 0.2*Io"]},
        counts={f"c{flow[1]}": flow.partition(":")[2] for flow in flows},
        parameters={"by": 0.06, "bo": 0.06},
        initial={"Sy": 6000, "So": 4000, "Iy": 5, "Io": 5},
        time={"end": 48},
        fit={"free": ["by", "bo"], "starts": 1, "data": series},
    )
    same = fit(typed)
    assert found.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-4)
    assert found.summary["R0"]["interval"] == pytest.approx(same.summary["R0"]["interval"], rel=1e-3)
    for name, truth in zip(NAMES, BETA, strict=True):
        own = found.parameters[f"beta[{name}]"]
        assert own["interval"] == pytest.approx(same.parameters[f"b{name[0]}"]["interval"], rel=1e-3)
        assert abs(own["value"] - truth) < 3 * own["error"]
        assert found.case.parameters.constants[f"beta_{name}"] == own["value"]


def test_without_a_group_column_each_group_adds_its_own_reported_share(tmp_path):
    data = by_age(
        tmp_path, infections() * [0.2, 0.7], sum_over="age", observed="rho*new_infections", noise="normal"
    )
    steps = {"times": [0, 20], "values": [{"groups": {"young": 0.05, "old": 0.09}}] * 2}
    found = fit(grouped(data, {"beta": steps, "rho": 0.5}, by_group=["rho"]))
    assert [found.parameters[f"rho[{name}]"]["value"] for name in NAMES] == pytest.approx(
        [0.2, 0.7], rel=1e-3
    )


def test_steps_by_group_drift_in_the_forecast(tmp_path):
    data = by_age(tmp_path, infections().round(), group_column="age", noise="poisson")
    steps = {"times": [0, 18], "values": [0.06, 0.06]}
    found = fit(grouped(data, {"beta": steps}, by_group=["beta"], random_walk=["beta"]))
    assert found.parameters["beta[old][2]"]["value"] == pytest.approx(0.09, rel=0.02)
    assert found.summary["drift"]["beta"] > 0


def test_ages_count_in_the_group_that_holds_them(tmp_path):
    rows = [(1, "0-19", 1), (1, "20 to 39 years", 2), (1, "40-64", 4), (1, "65+", 8), (1, "Unknown", 16)]
    plan = Plan(grouped(table(tmp_path, rows, "t,age,n", group_column="age"), free=["beta"]))
    assert [series.name for series in plan.rows.all_series] == ["n[young]", "n[old]"]
    assert list(plan.rows.value) == [3, 12]
    assert "1 rows are for no group, and are left out with 16" in plan.notes[0]


@pytest.mark.parametrize(
    ("label", "told"), [("yuong", "Did you mean 'young'"), ("30-49", "within one group"), ("0-9", "overlap")]
)
def test_a_label_that_is_no_group_is_refused(tmp_path, label, told):
    data = table(tmp_path, [(1, "5-14", 1), (1, label, 2)], "t,age,n", group_column="age")
    with pytest.raises(InputError, match=told):
        Plan(grouped(data, free=["beta"]))
