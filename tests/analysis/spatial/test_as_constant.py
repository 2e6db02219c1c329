"""A coefficient that hardly varies must give the answers of a constant one."""

import pytest

from fem_epi import InputError, stability
from tests.analysis.local_cases import TWO_STRAINS, case, deaths, model

ALMOST = "*(1 + 1e-9*x)"
LINE = {"interval": [0, 1], "cells": 10}


def analysed(table, b, **values):
    """The result in space, once it has been held against that by modes."""
    constant, result = (
        stability(case(table, {"b": f"{b}{factor}", "mu": 1, **values}, {"S": 1}, domain=LINE), k=1)
        for factor in ("", ALMOST)
    )
    assert (constant.spatial is None, result.spatial is None) == (True, False)
    for name in ("R0", "headline_R0", "R0_cycle"):
        assert getattr(result, name) == pytest.approx(getattr(constant, name))
    pairs = [(result.disease_free, constant.disease_free)]
    if result.R0 is not None:
        pairs.append((result.equilibria[-1], constant.equilibria[-1]))
    for ours, theirs in pairs:
        assert (ours.verdict, ours.judged) == (theirs.verdict, theirs.judged)
        assert (ours.state, ours.growth) == (
            pytest.approx(theirs.state, rel=1e-6, abs=1e-7),
            pytest.approx(theirs.growth, rel=1e-4),
        )
    return result


@pytest.mark.parametrize(
    ("flows", "b", "expected"),
    [
        (("S -> X: b*S*I", "X -> I: X"), 3, 3 / 2),  # latency
        (("S -> I: b*S*I", "I -> X: I", "X -> I: 2*X"), 2, 2 / (2 - 2 / 3)),  # relapse
    ],
)
def test_a_carrier_that_is_not_listed_as_infected_counts(flows, b, expected):
    result = analysed(model("S X I", "I", "-> S: 1", *flows, *deaths("S X I")), b)
    assert pytest.approx(expected) == result.R0
    assert any("counts X as infected" in note for note in result.notes)


def test_the_state_of_the_losing_strain_is_found():
    found = analysed(TWO_STRAINS, 2, c=3).equilibria
    assert [each.verdict for each in found] == ["unstable", "unstable", "stable"]
    assert found[1].state == pytest.approx({"S": 0.5, "I": 0.5, "J": 0})


def test_a_constant_removal_is_not_judged_by_slopes():
    flows = ("-> S: 10", "S -> I: b*S*I", "I -> S: where(I > 0, 1, 0)", *deaths("S I"))
    result = analysed(model("S I", "I", *flows), 0.3)
    assert (result.R0, result.disease_free.verdict) == (None, "marginal")


def test_logistic_births_sustain_an_endemic_state():
    table = model("S I", "I", "-> S: S*(1 - S/10)", "S -> I: b*S*I", "I ->: mu*I")
    assert analysed(table, 0.5).equilibria[-1].state == pytest.approx({"S": 2, "I": 1.6})


def test_a_negative_rate_of_infection_has_no_r0_and_does_not_grow():
    result = analysed(model("S I", "I", "-> S: 1", "S -> I: b*S*I", *deaths("S I")), -2)
    assert (result.R0, result.disease_free.verdict) == (None, "stable")


@pytest.mark.parametrize("recovery", ["I -> S: I", "I ->: I"])
def test_a_model_without_births_needs_a_population(recovery):
    with pytest.raises(InputError, match="population is zero"):
        stability(case(model("S I", "I", "S -> I: b*S*I", recovery), {"b": f"2{ALMOST}"}, length=1))


def test_without_initial_data_an_allee_population_is_at_its_capacity():
    table = model("S I", "I", "-> S: S*(1 - S/10)*(S - 2)", "S -> I: b*S*I", "I ->: I")
    assert pytest.approx(1.25) == stability(case(table, {"b": f"0.125{ALMOST}"}, length=1)).R0


def test_elasticities_follow_a_slow_demography():
    table = model("S I", "I", "-> S: mu*N", "S -> I: b*S*I", "I ->: I/10", *deaths("S I"))
    assert analysed(table, 2e-9, mu=4e-5, N=1e9).elasticities["N"] == pytest.approx(1, abs=1e-6)


def test_an_outbreak_before_vaccination_is_done_is_foretold():
    result = analysed(model("S I R", "I", "S -> I: b*S*I", "I -> R: mu*I", "S -> R: S/100"), 5)
    assert (result.R0, result.initial_R) == pytest.approx((0, 5))
