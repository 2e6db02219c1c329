"""Runs with delays, against the method of steps."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from fem_epi import InputError, SolverError, make_case, simulate
from fem_epi.fem.couplings.history import History
from tests.builders import interval, largest_error


def scalar(rate, couplings, end, tolerance=1e-3, **tables):
    model = {"compartments": ["I"], "infected": ["I"], "equations": {"I": rate}}
    time = {"end": end, "every": end / 10, "tolerance": tolerance}
    return make_case(model, couplings=couplings, time=time, **{"initial": {"I": 1}} | tables)


def by_steps(rate, start, stride, times):
    """`rate(t, u, past)` may look back by `stride` or more. Before 0 the state is the start."""
    stretches = []

    def past(t):
        return start if t <= 0 else stretches[min(int(t / stride), len(stretches) - 1)](t)

    for k in range(math.ceil(times[-1] / stride)):
        span, options = (k * stride, (k + 1) * stride), {"rtol": 1e-11, "atol": 1e-30, "dense_output": True}
        first = past(span[0])
        stretches.append(
            solve_ivp(lambda t, u: rate(t, u, past), span, first, "DOP853", first_step=1e-4, **options).sol
        )
    return np.array([past(t) for t in times])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_the_reference_value(tolerance):
    result = simulate(scalar("2*past - I", {"past": {"of": "I", "delay": 1}}, 2, tolerance))
    assert result.totals["I"][-1] == pytest.approx(4 - 4 / np.e - np.exp(-2), rel=tolerance)


@pytest.mark.parametrize(("lag", "gain"), [(1e-4, 2), (0.02, 2), (0.3, 0.2), (3, 2)])
def test_an_exponential_history_goes_on_growing_at_its_root(lag, gain):
    root = float(lambertw(gain * lag * np.exp(lag)).real / lag - 1)
    couplings = {"past": {"of": "I", "delay": lag, "history": f"I*exp({root}*t)"}}
    result = simulate(scalar(f"{gain}*past - I", couplings, 20))
    assert result.totals["I"] == pytest.approx(np.exp(root * result.times), rel=1e-3, abs=0)
    assert result.summary["solver"]["steps"] < 400


def test_a_stiff_loss_through_a_short_delay_is_implicit():
    result = simulate(scalar("1000*(1 + t - past)", {"past": {"of": "I", "delay": 1e-4}}, 100))
    assert result.totals["I"][-1] == pytest.approx(101 - 1e-3 + 1e-4, rel=1e-6)
    assert result.summary["solver"]["steps"] < 300


def test_several_and_nested_delays_with_a_parameter_that_jumps():
    couplings = {
        "first": {"of": "beta*I", "delay": 0.5, "history": "0"},
        "second": {"of": "first*I", "delay": 0.75},
    }
    beta = {"times": [0, 1], "values": [2, 0.5]}
    result = simulate(scalar("first - second*I - I", couplings, 5, 1e-6, parameters={"beta": beta}))

    def rate(t, u, past):
        def first(s):
            return 0 if s < 0.5 else (2 if s < 1.5 else 0.5) * past(s - 0.5)

        return first(t) - first(t - 0.75) * past(t - 0.75) * u - u

    assert result.totals["I"] == pytest.approx(by_steps(rate, np.ones(1), 0.25, result.times)[:, 0], rel=1e-6)


@pytest.mark.slow
def test_twenty_waves_of_the_delayed_logistic_keep_their_phase():
    result = simulate(scalar("1.7*I*(1 - past)", {"past": {"of": "I", "delay": 1}}, 80, initial={"I": 0.9}))
    expected = by_steps(lambda t, u, past: 1.7 * u * (1 - past(t - 1)), np.array([0.9]), 1, result.times)
    assert result.totals["I"] == pytest.approx(expected[:, 0], rel=1e-3)


def test_a_spike_is_not_lost_while_it_waits():
    """I falls far below what is followed before its past comes back."""
    couplings = {"past": {"of": "I", "delay": 300, "history": 0}}
    result = simulate(scalar("past - I", couplings, 310))
    assert result.totals["I"][-1] == pytest.approx(10 * np.exp(-10), rel=1e-3)


LATENT = {
    "compartments": ["S", "E", "I", "R"],
    "infected": ["E", "I"],
    "flows": ["S -> E: 0.6*S*I", "E -> I: past", "I -> R: 0.2*I"],
}


def latent(end, history="0", cells=20):
    return make_case(
        LATENT,
        domain=interval(10, cells),
        diffusion={"S": 0.1, "E": 0, "I": 0.3, "R": 0},
        initial={"S": 1, "I": "0.01*(x < 2)"},
        couplings={"past": {"of": "0.6*S*I", "delay": 5, **({"history": history} if history else {})}},
        time={"end": end, "every": 7},
    )


def latent_by_steps(case, times):
    def rate(t, flat, past):
        (S, _, I, _), then = (u := flat.reshape(-1, 4)).T, past(t - 5).reshape(-1, 4).T
        new, ripe = 0.6 * S * I, 0.6 * then[0] * then[2] * (t > 5)
        curvature = np.diff(np.vstack([u[1], u, u[-2]]), 2, axis=0) / 0.25
        return (np.c_[-new, new - ripe, ripe - 0.2 * I, 0.2 * I] + [0.1, 0, 0.3, 0] * curvature).ravel()

    return by_steps(rate, case.initial.ravel(), 5, times).reshape(len(times), -1, 4)


def test_a_fixed_latent_period_runs_to_the_end_of_its_outbreak():
    """E is a difference of large sums, so its error counts against its peak."""
    result = simulate(case := latent(210))
    expected = latent_by_steps(case, result.times)
    found = np.array([result.state(index) for index in range(len(result.times))])
    assert (np.abs(found - expected).max(axis=(0, 1)) < 1e-3 * expected.max(axis=(0, 1))).all()
    assert found[:, :, 2] == pytest.approx(expected[:, :, 2], rel=1e-2, abs=1e-5)
    assert found.min() >= 0


def test_a_history_that_takes_out_people_who_are_not_there_is_named():
    with pytest.raises((InputError, SolverError), match="history"):
        simulate(latent(210, history=None))


def test_a_resumed_run_is_as_good_as_an_unbroken_one(tmp_path):
    simulate(latent(7), tmp_path)
    simulate(latent(28), tmp_path, resume=True)
    result = simulate(case := latent(42), tmp_path, resume=True)
    assert largest_error(result, latent_by_steps(case, result.times)) < 1e-3


def test_only_the_past_that_is_needed_is_kept():
    history = History([1], 2.0, slice(None))
    for step in range(1000):
        history.record(step / 10, np.array([[0, (step / 10) ** 3]]), min(step, 3))
    saved = history.saved(99.85, np.array([[0, 99.85**3]]))
    assert saved["delay_states"].size < 30
    assert history.at(97.85, 99.85, np.zeros((1, 2)))[0].item() == pytest.approx(97.85**3, rel=1e-13)


def test_a_fixed_infectious_period_ends_at_the_final_size():
    """Those who start infected were so at an even rate, and each is infectious for 4."""
    model = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": ["S -> I: 0.5*S*I", "I -> R: past"]}
    couplings = {"past": {"of": "0.5*S*I", "delay": 4, "history": "I/4"}}
    result = simulate(make_case(model, initial={"S": 1, "I": 1e-6}, couplings=couplings, time={"end": 200}))
    assert result.totals["S"][-1] == pytest.approx(-lambertw(-2 * np.exp(-2 - 1e-6)).real / 2, rel=1e-3)
