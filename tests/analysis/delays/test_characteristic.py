"""Roots against Lambert's W and the argument principle, and bands against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

from fem_epi import make_case
from fem_epi.analysis.delays.characteristic import Characteristic
from fem_epi.analysis.delays.linearisation import Part, linearised
from fem_epi.analysis.delays.roots import characteristic_roots


def rightmost(instant, gain, lag):
    found = characteristic_roots(np.array([[instant]], float), {lag: np.array([[gain]], float)})
    assert found.complete
    return found.roots[np.argmax(found.roots.real)]


@pytest.mark.parametrize(
    ("instant", "gain", "lag"),
    [
        (-1, 2, 1),
        (0, -1, 1.5),
        (0, -1, 30),
        (-1, 2, 1e-7),
        (-600, 0.01, 1),
        (-600, -1, 1),
        (40, -3, 1),
        (-1, 100, 2),
    ],
)
def test_the_rightmost_root_of_one_equation_is_lamberts(instant, gain, lag):
    expected = instant + lambertw(gain * lag * np.exp(-instant * lag)) / lag
    found = rightmost(instant, gain, lag)
    assert complex(found.real, abs(found.imag)) == pytest.approx(expected, rel=1e-9)


def roots_on_the_right(instant, delayed):
    """By the turning of the determinant along the imaginary axis."""
    s = 1j * np.r_[np.linspace(0, 60, 12_000), np.geomspace(60, 1e7, 6000)][:, None, None]
    matrices = s * np.eye(len(instant)) - instant - sum(b * np.exp(-s * lag) for lag, b in delayed.items())
    turned = np.unwrap(np.angle(np.linalg.det(matrices)))
    return round(len(instant) / 2 - (turned[-1] - turned[0]) / np.pi)


@pytest.mark.parametrize("seed", range(10))
def test_no_growing_root_of_a_random_system_is_missed(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 5)
    instant = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 0.8) - np.diag(rng.uniform(0, 5, size))
    delayed = {
        lag: 3 * rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.5)
        for lag in rng.uniform(0.1, 8, 2)
    }
    found = characteristic_roots(instant, delayed)
    assert found.complete
    assert np.count_nonzero(found.roots.real > 0) == roots_on_the_right(instant, delayed)


def test_the_band_of_a_delayed_feedback_ends_where_theory_says():
    """s = -λ·d - b·exp(-s·τ) has the roots ±iω where ω² = b² - (λ·d)² and cos(ω·τ) = -λ·d/b."""
    b, lag, d = 2.0, 1.5, 0.3
    equation = Characteristic(np.zeros((1, 1)), [Part(np.array([[-b]]), (), lag, ())], np.array([d]), 0)
    edge = brentq(lambda a: np.sqrt(b**2 - a**2) * lag - np.arccos(-a / b), 0, b) / d
    assert np.ravel(equation.bands) == pytest.approx([0, edge], rel=1e-9)
    assert not equation.doubts


def test_a_narrow_band_behind_a_slow_root_is_found():
    """s = 0.5 - λ·d - 1/(1 + λ) is positive between the roots of d·λ² + (d - 0.5)·λ + 0.5."""
    d = 1.5 - np.sqrt(2) - 1e-7
    part = Part(np.diag([-1.0, 0.0]), (), 0.0, (1.0,))
    equation = Characteristic(np.diag([0.5, -1e-9]), [part], np.array([d, 0.0]), 0)
    assert np.ravel(equation.bands) == pytest.approx(np.sort(np.roots([d, d - 0.5, 0.5])), rel=1e-8)


def test_a_mean_acts_on_the_constant_mode_alone_and_chains_multiply():
    case = make_case(
        {"compartments": ["I"], "equations": {"I": "3*twice - 2*level"}},
        domain={"interval": [0, 1], "cells": 4},
        diffusion={"I": 0.5},
        initial={"I": 1},
        couplings={
            "level": {"of": "I", "over": "domain"},
            "twice": {"of": "near^2", "range": 2},
            "near": {"of": "I", "range": 1},
        },
    )
    equation = Characteristic(*linearised(case, 0.0, np.array([2.0])), np.array([0.5]), 0)
    assert equation.growth(0.0) == pytest.approx(3 * 4 - 2)
    assert equation.growth(1.0) == pytest.approx(3 * 4 / (1 + 4) / (1 + 1) - 0.5)


def test_conserved_totals_do_not_hide_the_root_that_decides():
    """u' = v(t - 1) - u = -v', whose other root is that of s = -1 - exp(-s)."""
    local, gain = np.array([[-1.0, 0], [1, 0]]), np.array([[0, 1.0], [0, -1]])
    equation = Characteristic(local, [Part(gain, (), 1.0, ())], np.ones(2), 1)
    assert equation.growth(0.0) == pytest.approx((lambertw(-np.e) - 1).real, rel=1e-9)
    assert equation.sign(0.0) == -1
    assert equation.bands == ()


@pytest.mark.parametrize("lag", [1e-10, 1e-9, 1e-7, 1e-5, 1e-3])
def test_a_very_short_delay_keeps_the_digits_of_roots_that_lie_close(lag):
    """The system is similar to three scalar equations, whose roots Lambert's function gives."""
    instant, gain = np.array([-0.145, -1.14, -2.0]), np.array([0.0, 1.0, 1.85])
    mixing = np.random.default_rng(0).normal(size=(3, 3)) + 2 * np.eye(3)
    a, b = (mixing @ np.diag(each) @ np.linalg.inv(mixing) for each in (instant, gain))
    exact = instant + lambertw(gain * lag * np.exp(-instant * lag)) / lag
    roots = np.sort_complex(characteristic_roots(a, {lag: b}).roots)[-3:]
    assert roots == pytest.approx(np.sort_complex(exact), rel=1e-10)
