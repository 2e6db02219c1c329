"""The short cut for well-mixed models is right where it is taken, and left where it could be wrong."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import make_case, simulate
from tests.stepping.differential import log_uniform

SEIRS = {
    "compartments": ["S", "E", "I", "R"],
    "infected": ["E", "I"],
    "flows": ["S -> E: beta*S*I", "E -> I: sigma*E", "I -> R: gamma*I", "R -> S: waning*R"],
}


def _drawn(seed):
    random = np.random.default_rng(seed)
    people, (gamma, sigma) = log_uniform(random, 1e-3, 1e8), log_uniform(random, 0.05, [1, 100])
    beta, waning = gamma * log_uniform(random, 0.5, 15) / people, log_uniform(random, 1e-4, 0.1)
    return make_case(
        SEIRS,
        parameters={"beta": beta, "gamma": gamma, "sigma": sigma, "waning": waning},
        initial={"S": people, "I": people * log_uniform(random, 1e-12, 1e-2)},
        time={"end": (end := log_uniform(random, 10, 2000)), "every": end / random.integers(1, 50)},
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_waves_meet_the_tolerance_in_every_compartment(seed):
    case = _drawn(seed)
    beta, gamma, sigma, waning = case.document["parameters"].values()

    def rates(_, u):
        flows = np.array([beta * u[2], sigma, gamma, waning]) * u
        return np.roll(flows, 1) - flows

    result, start = simulate(case), case.initial[0]
    options = {"t_eval": result.times, "rtol": 1e-10, "atol": 1e-100, "first_step": 1e-6}
    exact = solve_ivp(rates, (0, case.time.end), start, "LSODA" if sigma > 2 else "DOP853", **options).y
    totals = np.array([result.totals[name] for name in "SEIR"])
    assert totals == pytest.approx(exact, rel=1e-3, abs=1e-12 * start[2])
    assert totals.sum(axis=0) == pytest.approx(start.sum(), rel=1e-12)


def test_a_stored_run_and_one_in_memory_are_the_same(tmp_path):
    case = _drawn(1)
    kept, stored = simulate(case), simulate(case, tmp_path)
    assert kept.summary["solver"]["method"] == "LSODA"
    for key in ("solver", "outputs", "totals", "minimum", "balance"):
        assert kept.summary[key] == stored.summary[key]
    assert kept.incidence["new_infections"] == pytest.approx(stored.incidence["new_infections"], rel=1e-12)


def test_a_tiny_disturbance_of_an_unstable_equilibrium_grows():
    """V is stiff, so LSODA takes long implicit steps, which damp the spiral in X and Y."""
    equations = {"X": "(X - 1)/20 - (Y - 1)", "Y": "(X - 1) + (Y - 1)/20", "V": "1e4*(1 - V)"}
    model, initial = {"compartments": list("XYV"), "equations": equations}, {"X": 1 + 1e-8, "Y": 1, "V": 2}
    final = simulate(make_case(model, initial=initial, time={"end": 300, "every": 300})).final[0]
    assert np.hypot(*(final[:2] - 1)) == pytest.approx(1e-8 * np.exp(15), rel=0.01)
