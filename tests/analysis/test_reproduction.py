import math

import numpy as np
import pytest

from fem_epi import stability
from fem_epi.analysis.reproduction.effective import EffectiveNumber
from fem_epi.analysis.stability import reproduction_number
from fem_epi.analysis.wording.json_document import stability_report
from fem_epi.analysis.wording.last_day import last_day
from fem_epi.model.expressions import parse
from fem_epi.model.program import evaluate
from tests.analysis.local_cases import HIV, PREDATOR_PREY, TWO_STRAINS, age_groups, case, deaths, model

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
    assert result.R0_cycle == pytest.approx(0.25 * 4 / (0.11 * 0.2))
    assert [result.elasticities[name] for name in "aKr"] == pytest.approx([1, 0.5, 0], abs=1e-8)


def test_two_strains_take_the_larger():
    result = stability(case(TWO_STRAINS, {"b": 0.02, "c": 0.05, "mu": 0.1}))
    assert (result.R0, result.formula.text) == (pytest.approx(5), "max(b/mu**2, c/mu**2)")
    assert result.R0_cycle is None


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


def test_R0_belongs_to_the_state_that_the_population_cycles_around_and_says_so():
    cycling = case(PREDATOR_PREY, {"K": 14}, {"S": 5, "I": 0.001, "P": 3})
    result = stability(cycling)
    assert pytest.approx(0.5 / (0.3 + 0.6 * 45 / 14)) == result.R0 == reproduction_number(cycling)
    assert stability_report(result)["R0_state"] == pytest.approx({"S": 5, "I": 0, "P": 45 / 14})
    assert "with S = 5, P = 3.214 (one of three)" in result.summary and "outbreak" not in result.summary


def test_a_virus_that_infection_uses_up():
    table = equations("I V", T="10 - 0.01*T - b*T*V", I="b*T*V - 0.24*I", V="120*I - 2.4*V - b*T*V")
    result = stability(case(table, {"b": 2.4e-5}))
    assert pytest.approx(500 * 0.024 / 2.424) == result.R0
    assert says(result, 'new_infections = { I = "T*V*b" }')


def test_stages_of_very_different_lengths_leave_R0_finite():
    table = model("S E I", "E I", "-> S: 1 - S", "S -> E: 3e-7*S*I", "E -> I: 1e8*E", "I ->: 1e-7*I")
    assert pytest.approx(3) == stability(case(table, {})).R0


def test_no_R0_is_given_that_the_verdict_would_contradict():
    table = equations("X Y", X="-X + 9*Y", Y="-2*X - Y") | {"new_infections": {"X": "9*Y"}}
    # F V⁻¹ has the eigenvalue -18, and X decays
    result = stability(case(table, {}))
    assert result.R0 is None and result.disease_free.verdict == "stable"


def test_elasticities_name_the_parameters_typed():
    result = stability(case("sis", {"beta": "R*gamma", "R": 2, "gamma": "1/days", "days": 5}, {"S": 1}))
    assert result.elasticities == pytest.approx({"R": 1, "beta": 1, "gamma": 0, "days": 0}, abs=1e-8)


@pytest.mark.parametrize(
    ("more", "kinds"), [((), 1), pytest.param(("R{} -> S{}: 0.1*R{}",), 2, marks=pytest.mark.slow)]
)
def test_closed_age_groups_have_an_endemic_state_only_if_immunity_wanes(more, kinds):
    contacts = np.round(np.random.default_rng(1).uniform(0.01, 0.06, (5, 5)), 3)
    result, sizes = stability(age_groups(contacts, *more)), 10 + np.arange(5)
    assert pytest.approx(np.abs(np.linalg.eigvals(sizes[:, None] * contacts / sizes)).max()) == result.R0
    assert [each.kind for each in result.equilibria] == ["disease-free"]  # R0 < 1
    result = stability(age_groups(10 * contacts, *more))
    assert len(result.equilibria) == kinds and not says(result, "cut short")
    assert result.complete == (kinds == 1)  # with waning, the endemic state comes from a search


def test_each_strain_has_an_invasion_number_where_it_is_absent():
    flows = ("-> S: 1", "S -> I: 0.5*S*I", "S -> E: 0.3*S*J", "I -> E: 0.04*I*J", "E -> J: 0.3*E")
    result = stability(case(model("S I E J", "I E J", *flows, *deaths("S I E J")), {"mu": 0.1}))
    present = {tuple(name for name in "IJ" if each.state[name]): each.invasion for each in result.equilibria}
    assert present[()] == pytest.approx({"I": 50, "E+J": 22.5})
    assert present["I",] == pytest.approx({"E+J": (0.3 * 0.2 + 0.04 * 9.8) * 7.5})  # superinfection counts
    susceptible = 0.1 / (0.3 * 0.75)
    cases = 0.75 * (10 - susceptible)
    assert present["J",] == pytest.approx({"I": 0.5 * susceptible / (0.1 + 0.04 * cases)})


def test_the_effective_number_is_weighted_by_where_the_cases_are():
    table = model("S E I R", "E I", "S -> E: 0.9*S*I/(S + E + I + R)", "E -> I: E/5", "I -> R: 0.3*I")
    towns = case(table, {}, {"S": 1}, length=1)
    left = (towns.mesh.points[:, 0] < 0.5)[:, None]
    state = np.where(left, [20.0, 4, 6, 70], [100.0, 0, 0, 0])
    assert EffectiveNumber(towns)(0, state) == pytest.approx(3 * 0.2)
    assert EffectiveNumber(towns)(0, towns.initial) == pytest.approx(3)
    assert "0.600 more on average: too few" in last_day(towns, 240, state)


@pytest.mark.parametrize("phi", ["I/(1 + I)", "I^2"])
def test_the_effective_number_is_1_at_an_endemic_equilibrium(phi):
    endemic = case("si-bilinear", SI | {"beta": 3}, define={"phi": phi})
    rest = stability(endemic).equilibria[-1]
    assert rest.kind == "endemic" and EffectiveNumber(endemic)(0, rest.densities[None]) == pytest.approx(1)
