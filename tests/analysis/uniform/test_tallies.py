import json
import math

import pytest

import fem_epi
from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.analysis.sweeps.sweep import sweep
from fem_epi.analysis.wording.json_document import stability_report
from fem_epi.strict_json import plain
from tests.analysis.local_cases import case, deaths, model

FLOWS = ("-> S: 10", "S -> E: b*S*I", "E -> I: E", "I -> D: 2*I")
SEID = model("S D E I", "E I", *FLOWS, *deaths("S E I"))
# R0 = 10*b/(2*3), S = 10/R0, E = (10 - S)/2 and I = E/3.
VALUES, ENDEMIC = {"b": 1.5, "mu": 1}, {"S": 4, "D": math.inf, "E": 3, "I": 1}
EQUATIONS = {"S": "10 - b*S*I - mu*S", "D": "2*I", "E": "b*S*I - 2*E", "I": "E - 3*I"}
TYPED = {"compartments": list(EQUATIONS), "infected": ["E", "I"], "equations": EQUATIONS}


@pytest.mark.parametrize("table", [SEID, TYPED])
def test_the_dead_do_not_hide_the_endemic_state(table):
    typed = case(table, VALUES, {"D": 7}, length=2)
    result = fem_epi.stability(typed, k=2)
    free, endemic = result.equilibria
    assert (result.R0, result.disease_free) == (pytest.approx(2.5), free)
    assert free.state == pytest.approx({"S": 10, "D": 7, "E": 0, "I": 0})
    assert list(endemic.state) == list(ENDEMIC)
    assert (endemic.state, endemic.tallies) == (pytest.approx(ENDEMIC), pytest.approx({"D": 2}))
    assert endemic.verdict == "stable"
    report = json.loads(json.dumps(plain(stability_report(result)), allow_nan=False))
    assert report["equilibria"][1]["state"]["D"] is None
    assert len(assess(typed, result)["equilibria"]) == 2


def test_a_tally_of_all_deaths_leaves_r0_defined():
    table = model("S E I D", "E I", *FLOWS, *(f"{name} -> D: mu*{name}" for name in "SEI"))
    result = fem_epi.stability(case(table, VALUES))
    assert pytest.approx(2.5) == result.R0
    assert [each.tallies["D"] for each in result.equilibria] == pytest.approx([10, 10])


def test_cumulative_cases_are_set_aside_only_if_they_can_grow_for_ever():
    flows = ("S -> I: S*I", "I -> R: I", "-> C: S*I")
    start = {"S": 3, "I": 1}
    waning = fem_epi.stability(case(model("S I R C", "I", *flows, "R -> S: R/2"), {}, start))
    assert waning.equilibria[1].state == pytest.approx({"S": 1, "I": 1, "R": 2, "C": math.inf})
    (only,) = fem_epi.stability(case(model("S I R C", "I", *flows), {}, start)).equilibria
    assert not only.tallies


def test_with_spatial_coefficients_the_dead_balance_the_births():
    result = fem_epi.stability(case(SEID, {"b": "1.5 + x", "mu": 1}, {"S": 10, "I": 1}, length=1))
    endemic = result.equilibria[-1]
    assert endemic.verdict == "stable"
    assert endemic.tallies["D"] + endemic.densities.sum() == pytest.approx(10)


def test_a_sweep_and_a_run_set_the_tally_aside_too():
    typed = case(SEID, VALUES, {"S": 10, "I": 1}, time={"end": 40})
    assert [(t.kind, t.value) for t in sweep(typed, "b", [0.1, 1.0]).thresholds] == [
        ("R0=1", pytest.approx(0.6))
    ]
    ending = fem_epi.simulate(typed).summary["final_state"]
    assert ending["near"]
    assert ending["equilibrium"] == pytest.approx({"S": 4, "E": 3, "I": 1})


def test_a_functional_that_uses_a_tally_is_said_to_be_left_out():
    typed = case({**SEID, "lyapunov": {"endemic": "S + D"}}, VALUES)
    result = fem_epi.stability(typed)
    assert any("functionals were not examined" in note for note in result.notes)
    assert not assess(typed, result)["equilibria"][1]["functionals"]
