import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi.errors import InputError
from fem_epi.model.loading import build_model, built_in_names, load_model
from fem_epi.model.lyapunov import formula_words, read_functionals, supplied
from fem_epi.model.lyapunov_sources import citation_fault
from fem_epi.model.program import evaluate

FLOWS = ["-> S: Lambda", "S -> I: beta*S*phi", "S ->: mu*S", "I ->: d_I*I"]


def model(lyapunov):
    table = {"compartments": ["S", "I"], "infected": ["I"], "define": {"phi": "I/(1 + I)"}, "flows": FLOWS}
    return build_model(table | {"lyapunov": lyapunov}, "mine")


def test_the_short_form_names_the_equilibrium():
    free, endemic = read_functionals(model({"disease_free": "I", "endemic": "S_eq*volterra(S/S_eq)"}))
    assert (free.kind, endemic.kind) == ("disease-free", "endemic")
    value = evaluate(endemic.integrand, {"S": 6.0, supplied("S_eq"): 2.0})
    assert value == pytest.approx(2 * (3 - 1 - math.log(3)))


def test_a_chain_is_split_and_a_prime_is_a_derivative():
    table = {
        "functions": {"phi": "I"},
        "endemic": {"integrand": "I", "conditions": ["0 < I*phi'(I) ≤ phi(I)"]},
    }
    first, second = read_functionals(model(table))[0].conditions
    assert (first.text, second.text) == ("0 < I*phi'(I)", "I*phi'(I) <= phi(I)")
    assert evaluate(second.left, {"I": 3.0}) == pytest.approx(3 / 16)


def test_a_name_that_the_model_uses_keeps_its_meaning():
    (functional,) = read_functionals(model({"endemic": "d_I*I + d_S*S"}))
    assert {symbol.name for symbol in functional.integrand.free_symbols} == {"d_I", "I", supplied("d_S"), "S"}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("S", "model.lyapunov: expected a table"),
        ({"endemc": "I"}, "Did you mean 'endemic'"),
        ({"endemic": 3}, "model.lyapunov.endemic: expected text"),
        ({"endemic": "I +"}, "model.lyapunov.endemic: unexpected end"),
        ({"endemic": "S_eq"}, "depends on no compartment"),
        ({"endemic": "I*I_eqq"}, "unknown name 'I_eqq'. Did you mean 'I_eq'"),
        ({"endemic": {}}, "model.lyapunov.endemic.integrand: missing"),
        ({"endemic": {"integrand": "I", "when": ["R0"]}}, "is not a comparison"),
        ({"endemic": {"integrand": "I", "when": ["I > 0"]}}, "must not depend on the compartment I"),
        ({"endemic": {"integrand": "I", "free": {"name": "c"}}}, "has no limit"),
        ({"endemic": {"integrand": "I", "free": {"name": "c", "above": 0, "at_least": 1}}}, "same side"),
        ({"endemic": {"integrand": "I", "weights": {"hold": {"N": 1}}}}, "weights.hold.N: unknown key"),
        ({"endemic": {"castillo_chavez": True}}, "only under disease-free"),
        ({"functions": {"phi": "J"}}, "'J' is not a compartment"),
        ({"disease_free": "I", "disease-free": "I"}, "the same key"),
    ],
)
def test_bad_entries_name_their_key(table, words):
    with pytest.raises(InputError, match=r"model\.lyapunov") as error:
        read_functionals(model(table), ["Lambda", "beta", "mu", "d_I"])
    assert words in str(error.value)


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"()<>='+*/^0 ,", "phi", "I", "R0", "S_eq", "min", "≤"]), max_size=12))
def test_any_condition_is_read_or_refused(tokens):
    table = {"functions": {"phi": "I"}, "conditions": ["".join(tokens)], "endemic": "I"}
    try:
        conditions = read_functionals(model(table))[0].conditions
    except InputError as error:
        assert "model.lyapunov.conditions" in str(error)
    else:
        assert conditions


def test_the_library_needs_no_other_names_and_cites_its_sources():
    counts = {}
    for name in built_in_names():
        built_in = load_model(name)
        if functionals := read_functionals(built_in, built_in.parameters):
            counts[name] = len(functionals)
            assert all("Theorem" in each.source for each in functionals)
            assert citation_fault(built_in) is None
    assert (len(counts), sum(counts.values())) == (7, 13)


def test_prose_does_not_count_as_using_a_name():
    words = formula_words(load_model("si-standard"))
    assert "theta" in words and not words & {"a", "Theorem", "gap"}


def test_a_citation_goes_with_the_content_and_not_the_name():
    table = load_model("si-saturated").table
    assert citation_fault(build_model({**table, "title": "Mine"}, "renamed")) is None
    assert citation_fault(build_model(table, "x", {"phi": "log(1 + q)", "q": "2*I", "N": "S + I"})) is None
    edited = {**table, "flows": [*table["flows"], "I -> S: I"]}
    assert "your own" in citation_fault(build_model(edited, "si-saturated"))
    assert "depends on S" in citation_fault(build_model(table, "x", {"phi": "I/(S + I)"}))
    assert "changes beta" in citation_fault(build_model(table, "x", {"beta": "2*I"}))
    assert "changes S_eq" in citation_fault(build_model(table, "x", {"S_eq": "2"}))
    assert "name R0" in citation_fault(build_model(table, "x", {"phi": "R0*I"}))
    assert "changes N" in citation_fault(load_model("hiv-aids", define={"N": "1000"}))


def test_a_model_s_functionals_are_parsed_once():
    model = load_model("si-saturated")
    assert read_functionals(model)[0] is read_functionals(model)[0]
