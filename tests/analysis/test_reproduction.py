import math

import numpy as np
import pytest

from fem_epi import stability
from fem_epi.model.expressions import parse
from fem_epi.model.program import evaluate
from tests.analysis.local_cases import HIV, TWO_STRAINS, case, deaths, model

SI = {"Lambda": 2, "beta": 0.3, "mu": 0.5, "sigma": 0.4}
VECTOR_HOST = model(
    "H X V Y",
    "X Y",
    *("-> H: 10", "H -> X: a*H*Y/(H + X)", "X -> H: g*X", *deaths("H X")),
    *("-> V: r*V*(1 - V/K)", "V -> Y: a*V*X/(H + X)", "Y ->: m*Y"),
)


def says(result, words):
    return any(words in note for note in result.notes)


def equations(infected, **rates):
    return {"compartments": list(rates), "infected": infected.split(), "equations": rates}


def test_formula_and_elasticities_follow_the_disease_free_state():
    result = stability(case("si-bilinear", SI | {"alpha": 1}))
    assert result.formula.text == "Lambda*alpha*beta/(mu*sigma)"
    assert result.formula.latex == r"\frac{\Lambda \alpha \beta}{\mu \sigma}"
    expected = {"Lambda": 1, "alpha": 1, "beta": 1, "mu": -1, "sigma": -1}
    assert result.elasticities == pytest.approx(expected, abs=1e-8)


def test_the_hiv_formula_holds_for_other_values():
    text = stability(case("hiv-aids", HIV)).formula.text
    assert evaluate(parse(text, "R0"), HIV | {"alpha": 0}) == pytest.approx(3.245098039)


def test_vector_and_host_take_a_square_root_at_the_vectors_carrying_capacity():
    result = stability(case(VECTOR_HOST, {"a": 0.5, "g": 0.1, "mu": 0.01, "r": 1, "K": 4000, "m": 0.2}))
    assert pytest.approx(math.sqrt(0.25 * 4 / (0.11 * 0.2))) == result.R0
    assert result.disease_free.state == {"H": 1000, "X": 0, "V": 4000, "Y": 0}
    assert result.formula.text.startswith("sqrt(")
    assert [result.elasticities[name] for name in "aKr"] == pytest.approx([1, 0.5, 0], abs=1e-8)


def test_two_strains_take_the_larger():
    result = stability(case(TWO_STRAINS, {"b": 0.02, "c": 0.05, "mu": 0.1}))
    assert (result.R0, result.formula.text) == (pytest.approx(5), "max(b/mu**2, c/mu**2)")


@pytest.mark.parametrize(("p", "R0"), [(0.5, math.inf), (1, 3), (1.5, 0)])
def test_an_exponent_given_as_a_parameter(p, R0):
    result = stability(case("si-bilinear", SI | {"p": p}, {"S": 1, "I": 1}, define={"phi": "I^p"}))
    assert pytest.approx(R0) == result.R0
    assert result.disease_free.verdict == ("stable" if p > 1 else "unstable")


@pytest.mark.parametrize(
    ("table", "R0"),
    [
        (equations("I", S="1 - S - 4*S*I", I="I*(4*S - 2)"), 2),
        (equations("E I", S="1 - S - 8*S*I", E="8*S*I - 2*E", I="E - I"), 4),
        (equations("X Y", X="2*Y*(1 - X) - X", Y="8*X*(1 - Y) - Y"), 4),
        (model("S I", "I", "-> S: 1 - S - 4*S*I", "-> I: 4*S*I", "I ->: 2*I"), 2),
    ],
)
def test_new_infections_that_are_not_stated_are_inferred_aloud(table, R0):
    result = stability(case(table, {}))
    assert pytest.approx(R0) == result.R0
    assert says(result, "R0 takes them to be") and says(result, "new_infections")


def test_an_exponent_given_as_a_parameter_where_coefficients_vary_in_space():
    values = SI | {"p": 1, "beta": "0.3 + 1e-9*x"}
    result = stability(case("si-bilinear", values, {"S": 1, "I": 1}, length=1, define={"phi": "I^p"}))
    assert (result.R0, result.disease_free.verdict) == (pytest.approx(3), "unstable")


def test_stated_new_infections_are_taken_as_they_are():
    table = equations("X Y", X="2*Y*(1 - X) - X", Y="8*X*(1 - Y) - Y") | {
        "new_infections": {"X": "2*Y*(1 - X)"}
    }
    result = stability(case(table, {}))
    assert (result.R0, result.notes) == (pytest.approx(16), ())


def test_relapse_counts_though_the_compartment_is_not_listed_as_infected():
    table = model("S I R", "I", "-> S: 1", "S -> I: 3*S*I", "I -> R: 2*I", "R -> I: R", *deaths("S I R"))
    result = stability(case(table, {"mu": 1}))
    assert pytest.approx(3 / (3 - 2 / 2)) == result.R0
    assert says(result, "counts R as infected")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (model("S I", "I", "-> S: 1 - S", "-> I: 0.1", "S -> I: S*I", "I ->: I"), "no disease-free"),
        (model("S I", "", "-> S: 1 - S", "S -> I: 2*S*I", "I ->: I"), "lists no infected"),
        (
            model("S I", "I", "-> S: 1 - S", "S -> I: S*I", "-> I: 3*I", "I ->: I + I^2"),
            "multiply even without",
        ),
    ],
)
def test_where_R0_is_not_defined_the_equilibria_are_still_judged(table, words):
    result = stability(case(table, {}))
    assert result.R0 is None and says(result, words)
    assert [each.state["I"] > 0 for each in result.equilibria if each.verdict == "stable"] == [True]


def test_each_mode_has_its_own_number():
    result = stability(case("si-standard", SI, diffusion={"S": 1, "I": 0.2}, length=np.pi), k=4)
    np.testing.assert_allclose(result.R_modes, 0.3 / (0.9 + 0.2 * np.arange(4) ** 2), rtol=1e-6)
