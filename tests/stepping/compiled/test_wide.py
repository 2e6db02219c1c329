"""Models with more than a handful of compartments, against SymPy's derivatives and the NumPy system."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from fem_epi import make_case, simulate
from fem_epi.fem.system import System
from fem_epi.model.program import OPERATIONS, Program
from fem_epi.stepping.compiled.krylov import KrylovCorrector
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS
from fem_epi.stepping.newton import Equation
from tests.builders import EVERY_TERM, SIRS, side_by_side, unstructured

STAGES = [f"C{k}" for k in range(8)]
EVERY_OPERATION = [
    "exp(-S*t)*log(2 + I) + sqrt(R)",
    "sin(S)^2 + cos(x*I)^2 + tan(R/9)",
    "tanh(S)*abs(I - R)",
    "min(S, I) + max(I, R)*floor(3*S)",
    "(S < I)*R + (I <= R)*S^5",
    "(1 + S)^(1 + I)",
    "S*I/(S + I + R)",
    "mod(3*S, 1)",
]


def _staged(rates, mesh, diffusion, **tables):
    """SIRS beside a ring of stages, which makes 11 compartments."""
    ring = zip(STAGES, STAGES[1:] + STAGES[:1], rates, strict=True)
    flows = [*SIRS["flows"], *(f"{here} -> {after}: ({rate})*{here}" for here, after, rate in ring)]
    model = SIRS | {"compartments": [*SIRS["compartments"], *STAGES], "flows": [*flows, "C0 ->: C0"]}
    diffusion = dict.fromkeys(STAGES, 0.1) | diffusion
    return System(make_case(model, domain=mesh, diffusion=diffusion, **tables), renumber=True)


def _corrector(system, team):
    return KrylovCorrector(system, CompiledVectors(system, team))


def _require_equal_to_numpy(system, team):
    state, vector = np.random.default_rng(0).random((2, *system.shape)) ** 3
    state[::7, 2] = 0  # where the slope of sqrt is infinite
    decay = -np.linspace(0, 1, system.shape[1])
    rate = system.rate(0.3, state) - decay * state
    change = (system.jacobian(0.3, state) @ vector.ravel()).reshape(state.shape) - decay * vector
    if (coupled := system.coupling_product(0.3, state)) is not None:
        change += coupled(vector)
    exchanges = system.mass @ system.evaluate(system.exchanges, 0.3, state)
    blocks = system.blocks("source_derivatives", 0.3, state) - np.diag(decay)
    corrector, out = _corrector(system, team), np.empty(system.shape)
    mass, pattern = corrector.mass[:, None], corrector.reactions.pattern
    free = np.ones(state.shape, bool) if system.fixed is None else ~system.fixed
    smooth = free & (
        state[:, 2:3] > 0
    )  # SymPy drops a whole entry at an infinite slope, and we only its term
    corrector.residual(Equation(0.3, 1.0, state, decay), state, out)
    assert (out / mass)[free] == pytest.approx(rate[free])
    assert corrector.exchanges[:2] == pytest.approx(exchanges[:2])
    corrector.product(vector, out)
    assert np.isfinite(out).all() and (out / mass)[smooth] == pytest.approx((vector - change)[smooth])
    entries = corrector.reactions.blocks().reshape(len(mass), -1) / mass
    assert entries[1::7] == pytest.approx(blocks[1::7, pattern.rows, pattern.columns])


def test_every_operation_and_its_derivative(team):
    system = _staged(EVERY_OPERATION, unstructured(2, 0.125), {"S": 0.5, "I": 0.25, "R": 0})
    assert {step[1] for step in Program(system.case.sources).steps} >= OPERATIONS.keys() - {"eq", "where"}
    _require_equal_to_numpy(system, team)


@pytest.mark.slow
@pytest.mark.parametrize("team", [3], indirect=True)
@pytest.mark.parametrize(
    "tables",
    [
        EVERY_TERM,
        {
            "diffusion": {"S": "0.2*(S + C7)", "I": "1 + x", "R": {"rate": 1, "relative_to": "1 + y"}},
            "couplings": {"felt": {"of": "I*C3", "over": "domain"}},
        },
    ],
    ids=["every term", "mobility and a coupling"],
)
def test_terms_and_couplings(team, tables):
    mesh, rate = unstructured(3, 0.25), "felt" if "couplings" in tables else "I"
    _require_equal_to_numpy(_staged([rate] * 8, side_by_side(mesh, mesh), **tables), team)


@pytest.mark.parametrize(
    ("diffusion", "most"), [(0, 1), (1, 10), pytest.param("1 + 9*x", 10, marks=pytest.mark.slow)]
)
def test_a_stiff_ring_of_stages_takes_few_iterations(team, diffusion, most):
    """Without diffusion the factors are exact, although the ring fills them in."""
    moving = dict.fromkeys([*SIRS["compartments"], *STAGES], diffusion) | {"R": 0, "S": min(most - 1, 1)}
    system = _staged([f"{10 + 30 * k}" for k in range(8)], unstructured(2, 1 / 16), moving)
    state, base = 1 + np.random.default_rng(0).random((2, *system.shape))
    corrector = _corrector(system, team)
    correction = corrector.correction(Equation(0.0, 1.0, base), state, refresh=True, reduction=1e-5)
    matrix = sparse.eye_array(state.size) - system.jacobian(0.0, state)
    expected = spsolve(matrix.tocsc(), (base - state + system.rate(0.0, state)).ravel())
    assert np.linalg.norm(correction.ravel() - expected) < 1e-4 * np.linalg.norm(expected)
    assert corrector.iterations <= most


@pytest.mark.parametrize("end", [60, pytest.param(3000, marks=pytest.mark.slow)])
def test_groups_typed_out_match_an_explicit_method_and_mixing_stays_out_of_the_blocks(team, end):
    count, mesh = 7, unstructured(2, 0.25)
    contacts = np.random.default_rng(0).random((count, count)) ** 2 / 3
    names = [f"{kind}{g}" for kind in "SIR" for g in range(count)]
    met = [" + ".join(f"{c}*I{h}/(S{h} + I{h} + R{h})" for h, c in enumerate(row)) for row in contacts]
    flows = [
        flow
        for g in range(count)
        for flow in (f"S{g} -> I{g}: S{g}*({met[g]})", f"I{g} -> R{g}: I{g}/5", f"R{g} -> S{g}: R{g}/50")
    ]
    case = make_case(
        {"compartments": names, "infected": names[count:-count], "flows": flows},
        domain=mesh,
        diffusion=dict.fromkeys(names, 1e-3),
        initial={f"S{g}": 1 + g for g in range(count)} | {"I2": "0.01*x"},
        time={"end": end, "every": end},
    )
    system = System(case)

    def rate(t, flat):
        state = flat[:-1].reshape(system.shape)
        s, i, r = np.split(state, 3, axis=1)
        new = s * ((i / (s + i + r)) @ contacts.T)
        change = np.hstack([r / 50 - new, new - i / 5, i / 5 - r / 50]) + system.diffusion(t, state)
        return np.append(change, system.mass @ new.sum(axis=1))

    expected = solve_ivp(rate, (0, end), np.append(case.start, 0), "DOP853", rtol=1e-8, atol=1e-12).y[:, -1]
    with mock.patch.dict(DIRECT_UNKNOWNS, {2: 0}):
        result = simulate(case)
    assert result.summary["solver"]["linear_iterations"] > 0
    assert result.final.ravel() == pytest.approx(expected[:-1], rel=1e-3)
    incidence = CompiledVectors(system, team).incidence(system).rates(0.0, result.final)
    assert incidence[0, 0] == pytest.approx(rate(0.0, np.append(result.final, 0))[-1])
    pattern = _corrector(system, team).reactions.pattern
    assert (pattern.rows % count == pattern.columns % count).all()
