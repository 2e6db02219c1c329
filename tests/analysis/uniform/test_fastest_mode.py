"""An equilibrium's growth rate is that of its fastest mode, however few modes are tabulated."""

import numpy as np
import pytest

from fem_epi import make_case, stability
from fem_epi.analysis.spectrum.bands import neighbours
from fem_epi.analysis.spectrum.laplacian import Laplacian
from fem_epi.domain import shapes
from tests.analysis.local_cases import TURING, case, model

SIS = model("S I", "I", "S -> I: 3*S*I", "I -> S: I")


@pytest.mark.parametrize("length", [6, 600])
def test_a_closed_population_settles_no_faster_than_it_evens_out(length):
    """With equal diffusion d, the total obeys the heat equation, whose slowest rate is d·(π/L)²."""
    endemic = stability(case(SIS, {}, {"S": 1}, 0.5, length), k=1).equilibria[-1]
    assert endemic.growth == pytest.approx(-0.5 * (np.pi / length) ** 2, rel=1e-6)


def test_ever_shorter_waves_of_those_who_stay_put_have_a_limit():
    """In short waves v evens out at once, so u returns at its own rate of 1."""
    flows = {"compartments": ["u", "v"], "equations": {"u": "3 - u - 2*v", "v": "1 + 2*u - 3*v"}}
    (rest,) = stability(case(flows, {}, None, {"u": 0, "v": 1}, 6), k=1).equilibria
    assert (rest.modes[0].growth, rest.growth) == pytest.approx((-2, -1), rel=1e-5)


@pytest.mark.parametrize(("d_S", "verdict"), [(3, "stable"), (6, "unstable")])
@pytest.mark.parametrize(("length", "cells"), [(5, 60), (43, 300), (110, 600)])
def test_the_fastest_mode_may_lie_beyond_the_table(d_S, verdict, length, cells):
    domain, diffusion = {"interval": [0, length], "cells": cells}, {"S": d_S, "I": 1}
    pattern = make_case(TURING, parameters={"beta": 35}, diffusion=diffusion, domain=domain)
    infected = (35 + np.sqrt(35**2 - 4 * 35 * 2.8**2)) / (2 * 35 * 2.8)
    jacobian = np.array([[-1 - 35 * infected**2, -5.6], [35 * infected**2, 2.8]])
    eigenvalues = (np.pi * np.arange(200) / length) ** 2
    rate = np.linalg.eigvals(jacobian - eigenvalues[:, None, None] * np.diag([d_S, 1])).real.max()
    for k in (1, 20):
        upper = stability(pattern, k=k).equilibria[-1]
        assert (upper.verdict, upper.growth) == (verdict, pytest.approx(rate, rel=3e-4))


@pytest.mark.parametrize("value", [0.1, 30, 400])
def test_the_neighbours_of_a_value_are_those_of_the_rectangle(value):
    exact = np.sort(np.pi**2 * np.add.outer((np.arange(30) / 2.3) ** 2, np.arange(30) ** 2).ravel())[1:]
    above = np.searchsorted(exact, value)
    mesh = shapes.rectangle([[0, 0], [2.3, 1]], [69, 30])
    assert neighbours(Laplacian(mesh), value) == pytest.approx(exact[max(above - 1, 0) : above + 1], rel=1e-3)
