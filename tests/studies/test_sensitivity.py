"""Indices against functions whose own are known."""

import numpy as np
import pytest
from scipy import stats

from fem_epi import InputError, make_case
from fem_epi.studies import indices
from fem_epi.studies.sensitivity import sensitivity
from tests.studies.epidemics import RANGES, sir


@pytest.mark.slow
def test_the_indices_of_the_final_size():
    """The expected values are those of the final-size formula."""
    found = sensitivity(sir(initial={"S": 1, "I": 1e-6}, time={"end": 1000}, uncertain=RANGES))
    exact = {"first": [0.39009, 0.49681], "total": [0.50319, 0.60991], "prcc": [0.96478, -0.97989]}
    for key, values in exact.items():
        entries = found.outcomes["infections"].values()
        assert [entry[key] for entry in entries] == pytest.approx(values, abs=0.02)
        assert all(0 < entry[f"{key}_error"] < 0.05 for entry in entries)
    assert not any(each.startswith(("infections", "R0")) for each in found.warnings)


def test_a_partial_correlation_is_that_of_the_residuals():
    random = np.random.default_rng(0)
    inputs = random.random((50, 3)) @ random.random((3, 3))
    output = np.exp(inputs @ [1, -2, 0]) + random.normal(size=50) / 10
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(output)
    found = indices.partial_correlations(indices.ranks(inputs), indices.ranks(output[:, None]))[0]
    for at in range(3):
        others = np.column_stack([np.delete(x, at, axis=1), np.ones(50)])
        left = [each - others @ np.linalg.lstsq(others, each)[0] for each in (x[:, at], y)]
        assert found[at] == pytest.approx(np.corrcoef(*left)[0, 1])


def test_the_indices_of_r0_and_of_an_outcome_that_is_not_monotone():
    """R0 = beta/gamma is a product. The U-shaped bowl has its variance from beta, and no correlation."""
    own = {"bowl": {"final": "(beta - 0.45)^2"}, "fixed": {"final": "2"}}
    found = sensitivity(
        sir(initial={"S": 1, "I": 1e-9}, time={"end": 1}, uncertain=RANGES, outcomes=own), draws=100
    )
    means, squares = np.array([0.45, np.log(2.5) / 0.15]), np.array([0.21, 40])
    alone = (squares / means**2 - 1) / (np.prod(squares / means**2) - 1)
    for name, first, total in zip(RANGES, alone, 1 - alone[::-1], strict=True):
        entry = found.outcomes["R0"][name]
        assert abs(entry["first"] - first) < min(2 * entry["first_error"], 0.05)
        assert abs(entry["total"] - total) < min(2 * entry["total_error"], 0.05)
    bowl = found.outcomes["bowl"]
    assert (bowl["beta"]["total"], bowl["gamma"]["total"], bowl["beta"]["prcc"]) == pytest.approx(
        (1, 0, 0), abs=0.06
    )
    assert set(found.outcomes["fixed"]["beta"].values()) == {None}
    assert [each.split(",")[0] for each in found.warnings if "monotone" in each] == [
        "bowl is not monotone in beta"
    ]
    assert found.summary["draws"] == 128


def test_one_parameter_and_no_r0_and_draws_that_fail():
    model = {"compartments": ["U"], "equations": {"U": "-k*U"}}
    more = {"uncertain": {"a": {"range": [-1, 7]}}, "outcomes": {"left": {"final": "U"}}}
    case = make_case(model, parameters={"k": "sqrt(a)", "a": 1}, initial={"U": 1}, time={"end": 1}, **more)
    found = sensitivity(case, draws=32)
    assert "R0" not in found.outcomes
    assert found.outcomes["left"]["a"]["prcc"] == pytest.approx(-1)
    assert found.summary["failed"] == 12
    assert any("12 of 96 draws failed" in each for each in found.warnings)


def test_it_needs_something_uncertain():
    with pytest.raises(InputError, match="uncertain: missing"):
        sensitivity(sir())
