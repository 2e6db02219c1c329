"""Optima against closed forms, and against IPOPT's on the same problems."""

import numpy as np
import pytest

from fem_epi import InputError, make_case, simulate
from fem_epi.case.building import vary
from fem_epi.studies.control import search
from fem_epi.studies.control.optimum import optimise
from fem_epi.studies.control.problem import Problem
from tests.studies.epidemics import STILL, sir, two_districts

QUADRATIC = {"free": {"v": [0, 0.2]}, "every": 2, "minimise": "I + 10*v^2"}


def outbreak(control, parameters=None, **more):
    return sir(parameters, **{"time": {"end": 60}, "counts": {"doses": "v*S"}, "control": control} | more)


def on_a_line(cells):
    more = {"domain": {"interval": [0, 1], "cells": cells}, "diffusion": {"S": 0.002, "I": 0.002, "R": 0}}
    more["initial"] = {"S": 0.99, "I": "0.01*(1 + cos(pi*x))"}
    return outbreak(QUADRATIC | {"by": "node"}, {"beta": "0.5*(1 + 0.6*cos(pi*x))"}, **more)


def filling(control, rate="v", parameters=None, **more):
    """U' = rate, from U = 0 until t = 1."""
    model = {"compartments": ["U"], "equations": {"U": rate}}
    control = {"free": {"v": [0, 5]}, "every": 0.5} | control
    parameters = {"v": 0} | (parameters or {})
    return make_case(model, parameters=parameters, initial={"U": 0}, time={"end": 1}, control=control, **more)


def test_a_quadratic_cost():
    found = optimise(outbreak(QUADRATIC))
    assert found.converged
    assert (found.cost, found.schedule["v"][0, 0]) == pytest.approx((1.48583956, 0.109867), rel=1e-4)
    assert found.summary["elsewhere"] == found.warnings == []


def test_a_budget_of_doses():
    control = {"free": {"v": [0, 0.05]}, "every": 2, "minimise": "new_infections", "limits": {"doses": 0.3}}
    found = optimise(outbreak(control), starts=1)
    run = simulate(found.case).incidence
    assert found.converged
    assert [found.cost, run["new_infections"].sum()] == pytest.approx([0.49703044] * 2, rel=1e-4)
    assert 0.2999 < run["doses"].sum() <= 0.3 + 1e-7
    # With one population, vaccinating as early as may be is the optimum.
    assert found.summary["cost_by_population"] == pytest.approx(0.49703044, rel=1e-5)


@pytest.mark.slow
def test_a_cap_on_the_infected():
    found = optimise(
        outbreak({"free": {"cut": [0, 0.8]}, "every": 2, "minimise": "cut^2", "limits": {"I": 0.1}})
    )
    assert found.converged
    assert found.cost == pytest.approx(2.42198, rel=1e-3)
    assert found.schedule["cut"].max() == pytest.approx(0.4496, rel=1e-2)
    assert found.limits["I"]["used"] == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
def test_by_node_a_finer_mesh_takes_no_more_iterations():
    coarse, fine = (optimise(on_a_line(cells), starts=1) for cells in (20, 320))
    assert fine.cost == pytest.approx(1.644686, rel=1e-4)
    assert fine.summary["iterations"] <= coarse.summary["iterations"] + 2


@pytest.mark.parametrize("limit", ["given", "U"])
def test_the_price_of_a_limit_and_the_adjoint(limit):
    """With v held to b in all, the cost is (2 - b)² + b, and one more of U at any time adds 1 at the end."""
    control = {"minimise": "(v - 2)^2", "at_end": "U", "limits": {limit: 0.5, "idle": 9}}
    found = optimise(filling(control, counts={"given": "v", "idle": "v"}), starts=1)
    assert found.cost == pytest.approx(2.75, rel=1e-4)
    assert found.limits[limit]["price"] == pytest.approx(2, rel=2e-3)
    assert found.limits["idle"]["price"] == 0
    assert found.adjoint.ravel() == pytest.approx([3 if limit == "U" else 1] * 2, rel=2e-3)
    assert found.summary["cost_before"] == pytest.approx(4)


def test_a_budget_is_shared_by_district_and_group():
    """Σ area·(v - wish)² is least with every v the same amount below its wish."""
    wish = {"groups": {"a": {"regions": {"West": 4, "East": 2}}, "b": 3}}
    control = {"minimise": "(v - wish)^2", "by": ["region", "group"], "limits": {"given": 11}}
    more = {"domain": two_districts(3, 1), "diffusion": {"U": 0}, "groups": {"names": ["a", "b"]}}
    found = optimise(filling(control, parameters={"wish": wish}, counts={"given": "v"}, **more), starts=1)
    assert found.schedule["v_a"] == pytest.approx(np.array([[3, 1]] * 2), rel=1e-3)
    assert found.schedule["v_b"] == pytest.approx(np.array([[2, 2]] * 2), rel=1e-3)
    assert (found.cost, found.limits["given"]["price"]) == pytest.approx((6, 2), rel=1e-3)


