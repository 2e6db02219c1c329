import pytest

import fem_epi
from fem_epi.analysis.global_stability.assessment import assess
from tests.analysis.local_cases import case, deaths, model


def open_si(*flows):
    return model("S I", "I", "-> S: 10", *flows, *deaths("S I"))


@pytest.mark.parametrize(
    "rate",
    ["where(I > 0, b*S*I, 0)", "b*S*I*(I > 0)", "where(I == 0, 0, b*S*I)", "where(I/S <= 0, 0, b*S*I)"],
)
@pytest.mark.parametrize("b", [1, "1 + 1e-9*x"])
def test_a_guard_at_zero_does_not_hide_the_infection(rate, b):
    result = fem_epi.stability(case(open_si(f"S -> I: {rate}"), {"b": b, "mu": 1}, {"S": 10}, length=1), k=2)
    assert (result.R0, result.disease_free.growth) == pytest.approx((10, 9))
    assert not any("jumps" in note for note in result.notes)


def test_a_constant_removal_is_not_judged_by_slopes():
    """It wipes out any small outbreak, although the slopes show growth (Wang and Ruan 2004)."""
    typed = case(open_si("S -> I: 0.3*S*I", "I -> S: where(I > 0, 1, 0)"), {"mu": 1}, length=1)
    result = fem_epi.stability(typed, k=2)
    assert result.R0 is None
    assert [each.verdict for each in result.equilibria] == ["marginal", "unstable", "stable"]
    roots = [(2 + sign * 2.8**0.5) / 0.6 for sign in (-1, 1)]
    assert [each.state["I"] for each in result.equilibria[1:]] == pytest.approx(roots)
    assert assess(typed, result)["equilibria"][0]["volterra_lyapunov"]["M"] is None


def test_a_lockdown_threshold_is_said_to_hide_sliding_states():
    result = fem_epi.stability(case(open_si("S -> I: where(I > 2, 0.05, 1)*S*I"), {"mu": 1}))
    assert pytest.approx(10) == result.R0
    assert any("on the switch itself" in note for note in result.notes)
