"""What `stability` says of modes with couplings, against the growth of a small disturbance in a run."""

import numpy as np
import pytest

from fem_epi import load_case, make_case, simulate, stability
from fem_epi.files import shipped_folder
from tests.builders import interval

CASES = shipped_folder() / "cases"


@pytest.mark.parametrize("reach", [{"range": 0.3}, {"over": "domain"}, {"range": 0.2, "delay": 0.8}])
def test_each_modes_rate_is_that_of_a_run(reach):
    case = make_case(
        {"compartments": ["I"], "infected": ["I"], "equations": {"I": "I*(1 + 0.5*I - 1.5*w)"}},
        domain=interval(1, 60),
        diffusion={"I": 0.02},
        initial={"I": "1 + 1e-5*(cos(pi*x) + cos(2*pi*x))"},
        couplings={"w": {"of": "I", **reach}},
        time={"end": 6, "every": 0.5, "tolerance": 1e-8},
    )
    modes, result = stability(case).equilibria[-1].modes, simulate(case)
    for number in (1, 2):
        weights = case.mesh.node_measures * np.cos(number * np.pi * case.mesh.points[:, 0])
        sizes = np.array([weights @ result.state(index)[:, 0] for index in range(6, 12)])
        # Prony's method: two damped exponentials satisfy a recurrence, whose roots give their rates.
        order = 2 if modes[number].frequency else 1
        before = np.column_stack([sizes[order - k : -k] for k in range(1, order + 1)])
        factor = np.roots([1, *-np.linalg.lstsq(before, sizes[order:])[0]])[0]
        found = 2 * np.log(complex(factor.real, abs(factor.imag)))
        assert found == pytest.approx(complex(modes[number].growth, modes[number].frequency), rel=0.01)


def test_the_latent_period_is_what_makes_the_waves():
    without, shipped = (
        stability(load_case(CASES / "latent-waves", {"parameters.tau": tau, "domain.cells": 20}), k=2)
        for tau in (0, 4)
    )
    assert (without.R0, without.equilibria[-1].verdict) == (pytest.approx(5), "stable")
    assert shipped.equilibria[-1].instability == "oscillatory"


@pytest.mark.slow
def test_travel_brings_the_outbreak_to_sardinia():
    """If the infected stay at home, the final size is that of R0 = 2.8 everywhere: 1 - z = exp(-2.8·z)."""
    case = load_case(CASES / "italy-travel", {"time.end": 240, "time.every": 240, "diffusion.I": 0.1})
    cagliari = simulate(case).regions["Cagliari"]
    assert not case.warnings
    assert cagliari["I"][0] == 0
    residents = sum(cagliari[name][-1] for name in "SIR")  # plain diffusion has thinned the city
    assert cagliari["R"][-1] / residents == pytest.approx(0.925, abs=0.005)