def test_a_delay_is_optimised_by_differences():
    """What is added arrives half a unit later, so only the first interval's is worth its cost."""
    more = {"couplings": {"late": {"of": "v", "delay": 0.5, "history": 0}}}
    found = optimise(filling({"minimise": "v^2", "at_end": "-4*U"}, "late", **more), starts=1)
    assert (found.converged, found.summary["gradients"]) == (True, "differences")
    assert found.cost == pytest.approx(-2, rel=1e-4)


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_the_first_line_says_that_other_starts_ended_elsewhere(tilt):
    found = optimise(filling({"minimise": f"1 + ((v - 1)*(v - 3))^2 + {tilt}*v", "every": 1}))
    assert found.summary["headline"].startswith("Other starts ended elsewhere")
    assert found.cost < 1.001 + tilt


def test_the_first_line_says_that_the_search_did_not_converge(monkeypatch):
    monkeypatch.setattr("fem_epi.studies.control.descent._ROUND", 1)
    monkeypatch.setattr(search, "_MOST_ITERATIONS", 1)
    found = optimise(outbreak(QUADRATIC), starts=1)
    assert not found.converged
    assert found.summary["headline"].startswith("The search did not converge")


def test_a_range_in_which_the_steps_blow_up_does_no_harm():
    assert optimise(outbreak(QUADRATIC | {"free": {"v": [0, 50]}})).cost == pytest.approx(
        1.48583956, rel=1e-4
    )


def test_limits_that_cannot_be_met_say_how_near_one_can_come():
    """v adds to U and takes from `unmet`, and these add up to 5."""
    case = filling({"minimise": "v", "limits": {"U": 2, "unmet": 2}}, counts={"unmet": "5 - v"})
    with pytest.raises(InputError, match=r"cannot be met.* unmet = 2\.(5|49)\d* .* U = 2\.(5|49)"):
        optimise(case, starts=1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"free": {"w": [0, 1]}}, "is not a parameter"),
        ({"free": {"v": [1, 0]}}, "the smaller first"),
        ({"free": {}}, "is empty"),
        ({"by": "regions"}, "Did you mean 'region'"),
        ({"by": "region"}, "needs a mesh"),
        ({"by": "group"}, r"needs a \[groups\]"),
        ({"every": 0}, "above 0"),
        ({"every": 1e-9}, "intervals"),
        ({"minimize": "I"}, "give it once"),
        ({"minimise": "H"}, "unknown name 'H'"),
        ({"at_end": "doses"}, "is a count"),
        ({"limits": {"dose": 1}}, "Did you mean 'doses'"),
        ({"limits": {"beta": 1}}, "no count and no compartment"),
        ({"limits": {"I": 0.001}}, "starts with 0.01"),
        ({"limit": {}}, "Did you mean 'limits'"),
    ],
)
def test_a_wrong_table_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        optimise(outbreak(QUADRATIC | changes))


def test_a_border_node_has_a_control_for_each_side():
    wish = {"regions": {"West": 4, "East": 1}}
    more = {"domain": two_districts(3, 1), "diffusion": {"U": STILL["S"]}}
    found = optimise(
        filling({"minimise": "1 + (v - wish)^2", "by": "node"}, parameters={"wish": wish}, **more), starts=1
    )
    assert found.cost == pytest.approx(3, rel=1e-5)


def test_sharing_by_population_leaves_the_other_controls_alone():
    """With w at its own 1, and the budget spent in the first half, U is 3t and then 1 + t."""
    control = {"free": {"v": [0, 5], "w": [0, 2]}, "minimise": "(w - 1)^2 - U", "limits": {"spent": 1}}
    ranges = {"v": {"range": [0, 1]}}
    found = optimise(filling(control, "v + w", {"w": 1}, counts={"spent": "v"}, uncertain=ranges), starts=1)
    assert found.summary["cost_by_population"] == pytest.approx(-(3 / 8 + 7 / 8), rel=1e-4)
    assert found.runs["by_population"].case.parameters.constants["w"] == 1
    assert not found.case.document["uncertain"]


def test_a_cost_that_changes_its_meaning_with_the_groups_is_named():
    control = QUADRATIC | {"every": 60}
    case = outbreak(control, {"v": {"groups": {"a": 0.1, "b": 0}}}, groups={"names": ["a", "b"]})
    assert not Problem(case).costs_alike
    assert Problem(vary(case, {"control.minimise": "I + v^2*S"})).costs_alike


def test_a_small_budget_is_spent_as_well_as_a_large_one():
    """All of it goes at once, where a dose buys most, though the cost hardly tells."""
    control = {"free": {"v": [0, 0.02]}, "every": 10, "minimise": "I", "limits": {"doses": 1e-3}}
    found = optimise(outbreak(control, time={"end": 40}), starts=1)
    first, *later = found.schedule["v"][:, 0]
    assert found.converged and max(later) < 0.01 * first
    gain = found.summary["cost_before"] - found.cost
    assert found.limits["doses"]["price"] == pytest.approx(gain / 1e-3, rel=0.01)
