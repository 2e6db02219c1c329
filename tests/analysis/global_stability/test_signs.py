import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi.analysis.global_stability.sampling import StateSpace, with_errors
from fem_epi.analysis.global_stability.signs import proves_positive
from fem_epi.errors import InputError
from fem_epi.model.expressions import parse
from fem_epi.model.program import Program


@pytest.mark.parametrize(
    "text",
    [
        "I - S*I/(S + I)",
        "(I - 1)^2",
        "I^2 - I + 1",
        "log(1 + I) - I/(1 + I)",
        "1 - exp(-I) - I*exp(-I)",
        "I - tanh(I)/(1 + S)",
        "k*S*sqrt(I)",
    ],
)
def test_true_inequalities_are_proved(text):
    assert proves_positive(parse(text, "test"), {"k": 0.1})


@pytest.mark.parametrize(
    "text",
    [
        "(I - 1e9)^2 - 1e-9",
        "1/(1 - I)",
        "I/(1 - I)",
        "log(I)",
        "where(I < 5, I, -1)",
        "1 + I^p - 2*I",
        "k*I",
        "tan(I)",
    ],
)
def test_false_ones_are_not(text):
    assert not proves_positive(parse(text, "test"), {"k": -1e-30, "p": 1e9})


def test_strictness_counts():
    assert not proves_positive(parse("(I - 1)^2", "test"), {}, strict=True)
    assert not proves_positive(parse("k*I", "test"), {"k": 0.0}, strict=True)


EXPRESSIONS = st.recursive(
    st.sampled_from(["I", "I", "S", "1", "2", "(-I)", "(1 + I)"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "tanh", "sqrt"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(EXPRESSIONS)
def test_nothing_proved_is_ever_negative(text):
    try:
        expression = parse(text, "test")
    except InputError:
        return
    if proves_positive(expression, {}):
        grid = dict(zip("SI", np.meshgrid(*[np.geomspace(1e-3, 30, 25)] * 2), strict=True))
        ((value, error),) = with_errors(Program([expression], guarded=False), grid)
        assert not np.any(value < -10 * error)


def test_the_search_finds_a_narrow_violation_but_not_rounding():
    space = StateSpace(("S", "I"), np.array([1e5, 1e-3]))
    narrow = parse("1e-4 - log(S/3e4)^2 - log(I/7e-3)^2", "test")
    assert space.find_positive(narrow, {}).state == pytest.approx({"S": 3e4, "I": 7e-3}, rel=0.011)
    assert space.find_positive(parse("log(1 + I)/I - 1", "test"), {}) is None
