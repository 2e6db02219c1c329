"""The search for the rightmost eigenvalue, against all the eigenvalues of the dense matrix."""

import numpy as np
import pytest

from fem_epi import Mesh, make_case, stability
from fem_epi.analysis.linear import rightmost
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spatial import growth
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


def other_terms(random, mesh, diffusion):
    """Tables with two of the terms that are not scalar diffusion."""
    axes, length, name = mesh.dimension, np.ptp(mesh.points[:, 0]), "uvw"[np.argmax(diffusion)]
    rate, root = diffusion.max(), np.eye(axes) + 0.3 * random.standard_normal((axes, axes))
    choices = [
        {"advection": {name: (random.uniform(-8, 8, axes) * rate / length).tolist()}},
        {"boundary": {"all": {name: {"fixed": 1}}}},
        {"diffusion": {name: {"rate": rate, "tensor": (root @ root.T).tolist()}}},
        {"diffusion": {name: {"rate": rate, "relative_to": f"exp(4*x/{length})"}}},
        {"cross_diffusion": {name: {"uvw"[np.argmin(diffusion)]: f"{rate * random.uniform(-1, 1)}*{name}"}}},
        {"couplings": {"near": {"of": "v", "range": length * random.uniform(0.3, 1)}}},
    ]
    first, second = random.choice(choices, 2, replace=False)
    return first | second


def spectrum(case):
    system, state = System(case), case.initial
    matrix = system.jacobian(0.0, state).toarray()
    if product := system.coupling_product(0.0, state):
        matrix += np.column_stack([product(unit.reshape(state.shape)).ravel() for unit in np.eye(state.size)])
    free = np.ones(state.size, bool) if system.fixed is None else ~system.fixed.ravel()
    return np.linalg.eigvals(matrix[free][:, free])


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
    tables = other_terms(random, mesh, diffusion) if seed % 3 == 2 else {}
    tables["diffusion"] = dict(zip("uvw", diffusion, strict=True)) | tables.get("diffusion", {})
    if "couplings" in tables:
        equations["u"] = equations["u"].replace("*v", "*near")
    case = make_case(
        {"compartments": list("uvw"), "equations": equations},
        domain=mesh,
        parameters=parameters,
        initial=dict.fromkeys("uvw", 1),
        **tables,
    )
    rate = random.choice([-1, 1]) * 10 ** random.uniform(-4, -0.5)
    return vary(case, {"parameters.loss": spectrum(case).real.max() - rate}), rate


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(growth, "MOST_DENSE", 0)


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 28))]
)
def test_random_cases_agree_with_dense_eigenvalues(seed):
    case, rate = near_its_threshold(seed)
    found = growth.rightmost(Problem(case, 0.0), case.initial)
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
@pytest.mark.slow
def test_a_search_that_cannot_be_afforded_is_marginal_and_says_where(monkeypatch):
    case = waves(5.1, [12, 6])
    assert stability(case).equilibria[0].verdict == "stable"
    monkeypatch.setattr(rightmost, "_VERDICT_SHIFTS", (0, 0))
    (state,) = stability(case).equilibria
    assert state.verdict == "marginal"
    assert "angular frequencies from" in state.notes[-1]
