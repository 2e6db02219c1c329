import numpy as np
import pytest

from fem_epi import make_case, stability
from fem_epi.presentation.figures.curves import peak_index
from fem_epi.presentation.figures.dispersion import dispersion_curve
from fem_epi.presentation.figures.frames import Scale, evenly, scale_for, ticks
from fem_epi.presentation.figures.maps import telling_moments


def test_a_log_scale_only_where_densities_span_decades():
    front = np.exp(-((np.linspace(0, 10, 200) - np.linspace(0, 10, 20)[:, None]) ** 2))
    cities = np.geomspace(0.1, 5000, 200)
    assert not scale_for(front).log
    assert scale_for(front * cities).log
    assert scale_for(np.exp(-np.arange(40.0))[:, None] * np.ones(5)).log
    assert scale_for(front, log=True).log and not scale_for(front * cities, log=False).log


def test_zeros_and_rounding_noise_get_a_usable_scale():
    assert scale_for(np.zeros((3, 4)), log=True) == Scale(0, 1, False)
    noisy = 7 + 1e-14 * np.arange(12.0).reshape(3, 4)
    assert scale_for(noisy).fractions(noisy) == pytest.approx(0.5)
    assert Scale(0.01, 100, True).fractions(np.array([0, 0.01, 1, 100])) == pytest.approx([0, 0, 0.5, 1])


def test_ticks_stand_at_their_values():
    assert ticks(Scale(1e-5, 0.1 * 10**0.0001, True))[:3] == [
        (0, "10⁻⁵"),
        (pytest.approx(0.25, abs=1e-4), "10⁻⁴"),
        (pytest.approx(0.5, abs=1e-4), "0.001"),
    ]
    assert ticks(Scale(0, 4000, False))[1] == (0.25, "1,000")


@pytest.mark.parametrize("length", [1, 2, 151, 152, 100_001])
def test_sampled_outputs_keep_both_ends(length):
    steps = evenly(length, 151)
    assert (steps[0], steps[-1]) == (0, length - 1) and min(length, 75) <= len(steps) <= 151


def test_snapshots_show_a_short_wave_and_its_peak():
    wave = np.exp(-(((np.arange(101) - 43) / 6) ** 2))[:, None]
    first, *during, last = telling_moments(wave, 6)
    assert (first, last) == (0, 100) and 43 in during and all(28 < step < 58 for step in during)


def test_values_of_both_signs_get_a_scale_about_zero():
    assert scale_for(np.array([[-3, np.nan, 1]])) == Scale(-3, 3, False)


def test_rounding_on_a_plateau_is_no_peak():
    assert peak_index(np.array([1, 2, 3 + 1e-12, 3])) == 3
    assert peak_index(np.array([1, 2, 3.01, 3])) == 2


def test_the_dispersion_curve_of_an_outbreak_is_its_growth_less_diffusion():
    case = make_case(
        "sir",
        domain={"interval": [0, 100], "cells": 100},
        parameters={"beta": 0.9, "gamma": 0.2},
        diffusion={"S": 1, "I": 0.5, "R": 1},
        initial={"S": 1},
    )
    values, rates = dispersion_curve(stability(case).disease_free)
    band = values <= 1.4
    assert values[-1] > 1.4 and (rates[~band] < 1e-9).all()
    assert rates[band] == pytest.approx(0.7 - 0.5 * values[band], abs=1e-9)


def test_the_dispersion_curve_takes_cross_diffusion_and_a_range():
    flows = ["-> S: 1 - S", "S -> I: 3*S*near", "I ->: I"]
    case = make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": flows},
        domain={"interval": [0, 10], "cells": 20},
        diffusion={"S": 1, "I": 0.5},
        cross_diffusion={"S": {"I": "2*S"}},
        couplings={"near": {"of": "I", "range": 2}},
        initial={"S": 1},
    )
    values, rates = dispersion_curve(stability(case).equilibria[-1])  # at S = 1/3, I = 2/3
    for value, rate in zip(values, rates, strict=True):
        felt = 1 / (1 + 4 * value)
        matrix = np.array([[-3, -felt], [2, felt - 1]]) - value * np.array([[1, 2 / 3], [0, 0.5]])
        assert rate == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-7)
