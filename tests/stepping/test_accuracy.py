"""With no solver settings, results meet `tolerance` against an independent solution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import poisson

from fem_epi import make_case, simulate
from fem_epi.fem.system import System
from tests.builders import by_finite_differences, interval, largest_error


def _sir(beta, gamma):
    return lambda t, S, I, R: (-beta(t) * S * I, beta(t) * S * I - gamma * I, gamma * I)


def _run_sir(length, cells, parameters, initial, time, diffusion=(1, 1, 1)):
    diffusion = dict(zip("SIR", diffusion, strict=True))
    tables = {"parameters": parameters, "diffusion": diffusion, "initial": initial, "time": time}
    return simulate(make_case("sir", domain=interval(length, cells), **tables))


@pytest.mark.parametrize(("density", "tolerance"), [(1e-3, 1e-3), (1e6, 1e-3), (1, 1e-5)])
def test_a_front_meets_the_tolerance_in_any_units(engine, density, tolerance):
    initial, time = (
        {"S": density, "I": f"{density}*0.1*(x < 2)"},
        {"end": 50, "every": 5, "tolerance": tolerance},
    )
    result = _run_sir(100, 200, {"beta": 1 / density, "gamma": 0.3}, initial, time, (0.2, 1, 0))
    expected = by_finite_differences(
        _sir(lambda t: 1 / density, 0.3), (0.2, 1, 0), result.state(0), 100, result.times
    )
    assert largest_error(result, expected) < tolerance


def test_an_outbreak_from_a_trace_comes_on_time(engine):
    result = _run_sir(
        10, 10, {"beta": 0.5, "gamma": 0.1}, {"S": 1, "I": "1e-20*(x < 2)"}, {"end": 150, "every": 10}
    )
    expected = by_finite_differences(_sir(lambda t: 0.5, 0.1), (1, 1, 1), result.state(0), 10, result.times)
    assert largest_error(result, expected) < 1e-3


def test_a_second_wave_grows_from_what_a_lockdown_left(engine):
    parameters = {"beta": {"times": [0, 10, 100], "values": [1, 0, 1.2]}, "gamma": 0.4}
    result = _run_sir(10, 10, parameters, {"S": 1, "I": "1e-4*(x < 2)"}, {"end": 180, "every": 10})
    reactions = _sir(lambda t: 1 if t < 10 else 0 if t < 100 else 1.2, 0.4)
    expected = by_finite_differences(reactions, (1, 1, 1), result.state(0), 10, result.times)
    assert result.totals["I"].min() < 1e-16 and largest_error(result, expected) < 1e-3


def test_a_front_takes_its_speed_and_nothing_breaks_out_ahead(engine):
    result = _run_sir(
        400, 2000, {"beta": 1, "gamma": 0.36}, {"S": 1, "I": "0.1*(x < 2)"}, {"end": 160, "every": 40}
    )
    x, speed = result.mesh.points[:, 0], 2 * np.sqrt(1 - 0.36)
    early, late = (np.interp(0.7, S[S.argmin() :], x[S.argmin() :]) for S in result.fields["S"][[2, 4]])
    lag = 1.5 / (speed / 2) * np.log(2)  # Bramson's logarithmic delay between t = 80 and 160
    assert (late - early + lag) / 80 == pytest.approx(speed, rel=5e-3)
    # The linearised equation bounds the edge: I <= 0.1 exp(-speed/2 (x - 2 - speed t)).
    ahead = x > 2 + 1.01 * speed * 160 + 30
    assert result.final[ahead, 1].max() < 0.1 * np.exp(-speed / 2 * 30)


@pytest.mark.parametrize("engine", ["krylov"], indirect=True)
def test_multigrid_for_a_fast_compartment_seeds_nothing_ahead_of_a_slow_one(engine):
    initial, time = {"S": 1, "I": "0.1*(x < 2)"}, {"end": 30, "every": 30}
    result = _run_sir(200, 1000, {"beta": 1, "gamma": 0.36}, initial, time, (1e4, 1, 1))
    x = result.mesh.points[:, 0]
    assert (result.final[:, 1] <= 0.1 * np.exp(-0.8 * (x - 2 - 1.61 * 30))).all()  # the same bound


@pytest.mark.parametrize(
    ("rate", "amount"),
    [("exp(-(t - 73.3)^2/0.01)", 0.1 * np.sqrt(np.pi)), ("73.3 < t < 73.301", 1e-3), ("max(0, t - 99)", 0.5)],
)
def test_a_short_pulse_in_a_quiet_run_is_not_stepped_over(rate, amount):
    model = {"compartments": ["S", "V"], "flows": ["S -> V: v*S"]}
    result = simulate(
        make_case(model, parameters={"v": rate}, initial={"S": 1}, time={"end": 100, "every": 100})
    )
    assert result.totals["V"][-1] == pytest.approx(1 - np.exp(-amount), rel=1e-3)


def test_the_well_mixed_final_size():
    case = make_case(
        "sir", parameters={"beta": 3, "gamma": 1}, initial={"S": 1, "I": 1e-6}, time={"end": 100}
    )
    escaped = brentq(lambda S: np.log(S) + 3 * (1 + 1e-6 - S), 1e-9, 0.5)
    assert simulate(case).totals["S"][-1] == pytest.approx(escaped, rel=1e-4)


def test_a_chain_of_twelve_compartments_is_poisson():
    names = [f"C{stage}" for stage in range(12)]
    model = {"compartments": names, "flows": [f"C{n} -> C{n + 1}: C{n}" for n in range(11)]}
    tables = {"diffusion": dict.fromkeys(names, 1), "initial": {"C0": "2*x"}, "time": {"end": 6}}
    result = simulate(make_case(model, domain=interval(1, 10), **tables))
    expected = [*poisson.pmf(range(11), 6), poisson.sf(10, 6)]
    assert [result.totals[name][-1] for name in names] == pytest.approx(expected, rel=1e-3)


def test_the_balance_of_an_open_model(engine):
    model = {"compartments": ["S", "I"], "flows": ["-> S: 3", "S -> I: S*I", "S ->: S/2", "I ->: I/2"]}
    tables = {"diffusion": {"S": 1, "I": 1}, "initial": {"S": 1}, "boundary": {"left": {"I": 2}}}
    balance = simulate(make_case(model, domain=interval(2, 20), time={"end": 4}, **tables)).summary["balance"]
    final = 16 - 14 * np.exp(-2)  # N' = 6 + 2 - N/2 from 2
    expected = {"initial": 2, "inflow": 24, "boundary": 8, "outflow": 34 - final, "final": final}
    assert {key: balance[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert abs(balance["imbalance"]) < 1e-4


def test_a_rise_through_sixty_decades_meets_the_tolerance(engine):
    parameters, initial = {"beta": 1, "gamma": 0.3}, {"S": 1, "I": "1e-70*(1 + cos(pi*x/10))"}
    result = _run_sir(10, 10, parameters, initial, {"end": 200, "every": 20})
    assert result.totals["I"] == pytest.approx(1e-69 * np.exp(0.7 * result.times), rel=1e-3, abs=0)


def test_a_dying_infection_is_followed_in_long_steps_between_outputs(engine):
    """The model is linear, so the matrix exponential is exact. Plain steps would number over 1,500."""
    model = {
        "compartments": ["E", "I"],
        "infected": ["E", "I"],
        "flows": ["-> E: b*I", "E -> I: E", "I ->: I"],
    }
    tables = {"parameters": {"b": "x/4"}, "diffusion": {"E": 0.05, "I": 0.2}, "initial": {"I": "x < 0.3"}}
    case = make_case(model, domain=interval(1, 8), time={"end": 270, "every": 0.9}, **tables)
    result, jacobian = simulate(case), System(case).jacobian(0.0, case.initial).toarray()
    for index, t in list(enumerate(result.times))[1:]:
        expected = (expm(t * jacobian) @ case.initial.ravel()).reshape(-1, 2)
        assert result.state(index) == pytest.approx(expected, rel=1e-3, abs=0)
    assert result.final.max() < 1e-70 and result.summary["solver"]["steps"] < 600


@pytest.mark.parametrize("end", [1e-3, 0.1, 3])
def test_outputs_inside_the_initial_layer_meet_the_tolerance(engine, end):
    initial, diffusion = {"S": "0.1 + (x > 4)", "I": "0.3*(abs(x - 3) < 1)"}, (3, 1, 0)
    time = {"end": end, "every": end / 40}
    result = _run_sir(10, 100, {"beta": 2, "gamma": 0.5}, initial, time, diffusion)
    expected = by_finite_differences(_sir(lambda t: 2, 0.5), diffusion, result.state(0), 10, result.times)
    assert largest_error(result, expected) < 1e-3


def test_without_an_initial_layer_the_first_steps_are_held_to_their_share(engine):
    """U' = U² keeps every error, and magnifies it by U."""
    model, time = {"compartments": ["U"], "equations": {"U": "U^2"}}, {"end": 0.7, "every": 0.1}
    result = simulate(
        make_case(model, domain=interval(1, 4), diffusion={"U": 1}, initial={"U": 1}, time=time)
    )
    assert result.totals["U"] == pytest.approx(1 / (1 - result.times), rel=1e-3)


