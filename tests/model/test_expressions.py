import contextlib
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError
from fem_epi.model.expressions import names_in, parse
from fem_epi.model.functions import derivative
from fem_epi.model.program import evaluate

VALUES = {"a": 2.0, "b": 3.0, "S": 5.0, "I": 7.0, "E": 0.5, "N": 4.0, "lambda": 0.25, "β": 0.1, "gamma": 6.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/5", 0.2),
        ("-a^2", -4),
        ("a**-1", 0.5),
        ("2^3^2", 512),
        ("a - b - S", -6),
        ("S/a/N", 0.625),
        ("S*I*E/N + lambda*β*gamma", 4.525),
        ("1.5e2 + .5 + 2.", 152.5),
        ("a − b·S × 2", -28),
        ("(a < b) + (a >= b) + (a == 2) + (a != 2) + (1 < a <= 2) + (1 < b < 2)", 3),
        ("where(a > b, log(-a), sqrt(N))", 2),
        ("min(a, b, E) + max(a, b) + abs(a - S)", 6.5),
        ("exp(a) + log(b) + tanh(E)", math.exp(2) + math.log(3) + math.tanh(0.5)),
        ("sin(pi*a/3) + cos(b)*tan(E)", math.sin(math.pi * 2 / 3) + math.cos(3) * math.tan(0.5)),
        ("(8*a)^0.25 + (3 - a*S*-1)^(1/2)", 2 + math.sqrt(13)),
        ("exp(-pi*(1000*a - 2000)) + exp(300*log(E*a))", 2),
        ("exp(min(0, pi)) + sqrt(abs(-pi)*(pi > 3)) + log(where(pi, 1, 2))", 1 + math.sqrt(math.pi)),
        ("volterra(a)", 1 - math.log(2)),
    ],
)
def test_values(text, expected):
    assert evaluate(parse(text, "key"), VALUES) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "not a function"),
        ("a.real", "unexpected"),
        ("2a", "write products"),
        ("0,5", "decimals with a point"),
        ("beta(S + I)", r"put \* before"),
        ("ln(a)", "logarithm is log"),
        ("(a + b", "brackets"),
        ("", "unexpected end"),
        ("exp", "is a function"),
        ("1/0", "divides by zero"),
        ("a/(b - b)", "divides by zero"),
        ("sqrt(-1)", "no finite real value"),
        ("mod(a, 0)", "no finite real value"),
        ("mod(a)", "two arguments"),
        ("log(0)", "no finite real value"),
        ("1e999", "not a finite number"),
        ("9^9^9^9", "limit"),
        ("(2*a)^1e9", "limit"),
        ("(((9*a)^99)^99)^99", "limit"),
        ("exp(exp(exp(9)))", "limit"),
        ("(" * 500 + "a" + ")" * 500, "limit"),
        ("-" * 5000 + "a", "limit"),
        ("a+" * 20000 + "a", "limit"),
        (math.nan, "not a finite number"),
        (10**400, "not a finite number"),
        (True, "expected a number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_key_and_the_cause(text, cause):
    with pytest.raises(InputError, match=f"^the.key: .*{cause}"):
        parse(text, "the.key")


@pytest.mark.parametrize("a", [-7.5, -2.0, 0.0, 1.25, 6.0, 731.5])
def test_floor_and_mod_are_pythons_and_their_names_stay_free(a):
    text, expected = "floor*floor(a) + mod(a, mod)", 3 * math.floor(a) + a % 2
    values = {"floor": 3.0, "mod": 2.0}
    assert evaluate(parse(text, "key"), values | {"a": a}) == expected
    assert evaluate(parse(text.replace("(a", f"({a}"), "key"), values) == expected
    assert evaluate(derivative(parse(text, "key"), sympy.Symbol("a")), values | {"a": a}) == 1


def test_empty_land_gives_zero_and_a_finite_slope():
    incidence, empty = parse("S*I/(S + I)", "key"), {"S": 0.0, "I": 0.0}
    assert evaluate(incidence, empty) == 0
    assert evaluate(incidence.diff(sympy.Symbol("I")), empty) == 0


@pytest.mark.parametrize(
    ("text", "slope"), [("max(I, 0)", 1), ("min(I, 2*I)", 1), ("abs(I)", 1), ("min(S, I)", 0)]
)
def test_slopes_at_a_tie_are_those_of_a_rising_density(text, slope):
    assert evaluate(parse(text, "key").diff(sympy.Symbol("I")), {"S": 0.0, "I": 0.0}) == slope


@pytest.mark.parametrize(
    ("text", "slope"),
    [("I^p", 1), ("(3*I)^p", 3), ("I^(p + 1)", 0), ("min(I^p, 5)", 1), ("a^I", math.log(2))],
)
def test_the_slope_of_a_power_at_zero(text, slope):
    values = {"I": 0.0, "p": 1.0, "a": 2.0}
    assert evaluate(derivative(parse(text, "key"), sympy.Symbol("I")), values) == pytest.approx(slope)


PIECES = [
    *"ab()+-*/^,<. 0129",
    "**",
    "e",
    "==",
    "pi",
    "1e308",
    "exp(",
    "log(",
    "sqrt(",
    "where(",
    "max(",
    "tanh(",
]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_gives_a_value_or_our_error(text):
    with contextlib.suppress(InputError):
        expression = parse(text, "key")
        assert np.ndim(evaluate(expression, dict.fromkeys(names_in(expression), 0.5))) == 0


def _joined(parts):
    forms = [
        "({} + {})",
        "({} - {})",
        "{}*{}",
        "{}/({})",
        "({})^({})",
        "exp({})*{}",
        "log({})*{}",
        "sqrt({})*{}",
    ]
    forms += ["min({}, {})", "tanh({})*abs({})", "where(a < {}, {}, b)", "sin({})*cos({})"]
    forms += ["mod({}, {})", "floor({})*{}"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


@settings(max_examples=200)
@given(
    st.recursive(st.sampled_from(["a", "b", "0", "2", "0.5", "pi", "1e200", "(-3)"]), _joined, max_leaves=8)
)
def test_any_formula_can_be_differentiated_and_evaluated(text):
    with contextlib.suppress(InputError):
        expression = parse(text, "key")
        assert np.isrealobj(evaluate(derivative(expression, sympy.Symbol("a")), {"a": 0.7, "b": 1.3}))
