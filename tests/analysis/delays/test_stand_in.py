"""Delays that hold people back, against the textbook's R0 and endemic states."""

import numpy as np
import pytest

from fem_epi import make_case, stability
from fem_epi.analysis.problem.stand_in import stand_in
from fem_epi.analysis.remarks import Why

BETA, GAMMA, MU, TAU = 0.9, 0.25, 0.02, 4.0
SURVIVAL = np.exp(-MU * TAU)


def analysed(compartments, infected, flows, initial, of="beta*S*I", history="0"):
    model = {"compartments": list(compartments), "infected": list(infected), "flows": flows}
    values = {"beta": BETA, "gamma": GAMMA, "mu": MU, "tau": TAU}
    used = {name: value for name, value in values.items() if name in f"{flows} {of} tau"}
    past = {"of": of, "delay": "tau", "history": history}
    found = stand_in(make_case(model, parameters=used, initial=initial, couplings={"past": past}))
    return stability(found.case), found


@pytest.mark.parametrize("infected", ["I", "EI"])
def test_a_fixed_latent_period_with_deaths(infected):
    flows = ["-> S: mu", "S -> E: beta*S*I", "E -> I: exp(-mu*tau)*past", "I -> : gamma*I"]
    result, _ = analysed("SEI", infected, flows + [f"{c} -> : mu*{c}" for c in "SEI"], {"S": 1, "I": 0.01})
    number = BETA * SURVIVAL / (GAMMA + MU)
    assert pytest.approx(number) == result.R0
    assert result.elasticities["tau"] == pytest.approx(-MU * TAU)
    assert result.equilibria[-1].state["E"] == pytest.approx((1 - 1 / number) * (1 - SURVIVAL))


def test_a_fixed_infectious_period_with_deaths():
    flows = ["-> S: mu", "S -> I: beta*S*I", "I -> : exp(-mu*tau)*past", "S -> : mu*S", "I -> : mu*I"]
    result, _ = analysed("SI", "I", flows, {"S": 1, "I": 0.01})
    assert pytest.approx(BETA * (1 - SURVIVAL) / MU) == result.R0


def test_a_fixed_infectious_period_says_when_its_start_does_not_match():
    flows, start = ["S -> I: beta*S*I", "I -> S: past"], {"S": 0.99, "I": 0.01}
    result, found = analysed("SI", "I", flows, start, history="0.01/tau")
    assert pytest.approx(BETA * TAU) == result.R0
    assert result.equilibria[-1].state["S"] == pytest.approx(1 / (BETA * TAU))
    assert not found.remarks
    assert "0.01 above" in str(analysed("SI", "I", flows, start)[1].remarks[0])


def test_immunity_of_fixed_length_holds_those_who_recovered_within_it():
    flows = ["S -> I: beta*S*I", "I -> R: gamma*I", "R -> S: past"]
    result, found = analysed("SIR", "I", flows, {"S": 0.89, "I": 0.01, "R": 0.1}, "gamma*I", "-t/100")
    stuck = 0.1 - TAU**2 / 200
    infected = (1 - stuck - GAMMA / BETA) / (1 + GAMMA * TAU)
    assert result.equilibria[-1].densities == pytest.approx(
        [GAMMA / BETA, infected, stuck + GAMMA * TAU * infected]
    )
    assert pytest.approx(BETA * (1 - stuck) / GAMMA) == result.R0
    assert found.held == 1


def test_the_latent_count_even_without_a_compartment():
    flows = ["S -> : beta*S*I", "-> I: past", "I -> S: gamma*I"]
    result, _ = analysed("SI", "I", flows, {"S": 0.99, "I": 0.01})
    assert pytest.approx(BETA / GAMMA) == result.R0
    assert result.equilibria[-1].state["I"] == pytest.approx((1 - GAMMA / BETA) / (1 + GAMMA * TAU))


def test_a_total_without_an_invariant_is_said_to_depend_on_the_path():
    flows = ["S -> : beta*S*I", "-> I: beta*S*past", "I -> S: gamma*I"]
    (remark,) = analysed("SI", "I", flows, {"S": 0.99, "I": 0.01}, of="I")[1].remarks
    assert remark.why is Why.PATH_DEPENDENT


def test_the_seed_goes_back_to_the_susceptible_and_not_to_the_latent():
    flows = ["S -> E: beta*S*I", "E -> I: past", "I -> R: 0.25*I"]
    case = make_case(
        {"compartments": list("SEIR"), "infected": ["E", "I"], "flows": flows},
        domain={"interval": [0, 1], "cells": 8},
        parameters={"beta": "0.5 + 1e-9*x"},
        diffusion=dict.fromkeys("SEIR", 0),
        initial={"S": 0.9, "I": 0.1},
        couplings={"past": {"of": "beta*S*I", "delay": 2, "history": 0}},
    )
    assert pytest.approx(0.5 / 0.25, rel=1e-6) == stability(case).R0


def vaccinated_with_latency():
    flows = ["S -> E: 0.416*S*I", "E -> I: entered", "I -> R: 0.6*I", "R -> S: 0.215*R"]
    flows += ["S -> V: 0.0599*S", "V -> S: 0.521*V"]
    return make_case(
        {"compartments": list("SEIRV"), "infected": ["E", "I"], "flows": flows},
        couplings={"entered": {"of": "0.416*S*I", "delay": 1 / 1.12, "history": 0}},
        domain={"interval": [0, 6], "cells": 12},
        diffusion=dict.fromkeys("SEIRV", 0),
        initial={"S": "x < 3.12", "I": "0.001*(x < 3.12)"},
    )


def test_people_who_stay_put_are_not_averaged_with_empty_land():
    result = stability(vaccinated_with_latency())
    assert pytest.approx(0.416 / 0.6 * 1.001 * 0.521 / (0.521 + 0.0599)) == result.R0
    assert result.disease_free.state["E"] == 0


def test_a_failed_search_for_their_rest_gives_no_number(monkeypatch):
    monkeypatch.setattr("fem_epi.analysis.equilibria.disease_free._settled", lambda problem: None)
    assert stability(vaccinated_with_latency()).R0 is None


@pytest.mark.parametrize("order", [1, -1])
def test_a_stage_holds_its_people_though_their_infection_is_itself_delayed(order):
    """At rest S = 1/2, E = 0.6·I and R = 2·I, and the total is that of the start."""
    couplings = {
        "earlier": {"of": "I", "delay": 0.4},
        "entered": {"of": "2*S*earlier", "delay": 0.6, "history": 0},
    }
    flows = ["S -> E: 2*S*earlier", "E -> I: entered", "I -> R: I", "R -> S: 0.5*R"]
    case = make_case(
        {"compartments": list("SEIR"), "infected": ["E", "I"], "flows": flows},
        couplings=dict(list(couplings.items())[::order]),
        initial={"S": 0.99, "I": 0.01},
    )
    endemic, infected = stability(case).equilibria[-1], 0.5 / 3.6
    assert endemic.densities == pytest.approx([0.5, 0.6 * infected, infected, 2 * infected])
    assert endemic.verdict == "stable"


def test_a_stage_of_two_delays_in_a_row_holds_those_in_both():
    flows = ["S -> I: 2*S*I", "I -> R: I", "R -> S: second"]
    case = make_case(
        {"compartments": list("SIR"), "infected": ["I"], "flows": flows},
        couplings={"first": {"of": "I", "delay": 0.4}, "second": {"of": "first", "delay": 0.6}},
        initial={"S": 0.98, "I": 0.01, "R": 0.01},
    )
    assert stability(case).equilibria[-1].densities == pytest.approx([0.5, 0.25, 0.25])
