"""The compiled operations on whole states against NumPy's, for counts that fill registers differently."""

import numpy as np
import pytest

from fem_epi import make_case
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.vectors import CompiledVectors
from fem_epi.stepping.vectors import Vectors
from tests.builders import side_by_side, unstructured


def _outcomes(vectors):
    states, out = np.random.default_rng(0).normal(size=(8, *vectors.weights.shape)), vectors.weights.copy()
    vectors.combine(states, [3, 0, 1], [0.5, -2.0, 1.5], states[3])
    maxima = vectors.copy_positive(states[3], states[0])
    vectors.weigh(states[0], np.abs(states[1]), 0.1 * maxima, 0.01 * maxima)
    found = [maxima, vectors.weights.copy(), vectors.norm(states[3]), *vectors.add(states[0], states[2])]
    vectors.rescale(states[0], maxima)
    for terms in (2, 7):
        factors = [0.3 * k - 1 for k in range(terms)]
        shift = terms**2 * maxima  # far from the last, so that the weights are normalised exactly
        found += vectors.predict(states, [0, 4, 2, 1, 3, 6, 7, 5], factors, factors[1:], out, shift, maxima)
        found += [out.copy(), vectors.weights.copy(), states.copy()]
    return found


@pytest.mark.parametrize(
    "count", [3, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 2, 7, 19))]
)
def test_vector_operations_match_numpy(team, count):
    names, mesh = [f"C{k}" for k in range(count)], unstructured(3, 0.25)
    model = {"compartments": names, "flows": ["C0 ->: C0"]}
    case = make_case(model, domain=side_by_side(mesh, mesh), diffusion=dict.fromkeys(names, 1))
    system = System(case, renumber=True)
    for compiled, plain in zip(
        _outcomes(CompiledVectors(system, team)), _outcomes(Vectors(system)), strict=True
    ):
        assert compiled == pytest.approx(plain, rel=1e-11)
