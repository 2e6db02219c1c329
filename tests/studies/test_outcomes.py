"""Outcomes against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad

from fem_epi import InputError, make_case
from fem_epi.stepping.outcomes import outcome_names, outcome_values
from tests.studies.epidemics import SIR, STILL, final_size, peak, sir, two_districts


def peak_time(beta=0.5, gamma=0.2, s=0.99, i=0.01):
    return quad(lambda S: 1 / (beta * S * (s + i - S + gamma / beta * np.log(S / s))), gamma / beta, s)[0]


@pytest.mark.parametrize("time", [{"end": 200}, {"end": 200, "every": 50}, {"end": 3000}])
def test_a_peak_between_the_outputs_is_found(time):
    own = {"ill": {"sum": "I"}, "left": {"final": "S/(S + I + R)"}, "worst": {"peak": "recoveries"}}
    found = outcome_values(sir(time=time, counts={"recoveries": "gamma*I"}, outcomes=own))
    size = final_size()
    exact = {"infections": size, "peak": peak(), "recoveries": size + 0.01, "ill": (size + 0.01) / 0.2}
    exact |= {"left": 0.99 - size, "worst": 0.2 * peak()}
    assert found.pop("peak_time") == pytest.approx(peak_time(), rel=3e-3)
    assert found == pytest.approx(exact, rel=3e-4)


def test_a_peak_at_a_switch_is_not_rounded_off():
    found = outcome_values(sir({"cut": "t >= 5.3"}, initial={"S": 1, "I": 1e-8}))
    assert (found["peak"], found["peak_time"]) == pytest.approx((1e-8 * np.exp(0.3 * 5.3), 5.3), rel=1e-5)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("cut", ["0.8*(t >= 5.3)", "1 - 0.2*(t >= 5.3)"])
def test_a_peak_of_incidence_at_a_jump(cut, coupled):
    """It is the last value before a lockdown, or the first after an opening."""
    opens, t = cut.startswith("1"), 5.3
    flows = [f"S -> I: beta*(1 - cut)*S*{'met' if coupled else 'I'}", "I -> R: gamma*I", "S -> R: v*S"]
    more = (
        {"groups": {"names": ["all"]}, "couplings": {"met": {"of": "I", "over": "groups"}}} if coupled else {}
    )
    more |= {"model": SIR | {"flows": flows}, "outcomes": {"worst": {"peak": "new_infections"}}}
    found = outcome_values(sir({"cut": cut}, initial={"S": 1, "I": 1e-8}, time={"end": 60}, **more))
    exact = 0.1 * np.exp(-0.2 * t) if opens else 0.5 * np.exp(0.3 * t)
    assert found["worst"] / 1e-8 == pytest.approx(exact, rel=2e-4)


def test_on_a_mesh_a_share_is_taken_of_the_totals():
    initial = {"S": {"regions": {"West": 4, "East": 1}}, "R": {"regions": {"West": 0, "East": 2}}}
    own = {"share": {"final": "R/(S + R)"}, "near": {"peak": "mean"}}
    coupled = {"couplings": {"mean": {"of": "S", "over": "domain"}}, "counts": {"seen": "mean"}}
    case = sir(domain=two_districts(), diffusion=STILL, initial=initial, outcomes=own, **coupled)
    found = outcome_values(case)
    assert (found["share"], found["near"]) == pytest.approx((4 / 10, 6))


def test_with_groups_a_name_is_their_sum_and_a_product_is_taken_in_each():
    own = {"all": {"sum": "gamma*I"}, "squared": {"peak": "I^2"}, "old": {"sum": "I_old"}}
    groups = {"groups": {"names": ["young", "old"]}, "initial": {"I": 1}}
    found = outcome_values(sir({"gamma": {"groups": {"young": 0.5, "old": 0.1}}}, outcomes=own, **groups))
    assert [found[name] for name in own] == pytest.approx([2, 4, 10], rel=1e-5)


def test_a_pathogen_in_the_water_is_not_among_the_infected_people():
    flows = ["S -> I: S*B", "I -> R: I", "-> B: 0*I"]
    model = {"compartments": ["S", "I", "R", "B"], "infected": ["I", "B"], "flows": flows}
    assert outcome_values(make_case(model, initial={"I": 2, "B": 50}, time={"end": 1}))["peak"] == 2


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"beds": "I"}, "give one of peak, final and sum"),
        ({"beds": {"peak": "I", "sum": "I"}}, "give one of"),
        ({"beds": {"peek": "I"}}, "Did you mean 'peak'"),
        ({"beds": {"peak": "H"}}, "unknown name 'H'"),
        ({"beds": {"final": "new_infections"}}, "Take its sum"),
        ({"peak": {"peak": "I"}}, "already has an outcome"),
    ],
)
def test_a_wrong_outcome_is_refused(entry, words):
    with pytest.raises(InputError, match=words):
        outcome_names(sir(outcomes=entry))
