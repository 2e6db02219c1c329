"""The compiled kernels against the NumPy system, and against exact linear algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_epi import make_case
from fem_epi.fem.system import System
from fem_epi.stepping.compiled import team as teams
from fem_epi.stepping.compiled.krylov import KrylovCorrector
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.newton import Equation
from fem_epi.stepping.vectors import Vectors
from tests.builders import SIRS, side_by_side, unstructured

PLAIN = {"S": 0.5, "I": 0.25, "R": 0}
VARYING = {"S": "0.2*(S + I)", "I": "(1 + x)*(1 + t)", "R": 0}


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def team(request, monkeypatch):
    monkeypatch.setenv("FEM_EPI_THREADS", str(request.param))
    monkeypatch.setattr(teams, "_LEAST_SHARE", 20)
    with teams.Team(1000) as threads:
        yield threads


def _system(diffusion, mesh):
    return System(make_case(SIRS, domain=side_by_side(mesh, mesh), diffusion=diffusion), renumber=True)


@pytest.mark.parametrize("diffusion", [PLAIN, VARYING], ids=["plain", "varying"])
def test_residual_and_product_match_the_numpy_system(team, diffusion):
    system, random = _system(diffusion, unstructured(3, 0.25)), np.random.default_rng(0)
    state, base, vector = random.random((3, *system.shape)) ** 5
    corrector, out = KrylovCorrector(system, CompiledVectors(system, team)), np.empty(system.shape)
    corrector.residual(Equation(0.3, 0.7, base), state, out)
    assert out / system.mass[:, None] == pytest.approx(base - state + 0.7 * system.rate(0.3, state))
    corrector.product(vector, out)
    expected = vector.ravel() - 0.7 * system.jacobian(0.3, state) @ vector.ravel()
    assert (out / system.mass[:, None]).ravel() == pytest.approx(expected)


@pytest.mark.parametrize("c", [1e-4, 1.0])
def test_gmres_solves_mild_and_stiff_systems_in_a_few_iterations(team, c):
    system, random = _system(PLAIN, unstructured(2, 1 / 32)), np.random.default_rng(0)
    state, base = 1 + random.random((2, *system.shape))
    corrector = KrylovCorrector(system, CompiledVectors(system, team))
    correction = corrector.correction(Equation(0.0, c, base), state, refresh=True, reduction=1e-6)
    matrix = sparse.eye_array(state.size) - c * system.jacobian(0.0, state)
    expected = spsolve(matrix.tocsc(), (base - state + c * system.rate(0.0, state)).ravel())
    assert np.linalg.norm(correction.ravel() - expected) < 1e-5 * np.linalg.norm(expected)
    assert corrector.iterations <= 10


def test_vector_operations_match_numpy(team):
    system = _system(PLAIN, unstructured(3, 0.25))

    def outcomes(vectors):
        states, out = np.random.default_rng(0).normal(size=(4, *system.shape)), np.empty(system.shape)
        vectors.combine(states, [3, 0, 1], [0.5, -2.0, 1.5], out)
        maxima = vectors.copy_positive(out, states[0])
        vectors.weigh(states[0], np.abs(states[1]), 0.1 * maxima, 0.01 * maxima)
        update = vectors.add(states[0], states[2])
        vectors.rescale(states[0], maxima)
        return [out, maxima, vectors.weights, vectors.norm(out), *update, states[0]]

    for compiled, plain in zip(
        outcomes(CompiledVectors(system, team)), outcomes(Vectors(system)), strict=True
    ):
        assert compiled == pytest.approx(plain, rel=1e-11)