def _error_when_well_mixed(model, parameters, initial, time, method="DOP853", atol=1e-100):
    """The largest relative error of uniform data on an interval, against SciPy on the model's equations."""
    tables = {"parameters": parameters, "initial": initial, "time": time}
    diffusion = dict.fromkeys(model["compartments"], 1e-4)
    result = simulate(make_case(model, domain=interval(1, 4), diffusion=diffusion, **tables))
    system = System(make_case(model, **tables))
    options = {"t_eval": result.times[1:], "rtol": 1e-10, "atol": atol, "first_step": 1e-6}
    expected = solve_ivp(
        lambda t, u: system.rate(t, u[None])[0], (0, time["end"]), result.state(0)[0], method, **options
    )
    return np.abs([result.totals[name][1:] for name in result.compartments] / expected.y - 1).max()


@pytest.mark.parametrize(("beta", "gamma", "end"), [(3, 2, 1200), (0.6, 0.2, 2000)])
def test_later_waves_come_on_time(engine, beta, gamma, end):
    flows = ["S -> I: beta*S*I", "I -> R: gamma*I", "R -> S: 0.002*R"]
    model = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": flows}
    rates, time = {"beta": beta, "gamma": gamma}, {"end": end, "every": 4}
    assert _error_when_well_mixed(model, rates, {"S": 1, "I": 0.01}, time) < 1e-3


