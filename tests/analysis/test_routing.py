"""Each term and coupling is judged on the modes that it has, or else in space."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

from fem_epi import make_case, simulate, stability
from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.analysis.stability import reproduction_number
from fem_epi.analysis.sweeps.sweep import sweep
from tests.analysis.local_cases import TURING, case, deaths, model

SI = {"Lambda": 1, "mu": 0.1, "beta": 0.6, "sigma": 0.2}
LOGISTIC = {"compartments": ["u"], "equations": {"u": "r*u*(1 - past)"}}
STILL_HOSTS = model("S I", "I", "-> S: 1 - S", "S -> I: 3*S*I", "I ->: I")
HOSTILE = {"all": {"I": {"fixed": 0}}}
TERMS = {
    "cross-diffusion": {"cross_diffusion": {"S": {"I": "0.1*S"}}},
    "advection": {"advection": {"I": [0.1]}},
    "relative_to": {"diffusion": {"S": 1, "I": {"rate": 1, "relative_to": "1 + x"}}},
    "fixed": {"boundary": {"left": {"S": {"fixed": 5}}}},
    "range": {"define": {"phi": "near"}, "couplings": {"near": {"of": "I", "range": 0.1}}},
}


@pytest.mark.parametrize(
    ("d_S", "cross", "band"),
    [(6, {"S": {"I": "2*S"}}, (0.2405226, 1.8470645)), (1, {"I": {"S": 0.8}}, (0.7436687, 3.584344))],
)
def test_cross_diffusion_keeps_the_per_mode_check(d_S, cross, band):
    crossed = case(TURING, {"beta": 35}, diffusion={"S": d_S, "I": 1}, length=10, cross_diffusion=cross)
    upper = stability(crossed, k=3).equilibria[-1]
    np.testing.assert_allclose(upper.unstable_bands, [band], rtol=1e-6)
    assert upper.unstable_modes == tuple(j for j in range(9) if band[0] < (j * math.pi / 10) ** 2 < band[1])


def test_a_shared_tensor_keeps_the_per_mode_check_on_its_own_eigenvalues():
    diffusion = {name: {"tensor": [[4 * d, 0], [0, d]]} for name, d in (("S", 6), ("I", 1))}
    domain = {"rectangle": [[0, 0], [5, 1]], "cells": [20, 4]}
    upper = stability(case(TURING, {"beta": 35}, None, diffusion, domain=domain), k=3).equilibria[-1]
    waves = 4 * (np.arange(3) * math.pi / 5) ** 2
    rates = np.linalg.eigvals(upper.jacobian - waves[:, None, None] * np.diag([6, 1])).real.max(axis=1)
    assert [mode.growth for mode in upper.modes] == pytest.approx(rates, rel=1e-4)
    assert upper.unstable_modes == (1,)  # without the tensor, modes 1 and 2 would grow


@pytest.mark.parametrize(("length", "verdicts"), [(1, ["unstable", "stable"]), (0.5, ["stable"])])
def test_a_hostile_boundary_is_judged_on_the_modes_that_vanish_there(length, verdicts):
    hostile = case(STILL_HOSTS, {}, {"S": 1, "I": 0.1}, {"S": 0, "I": 0.1}, length, boundary=HOSTILE)
    result, waves = stability(hostile, k=3), (np.arange(1, 4) * math.pi / length) ** 2
    assert [result.R0, reproduction_number(hostile)] == pytest.approx(
        2 * [3 / (1 + 0.1 * waves[0])], rel=1e-7
    )
    rates = np.maximum(2 - 0.1 * waves, -1)  # the hosts return at the rate 1 in every mode
    assert [mode.growth for mode in result.disease_free.modes] == pytest.approx(rates, rel=1e-5)
    assert [each.verdict for each in result.equilibria] == verdicts
    assert result.disease_free.growth == pytest.approx(rates[0], rel=1e-6)
    assert all(np.ptp(each.profile[:, 1]) > 0 for each in result.equilibria[1:])


@pytest.mark.slow
def test_the_critical_size_under_a_hostile_boundary():
    hostile = case(STILL_HOSTS, {}, {"S": 1, "I": 0.1}, {"S": 0, "I": 0.1}, 1, boundary=HOSTILE)
    (found,) = sweep(hostile, "domain.length", [0.3, 0.5, 1]).thresholds
    assert (found.kind, found.value) == ("R0=1", pytest.approx(math.pi * math.sqrt(0.1 / 2), rel=1e-7))


def test_cross_diffusion_that_runs_backwards_is_called_ill_posed():
    cross = {"S": {"I": "20*S*I"}, "I": {"S": "20*S*I"}}
    crossed = case(TURING, {"beta": 35}, {"S": 1}, length=1, cross_diffusion=cross)
    upper = stability(crossed, k=2).equilibria[-1]
    assert (upper.verdict, upper.growth) == ("unstable", math.inf) and "ill-posed" in upper.notes[-1]


@pytest.mark.parametrize("name", TERMS)
def test_no_theorem_is_claimed_for_a_term_that_it_does_not_cover(name):
    tables = {"diffusion": {"S": 1, "I": 1}, "initial": {"S": 10, "I": 0.1}, "time": {"end": 0.01}}
    low = SI | {"beta": 0.001, "alpha": 1}
    with_term = make_case(
        "si-bilinear", domain={"interval": [0, 1], "cells": 20}, parameters=low, **tables | TERMS[name]
    )
    result = stability(with_term, k=2)
    assert (result.spatial is None) == (name in ("cross-diffusion", "range"))
    overall = assess(with_term, result)
    assert overall["status"] == "not-established"
    assert not any(each["volterra_lyapunov"] for each in overall["equilibria"])
    summary = simulate(with_term).summary
    assert not summary["lyapunov"]["recorded"]
    assert not any(check["bound"].startswith("S <=") for check in summary["bounds"]["checks"])
    assert (summary["final_state"]["status"] == "observed") == (result.spatial is None)


def test_a_delay_of_infection_keeps_R0_and_slows_the_growth():
    table = model("S I", "I", "-> S: 1 - S", "S -> I: 2*S*past", "I ->: I")
    delayed = case(table, {}, {"S": 1}, length=math.pi, couplings={"past": {"of": "I", "delay": 1}})
    result = stability(delayed, k=3)
    assert pytest.approx(2) == result.R0 == reproduction_number(delayed)
    decay = 1 + np.arange(3) ** 2
    expected = lambertw(2 * np.exp(decay)).real - decay
    assert [mode.growth for mode in result.disease_free.modes] == pytest.approx(expected, abs=1e-6)


def test_a_latent_period_counts_those_who_survive_it():
    flows = ("-> S: 1", "S -> E: 0.3*S*I", "E -> I: exp(-mu*tau)*past", "I ->: I", *deaths("S E I"))
    couplings = {"past": {"of": "0.3*S*I", "delay": "tau"}}
    result = stability(case(model("S E I", "E I", *flows), {"mu": 0.1, "tau": 2}, couplings=couplings))
    assert pytest.approx(3 * math.exp(-0.2) / 1.1) == result.R0
    assert result.elasticities["tau"] == pytest.approx(-0.2, abs=1e-7)


@pytest.mark.parametrize("coupling", [{"range": 2}, {"over": "domain"}])
def test_infection_at_a_distance_weakens_the_higher_modes(coupling):
    table = model("S I", "I", "-> S: 1 - S", "S -> I: 3*S*near", "I ->: I")
    far = case(table, {}, {"S": 1}, 0.1, math.pi, couplings={"near": {"of": "I", **coupling}})
    values = np.arange(3) ** 2
    reach = 1 / (1 + 4 * values) if "range" in coupling else 1.0 * (values == 0)
    free = stability(far, k=3).disease_free
    assert [mode.growth for mode in free.modes] == pytest.approx(3 * reach - 1 - 0.1 * values, abs=1e-6)
    assert free.unstable_modes == (0,)


def test_the_delayed_logistic_equation_oscillates_from_r_tau_of_half_pi():
    logistic = case(LOGISTIC, {"r": 2, "tau": 1}, couplings={"past": {"of": "u", "delay": "tau"}})
    (found,) = sweep(logistic, "tau", [0.5, 1]).thresholds
    assert (found.kind, found.value) == ("Hopf", pytest.approx(math.pi / 4, rel=1e-8))
    assert "period of about 3.1416" in found.description


def test_a_run_that_rests_on_a_state_that_its_delay_unsettles_is_warned():
    couplings = {"past": {"of": "u", "delay": 1}}
    resting = case(LOGISTIC, {"r": 2}, {"u": 1}, couplings=couplings, time={"end": 3})
    ending = simulate(resting).summary["final_state"]
    assert (ending["stability"], ending["growth"]) == ("unstable", pytest.approx(lambertw(-2).real))


@pytest.mark.slow
def test_a_longer_delay_is_no_threshold_for_a_state_that_is_unstable_already():
    table = model("S I", "I", "-> S: 0.01*(1 - S)", "-> I: 3*S*past/(1 + 1000*past)", "I ->: I")
    delayed = case(table, {"tau": 1}, {"S": 1}, couplings={"past": {"of": "I", "delay": "tau"}})
    assert sweep(delayed, "tau", [0, 8]).thresholds == ()
