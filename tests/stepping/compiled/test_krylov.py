"""The compiled Newton corrections against the NumPy system, and against exact linear algebra."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from fem_epi import Mesh, make_case, simulate
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.krylov import KrylovCorrector
from fem_epi.stepping.compiled.least_residual import LeastResidual
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS
from fem_epi.stepping.newton import Equation
from tests.builders import EVERY_TERM, SIRS, side_by_side, unstructured

PLAIN = {"S": 0.5, "I": 0.25, "R": 0}
VARYING = {"S": "0.2*(S + I)", "I": "(1 + x)*(1 + t)", "R": 0}


def _system(diffusion, mesh, **tables):
    case = make_case(SIRS, domain=side_by_side(mesh, mesh), diffusion=diffusion, **tables)
    return System(case, renumber=True)


@pytest.mark.parametrize("diffusion", [PLAIN, VARYING], ids=["plain", "varying"])
def test_residual_and_product_match_the_numpy_system(team, diffusion):
    system, random = _system(diffusion, unstructured(3, 0.25)), np.random.default_rng(0)
    state, base, vector = random.random((3, *system.shape)) ** 5
    corrector, out = KrylovCorrector(system, CompiledVectors(system, team)), np.empty(system.shape)
    decay = np.array([0, -0.4, -0.1])
    corrector.residual(Equation(0.3, 0.7, base, decay), state, out)
    rate = system.rate(0.3, state) - decay * state
    assert out / corrector.mass[:, None] == pytest.approx(base - state + 0.7 * rate)
    corrector.product(vector, out)
    expected = ((1 + 0.7 * decay) * vector).ravel() - 0.7 * system.jacobian(0.3, state) @ vector.ravel()
    assert (out / corrector.mass[:, None]).ravel() == pytest.approx(expected)


@pytest.mark.slow
def test_every_term_matches_the_numpy_system(team):
    system, random = _system(mesh=unstructured(3, 0.25), **EVERY_TERM), np.random.default_rng(0)
    state, vector = random.random((2, *system.shape)) ** 5
    rate, product = system.rate(0.3, state), vector.ravel() - system.jacobian(0.3, state) @ vector.ravel()
    corrector, out = KrylovCorrector(system, CompiledVectors(system, team)), np.empty(system.shape)
    corrector.residual(Equation(0.3, 1.0, state), state, out)
    assert out / corrector.mass[:, None] == pytest.approx(rate)
    corrector.product(vector, out)
    assert (out / corrector.mass[:, None]).ravel() == pytest.approx(product)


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


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_least_residual_is_that_of_lapack(size):
    random = np.random.default_rng(size)
    matrix, basis, fit = (
        np.eye(9) + 0.3 * random.normal(size=(9, 9)),
        [random.normal(size=9)],
        LeastResidual(),
    )
    for _ in range(size):
        last = matrix @ basis[-1]
        along = fit.extend([vector @ last / (basis[0] @ basis[0]) for vector in [*basis, last]])
        basis.append(last - np.dot(along, basis))
    span = np.column_stack(basis[:-1])
    expected = span @ np.linalg.lstsq(matrix @ span, basis[0])[0]
    residual = basis[0] - matrix @ expected
    assert fit.left == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(basis[0]))
    assert np.dot(fit.solution(False), [*basis[:-1], last]) == pytest.approx(expected)
    assert np.dot(fit.solution(True), [*basis[:-1], last]) == pytest.approx(expected + residual)


@pytest.mark.parametrize(("side", "alone"), [(24, True), (5, False)], ids=["coarse", "fine"])
def test_a_front_is_right_far_into_its_leading_edge(team, side, alone):
    """On the coarse mesh the preconditioner mostly stands alone. Noise would grow unseen in the edge."""
    square = unstructured(2, 1 / 32)
    mesh = Mesh(square.points * [side, side, 0], square.cells)
    tables = {"diffusion": {"S": 0.5, "I": 0.25, "R": 0.5}, "initial": {"S": 1, "I": "1e-12*exp(-1.7*x)"}}
    case = make_case(SIRS, domain=mesh, time={"end": 24, "every": 24, "tolerance": 1e-4}, **tables)
    system = System(case)
    expected = solve_ivp(
        lambda t, u: system.rate(t, u.reshape(system.shape)).ravel(),
        (0, 24),
        case.initial.ravel(),
        "DOP853",
        rtol=1e-7,
        atol=1e-40,
        first_step=1e-4,
    ).y[:, -1]
    with mock.patch.dict(DIRECT_UNKNOWNS, {2: 0}):
        result = simulate(case)
    solver = result.summary["solver"]
    assert (solver["linear_iterations"] < 0.8 * solver["steps"]) == alone
    assert result.final[:, 1] == pytest.approx(expected[1::3], rel=1e-3, abs=0)
