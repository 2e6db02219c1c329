"""The sweeps, the grids and the incomplete factors, against SciPy's linear algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_epi import make_case
from fem_epi.domain.shapes import interval
from fem_epi.fem.system import System
from fem_epi.stepping.compiled.blocks import DenseBlocks
from fem_epi.stepping.compiled.edges import edges_of, matrix_of
from fem_epi.stepping.compiled.incomplete import IncompleteFactors
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.multigrid import Multigrid
from fem_epi.stepping.compiled.ordering import interleaved
from tests.builders import SIRS, side_by_side, unstructured

SAME, VARIED = {"S": 1, "I": 1, "R": 1}, {"S": "1 + 9*(x > 0.5)", "I": 1, "R": 0}


def _level(mesh, team, diffusion=SAME):
    system = System(make_case(SIRS, domain=mesh, diffusion=diffusion), renumber=True)
    system.renumber(interleaved(system, team))
    edges = system.transport
    return Level(edges_of(edges.indptr, edges.indices, edges.weights), system.mass, 3, team)


def _laplacian(level, column=0):
    edges = matrix_of(level.edges, level.edges[2][:, column], level.nodes)
    return sparse.diags_array(edges.sum(axis=1)) - edges


def _solved(preconditioner, right):
    out = np.empty((len(right), 3))
    preconditioner.solve(np.repeat(right, 3), out.ravel())
    return out[:, 0]


def _factors(level, gain):
    factors = IncompleteFactors(level)
    factors.factor((gain,) * 3)
    factors.prepare(1.0, np.zeros(9 * level.nodes))
    return factors, sparse.diags_array(level.mass) + gain * _laplacian(level)


def test_interleaving_keeps_pieces_and_the_order_of_neighbours_and_parts_them(team):
    mesh = unstructured(2, 1 / 32)
    system = System(make_case(SIRS, domain=side_by_side(mesh, mesh), diffusion=SAME), renumber=True)
    order, edges = interleaved(system, team), system.transport
    place = np.argsort(order)
    distance = place[edges.indices] - place[edges.rows]
    assert (system.pieces[order] == system.pieces).all()
    assert (np.sign(distance) == np.sign(edges.indices - edges.rows)).all()
    assert (distance == 1).sum() < 0.3 * (edges.indices - edges.rows == 1).sum()


def test_threads_make_an_exact_gauss_seidel_sweep(team):
    level = _level(unstructured(2, 1 / 32), team)
    gain, right = 0.5 / level.stiffness.max(), np.random.default_rng(0).normal(size=level.nodes)
    multigrid = Multigrid(level, DenseBlocks(3))
    multigrid.prepare((gain,) * 3, 1.0, np.zeros(9 * level.nodes), thorough=False)
    assert [len(stage) for stage in level.sweeps.stages] == {1: [1], 3: [3, 2]}[team.size]
    order = np.concatenate([np.arange(low, high) for stage in level.sweeps.stages for low, high in stage])
    matrix = (sparse.diags_array(level.mass) + gain * _laplacian(level)).tocsr()[order][:, order]
    halfway = matrix.diagonal() * spsolve(sparse.tril(matrix, format="csr"), right[order])
    expected = spsolve(sparse.triu(matrix, format="csr"), halfway)
    assert _solved(multigrid, right)[order] == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(("dimension", "size"), [(2, 1 / 32), (3, 1 / 12)])
def test_each_coarse_grid_is_the_galerkin_product(team, dimension, size):
    level, depth = _level(unstructured(dimension, size), team, VARIED), 0
    while (step := level.coarsening) is not None:
        up = matrix_of(step.up, step.up[2], step.level.nodes)
        assert up.sum(axis=1) == pytest.approx(1)
        assert step.level.nodes < max(level.nodes / 2, 50)
        for column in range(3):
            expected = (up.T @ _laplacian(level, column) @ up).toarray()
            assert np.allclose(_laplacian(step.level, column).toarray(), expected, rtol=1e-10, atol=1e-12)
        level, depth = step.level, depth + 1
    assert depth >= 3 and level.nodes == 1


def test_incomplete_factors_are_complete_on_an_interval(team):
    level = _level(interval([0, 1], 1000), team)
    factors, matrix = _factors(level, 1e-7)
    vector = np.random.default_rng(0).normal(size=level.nodes)
    assert _solved(factors, matrix @ vector) == pytest.approx(vector, abs=1e-4)


@pytest.mark.parametrize("stiffness", [0.4, 4])
def test_incomplete_factors_are_exact_for_a_constant_and_know_their_error(team, stiffness):
    level = _level(unstructured(2, 1 / 32), team)
    factors, matrix = _factors(level, stiffness / level.stiffness[0, 0])
    assert _solved(factors, level.mass) == pytest.approx(1, abs=1e-5)
    error = np.random.default_rng(0).normal(size=level.nodes)
    for _ in range(50):  # the power method, for the correction that is solved worst
        error /= np.linalg.norm(error)
        error -= _solved(factors, matrix @ error)
    assert factors.error / 3 < np.linalg.norm(error) < 1.5 * factors.error