def test_an_infection_returns_through_a_reservoir_that_is_not_listed_as_infected(engine):
    flows = ["S -> I: beta*S*B", "I -> S: I", "-> B: I", "B ->: 0.2*B"]
    model = {"compartments": ["S", "I", "B"], "infected": ["I"], "flows": flows}
    rates, time = {"beta": "0.51 + 0.49*tanh(t - 400)"}, {"end": 560, "every": 4}
    assert _error_when_well_mixed(model, rates, {"S": 0.99, "I": 0.01}, time) < 1e-3


def test_what_a_dying_infection_feeds_falls_with_it(engine):
    flows = ["S -> I: 0.1*S*I", "I -> H: 0.3*I", "H -> S: H"]
    model = {"compartments": ["S", "I", "H"], "infected": ["I"], "flows": flows}
    assert _error_when_well_mixed(model, {}, {"S": 1, "I": 0.01}, {"end": 300, "every": 10}) < 1e-3


@pytest.mark.parametrize("cap", [0.3, 0.4, 0.45])
def test_a_fast_reaction_that_stops_is_seen_to_stop(engine, cap):
    """The exchange holds I at 0.1 until R reaches the cap. An old Jacobian would go on holding it."""
    flows = ["S -> I: 0.01*(1 + t/1000)*S", "I -> R: on*I", "R -> I: on*0.1*R/(R + 1e-9)"]
    model = {
        "compartments": ["S", "I", "R"],
        "flows": flows,
        "define": {"on": "5e4*(1 - tanh((R - cap)/1e-4))"},
    }
    initial, time = {"S": 1, "I": 0.1, "R": 0.05}, {"end": 100, "every": 0.25}
    assert _error_when_well_mixed(model, {"cap": cap}, initial, time, "Radau", 1e-13) < 1e-3


@pytest.mark.parametrize("side", [1e-25, 1e25])
def test_the_unit_of_length_does_not_matter(engine, side):
    model = {"compartments": ["U", "V"], "flows": ["U -> V: U"]}
    tables = {
        "diffusion": {"U": side**2, "V": 0},
        "initial": {"U": f"2*x/{side}"},
        "time": {"end": 2, "every": 2},
    }
    result = simulate(
        make_case(model, domain={"rectangle": [[0, 0], [side, side]], "cells": [8, 8]}, **tables)
    )
    assert result.final[:, 0] == pytest.approx(np.exp(-2), rel=1e-3)
