"""The search for the rightmost eigenvalue, against all the eigenvalues of the dense matrix."""

import numpy as np
import pytest

from fem_epi import Mesh, make_case, stability
from fem_epi.analysis.spatial import growth, rightmost
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.case.building import vary
from fem_epi.domain import shapes
from fem_epi.fem.system import System

KINDS = ("wave", "Turing", "oscillatory", "uniform")


def uneven_mesh(random):
    dimension = random.integers(1, 4)
    cells = ([160], [15, 9], [6, 4, 4])[dimension - 1]
    sides = random.uniform(5, 30) * np.array(cells) / cells[0]
    if dimension == 1:
        mesh = shapes.interval((0, sides[0]), cells[0])
    else:
        mesh = (shapes.rectangle, shapes.box)[dimension - 2]([[0] * dimension, sides], cells)
    points = mesh.points.copy()
    points[:, :dimension] += random.uniform(-0.2, 0.2, (len(points), dimension)) * sides / cells
    return Mesh(points, mesh.cells)


def kinetics(random, kind):
    """A Jacobian and diffusion coefficients whose fastest disturbance is of that kind."""
    while True:
        jacobian = random.standard_normal((3, 3)) * 10 ** random.uniform(-0.5, 1, (3, 1))
        diffusion = 10 ** random.uniform(-2.5, 0.5, 3) * (random.random(3) < 0.85)
        rates = np.linalg.eigvals(jacobian - np.multiply.outer([0, 0.3, 1, 3, 10, 30], np.diag(diffusion)))
        mode, which = np.unravel_index(rates.real.argmax(), rates.shape)
        if diffusion.any() and kind == KINDS[2 * (mode == 0) + (rates[mode, which].imag == 0)]:
            return jacobian, diffusion


def spectrum(case):
    return np.linalg.eigvals(System(case).jacobian(0.0, case.initial).toarray())


def near_its_threshold(seed):
    """A linear case with uneven rates and a town, and its largest growth rate."""
    random = np.random.default_rng(seed)
    mesh, (jacobian, diffusion) = uneven_mesh(random), kinetics(random, KINDS[seed % 4])
    distances = np.linalg.norm(mesh.points - random.choice(mesh.points), axis=1)
    town, unevenness = distances <= np.sort(distances)[random.integers(20)], 10 ** random.uniform(-6, -0.5)
    parameters = {"loss": 0}
    for (i, j), entry in np.ndenumerate(jacobian):
        shape = np.cos(mesh.points @ random.standard_normal(3) / 3) + 3 * random.standard_normal() * town
        parameters[f"a{i}{j}"] = entry * (1 + unevenness * shape)
    equations = {u: f"a{i}0*u + a{i}1*v + a{i}2*w - loss*{u}" for i, u in enumerate("uvw")}
    case = make_case(
        {"compartments": list("uvw"), "equations": equations},
        domain=mesh,
        parameters=parameters,
        diffusion=dict(zip("uvw", diffusion, strict=True)),
        initial=dict.fromkeys("uvw", 1),
    )
    rate = random.choice([-1, 1]) * 10 ** random.uniform(-4, -0.5)
    return vary(case, {"parameters.loss": spectrum(case).real.max() - rate}), rate


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(growth, "MOST_DENSE", 0)


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 40))]
)
def test_random_cases_agree_with_dense_eigenvalues(seed):
    case, rate = near_its_threshold(seed)
    found = growth.rightmost(Frozen(case, 0.0), case.initial)
    assert found.verdict == ("unstable" if rate > 0 else "stable")
    assert found.value.real == pytest.approx(rate, rel=2e-3)


def waves(b, cells):
    equations = {"u": "a - (1 + b)*u + u^2*v - c*u + w", "v": "b*u - u^2*v", "w": "c*u - w"}
    return make_case(
        {"compartments": list("uvw"), "equations": equations},
        domain={"rectangle": [[0, 0], [20, 10]], "cells": cells},
        parameters={"a": "1 + 1e-6*x", "b": b, "c": 3.5},
        diffusion={"u": 0.02, "v": 0, "w": 0.1},
        initial={"u": 1, "v": 5, "w": 3.5},
    )


def test_a_wave_of_a_length_that_no_sample_would_try():
    (state,) = stability(waves(5.16, [30, 15])).equilibria
    assert (state.verdict, state.instability) == ("unstable", "oscillatory")
    assert state.growth == pytest.approx(0.01007, abs=1e-5)  # of the dense matrix


@pytest.mark.usefixtures("iterative")
def test_a_search_that_cannot_be_afforded_is_marginal_and_says_where(monkeypatch):
    case = waves(5.1, [12, 6])
    assert stability(case).equilibria[0].verdict == "stable"
    monkeypatch.setattr(rightmost, "_VERDICT_SHIFTS", (0, 0))
    (state,) = stability(case).equilibria
    assert state.verdict == "marginal"
    assert "angular frequencies from" in state.notes[-1]
