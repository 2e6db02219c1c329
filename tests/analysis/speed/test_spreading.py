"""Spreading speeds against closed forms, and against fronts measured in runs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from fem_epi import make_case, simulate, stability
from fem_epi.analysis.speed.results import NoSpeed
from fem_epi.analysis.speed.spreading import front_speed
from fem_epi.analysis.speed.wording import why_none
from tests.builders import interval

SQUARE = {"rectangle": [[0, 0], [30, 40]], "cells": [3, 4]}
DOMAINS = {1: interval(50, 10), 2: SQUARE, 3: {"box": [[0, 0, 0], [9, 9, 9]], "cells": [2, 2, 2]}}
SEIR = {
    "compartments": ["S", "E", "I"],
    "infected": ["E", "I"],
    "flows": ["S -> E: S*I", "E -> I: 0.5*E", "I -> : 0.25*I"],
}


def one(rate, diffusion=0, domain=DOMAINS[1], initial=0.1, **tables):
    model = {"compartments": ["I"], "infected": ["I"], "equations": {"I": rate}}
    return make_case(model, domain=domain, diffusion={"I": diffusion}, initial={"I": initial}, **tables)


def speed_of(case, state=(0.0,)):
    return front_speed(case, 0.0, np.array(state))


def refusal(case, state=(0.0,)):
    with pytest.raises(NoSpeed) as raised:
        speed_of(case, state)
    return why_none(raised.value)


def least(speed, high):
    return minimize_scalar(speed, bounds=(1e-3, high), method="bounded", options={"xatol": 1e-10}).fun


def test_fishers_speed_width_and_crossing_time():
    found = speed_of(one("0.5*I*(1 - I)", 1, SQUARE))
    assert found.speed == pytest.approx(np.sqrt(2), rel=1e-9)
    assert found.width == pytest.approx(np.sqrt(2), rel=1e-6)
    assert found.crossing_time == pytest.approx(50 / np.sqrt(2))
    assert "pushed front" in found.sentence


def test_a_latent_stage_that_stays_put():
    case = make_case(SEIR, domain=DOMAINS[1], diffusion={"S": 3, "E": 0, "I": 1}, initial={"S": 1})
    assert speed_of(case, (1.0, 0, 0)).speed == pytest.approx(0.9524451101, rel=1e-9)


def test_a_delay():
    case = one("2*past - I", 1, couplings={"past": {"of": "I", "delay": 1}})
    assert speed_of(case).speed == pytest.approx(np.sqrt(np.log(2)), rel=1e-9)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_gaussian_kernel(dimension):
    kernel = f"exp(-r^2/2)/(2*pi)^({dimension}/2)"
    case = one("far", domain=DOMAINS[dimension], couplings={"far": {"of": "I", "kernel": kernel}})
    assert speed_of(case).speed == pytest.approx(np.exp(0.5), rel=1e-9)


@pytest.mark.parametrize(
    ("reach", "gain", "limit"),
    [
        ({"range": 2}, lambda m: 1 / (1 - 4 * m**2), 0.5),
        ({"kernel": "exp(-r/2)/4"}, lambda m: 1 / (1 - 4 * m**2), 0.5),
        ({"kernel": "(r < 1.7)/3.4"}, lambda m: np.sinh(1.7 * m) / (1.7 * m), 9),
        ({"kernel": "max(1 - r, 0)"}, lambda m: 2 * (np.cosh(m) - 1) / m**2, 9),
    ],
)
def test_infection_at_a_distance(reach, gain, limit):
    found = speed_of(one("3*far - I", couplings={"far": {"of": "I", **reach}}))
    assert found.speed == pytest.approx(least(lambda m: (3 * gain(m) - 1) / m, limit), rel=1e-8)


def test_a_flow_and_a_tensor_give_a_speed_for_each_direction():
    tensor, velocity = np.array([[4, 1], [1, 1]]), np.array([0.5, -3])
    found = speed_of(one("I", {"tensor": tensor.tolist()}, SQUARE, advection={"I": velocity.tolist()}))

    def expected(n):
        return 2 * np.sqrt(n @ tensor @ n) + velocity @ n

    assert len(found.directions) == 8
    for heading in found.directions:
        assert heading.speed == pytest.approx(expected(np.array(heading.direction)), rel=1e-8)
        assert (heading.crossing_time is None) == (heading.speed < 0)
    angles = np.linspace(0, 2 * np.pi, 5000)
    assert found.speed == pytest.approx(max(map(expected, np.c_[np.cos(angles), np.sin(angles)])), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "diffusion", "reach", "reason"),
    [
        ("far - 2*I", 1, {"range": 1}, "do not grow"),
        ("far", 0, {"delay": 1}, "stay where they are"),
        ("far", 1, {"over": "domain"}, "at once"),
        ("far", 1, {"kernel": "1/(1 + r)^6"}, "accelerating"),
        ("far", 1, {"kernel": "exp(-sqrt(r))"}, "accelerating"),
    ],
)
def test_it_says_why_there_is_none(rate, diffusion, reach, reason):
    assert reason in refusal(one(rate, diffusion, couplings={"far": {"of": "I", **reach}}))


def uneven(incidence):
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": [f"S -> I: {incidence}", "I -> : I"]}
    return make_case(model, domain=interval(10, 400), diffusion={"S": 0, "I": 1}, initial={"S": "2 + x"})


def test_an_uneven_population_has_one_speed_if_contacts_do_not_depend_on_it():
    case = uneven("5*S*I/(S + I)")
    found = front_speed(case, 0.0, case.initial)
    assert (found.speed, found.local) == (pytest.approx(4), None)


def test_a_seed_among_people_who_stay_put_leaves_one_speed():
    tables = {"diffusion": {"S": 0, "E": 0, "I": 1}, "initial": {"S": 1, "I": "0.1*exp(-x^2)"}}
    found = stability(make_case(SEIR, domain=interval(100, 100), **tables), k=2)
    assert found.speed == pytest.approx(0.9524451101, rel=1e-6)


def test_and_otherwise_a_range():
    case = uneven("S*I")
    found = front_speed(case, 0.0, case.initial)
    assert [found.local[0], found.speed, found.local[1]] == pytest.approx(2 * np.sqrt([2, 6, 10]), rel=0.03)
    assert "between 2.8 and 6.3" in speed_of(case, (7.0, 0)).sentence


def test_diffusion_that_vanishes_with_the_infection_is_not_called_immobile():
    assert "linear speed does not apply. A front can still" in refusal(one("I*(1 - 2*I)", "2*I"))


def test_an_infinitely_steep_incidence_grows():
    assert "any trace grows" in refusal(one("sqrt(I) - 1.1*I", 1))


@pytest.mark.parametrize(
    ("growth", "diffusion"), [("0.1 + 0.8*cos(2*pi*x)", 1), ("0.1", "1 + 0.95*cos(2*pi*x)")]
)
def test_land_that_varies_within_a_fronts_width_has_no_speed(growth, diffusion):
    case = one("r*I", diffusion, interval(100, 1000), parameters={"r": growth})
    assert "within the width" in refusal(case)


@pytest.mark.parametrize(
    "moving",
    [
        {"diffusion": {"S": 0, "I": 1}, "cross_diffusion": {"I": {"S": "-10*I/S"}}},
        {"diffusion": {"S": 0, "I": 1}, "cross_diffusion": {"I": {"x": "-I"}}},
        {"diffusion": {"S": 0, "I": {"rate": 1, "relative_to": "exp(x)"}}},
    ],
)
def test_a_drift_up_a_slope_is_not_left_out(moving):
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: S*I/(S + I)", "I -> : I/2"]}
    case = make_case(model, domain=interval(20, 100), initial={"S": "exp(0.1*x)"}, **moving)
    assert "draws the infected" in refusal(case, case.start)


def test_districts_that_are_well_mixed_have_no_front():
    mesh = replace(make_case(SEIR, domain=DOMAINS[1], diffusion=dict.fromkeys("SEI", 1)).mesh, mixed=True)
    assert "mixed_by_region" in refusal(replace(one("I", 1), mesh=mesh))


def test_seasons_give_the_speed_of_the_mean_rates_for_one_compartment():
    case = one("(1 + 1.8*cos(2*pi*t))*I", "1 + sin(2*pi*t)/2")
    assert front_speed(case, 0.0, np.zeros(1), period=1).speed == pytest.approx(2, rel=1e-9)


def test_seasons_with_a_latent_stage_against_an_integrated_period():
    model = SEIR | {"flows": ["S -> E: (1 + 0.9*cos(t/2))*S*I", *SEIR["flows"][1:]]}
    case = make_case(model, domain=DOMAINS[1], diffusion={"S": 3, "E": 0, "I": 1}, initial={"S": 1})

    def speed(m):
        def rates(t, u):
            return (np.array([[-0.5, 1 + 0.9 * np.cos(t / 2)], [0.5, m**2 - 0.25]]) @ u.reshape(2, 2)).ravel()

        end = solve_ivp(rates, (0, 4 * np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-10).y[:, -1]
        return np.log(np.linalg.eigvals(end.reshape(2, 2)).max()) / (4 * np.pi * m)

    found = front_speed(case, 0.0, np.array([1.0, 0, 0]), period=4 * np.pi)
    assert found.speed == pytest.approx(least(speed, 2), rel=1e-5)


def test_seasons_with_a_delay_take_each_rate_at_its_own_time():
    """With I = g(t)*v for a periodic g, this is v' = 2*v(t - 1) - v, whose speed is known."""
    past = {"of": "I*exp(-sin(2*t))", "delay": 1}
    case = one("2*exp(sin(2*t))*past + (2*cos(2*t) - 1)*I", 1, couplings={"past": past})
    found = front_speed(case, 0.0, np.zeros(1), period=np.pi)
    assert found.speed == pytest.approx(np.sqrt(np.log(2)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "diffusion", "tables"),
    [
        ("2*past*(1 - I) - I", 1, {"couplings": {"past": {"of": "I", "delay": 1}}}),
        ("2*near*(1 - I) - I", 0, {"couplings": {"near": {"of": "I", "range": 1, "delay": 0.5}}}),
        ("2*far*(1 - I) - I", 0, {"couplings": {"far": {"of": "I", "kernel": "exp(-r^2/2)/sqrt(2*pi)"}}}),
        ("I*(1 - 2*I)", 1, {"advection": {"I": [0.7]}}),
    ],
)
def test_a_measured_front_agrees_to_one_percent(rate, diffusion, tables):
    """A pulled front lags by 1.5 widths times log(t), which is taken out."""
    time = {"end": 80, "every": 40}
    case = one(rate, diffusion, interval(300, 3000), "0.5*(x < 3)", time=time, **tables)
    found, result, x = speed_of(case), simulate(case), case.mesh.points[:, 0]
    places = [x[result.state(index)[:, 0] > 0.1].max() for index in (1, 2)]
    measured = (places[1] - places[0] + 1.5 * found.width * np.log(2)) / 40
    assert measured == pytest.approx(found.speed, rel=0.01)
