"""What is answered without a search, against dense matrices and closed forms."""

import numpy as np
import pytest
from scipy import linalg

from fem_epi import Mesh, make_case
from fem_epi.analysis.equilibria.disease_free import disease_free_state
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.reproduction import principal as reproducing
from fem_epi.analysis.reproduction.principal import operators, principal
from fem_epi.analysis.spatial import growth
from fem_epi.analysis.spatial.burning_out import burns_out

LINE = {"interval": [0, 1], "cells": 80}


def townsfolk(beta, density="1e-12 + exp(-100*x)", domain=LINE):
    moves = {"rate": 1e-4, "relative_to": density}
    parameters, diffusion = {"beta": beta, "gamma": 1}, {"S": moves, "I": moves}
    case = make_case("sis-allen", domain=domain, parameters=parameters, diffusion=diffusion, initial={"S": 1})
    return Problem(case, 0.0)


def test_people_come_to_rest_in_proportion_to_the_density():
    problem = townsfolk(2, "1 + 9*x")
    expected = (1 + 9 * problem.case.mesh.points[:, 0]) / 5.5
    np.testing.assert_allclose(disease_free_state(problem)[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize(("beta", "least"), [(2, 2 - 1e-9), ("2 + 3*exp(-((x - 0.8)/0.05)^2)", 4)])
def test_a_hot_spot_on_almost_empty_land_sets_R0(beta, least):
    problem = townsfolk(beta)
    state = disease_free_state(problem)
    new, transitions = (each.matrix.toarray() for each in operators(problem, state))
    dense = linalg.eigvals(linalg.solve(transitions, new)).real.max()
    assert principal(problem, state).value == pytest.approx(dense, rel=1e-9)
    assert dense > least


@pytest.mark.parametrize(("density", "grows"), [("2 + x", False), ("1e-6 + x^2", True)])
def test_the_bound_on_relative_diffusion_holds_across_an_obtuse_edge(density, grows):
    """Between two dense nodes, with thin land beside them, a negative weight makes the matrix unstable."""
    points = np.array([[-1.0, 0], [1, 0], [0, 0.2], [0, -0.2]])
    problem = townsfolk(2, density, Mesh(points, np.array([[0, 1, 2], [1, 0, 3]])))
    operator = problem.jacobian(disease_free_state(problem), [0])
    rate, bound = linalg.eigvals(operator.matrix.toarray()).real.max(), growth._bounds(problem, operator)[0]
    assert rate <= bound + 1e-15
    assert (rate > 1e-9) == (bound > 1e-9) == grows


@pytest.mark.parametrize(("away", "shown"), [(0.3, True), (1.3, False)])
def test_an_epidemic_burns_out_although_a_share_of_contacts_is_made_away(away, shown):
    flows = ["S -> I: S*((1 - away)*I + away*met)", "I -> R: I"]
    case = make_case(
        {"compartments": list("SIR"), "infected": ["I"], "flows": flows},
        domain=LINE,
        couplings={"met": {"of": "I", "range": 0.2}},
        parameters={"away": away},
        diffusion=dict.fromkeys("SIR", 0.1),
        initial={"S": 2},
    )
    assert burns_out(Problem(case, 0.0), case.initial) == shown


@pytest.mark.parametrize("beta", [2, "2 + (x > 0.8)", "2 + 1e-6*x"])
def test_movement_is_factored_unless_it_leaves_the_eigenvector_in_place(beta, monkeypatch):
    problem = townsfolk(beta, "1 + 9*x")
    state, solved, solver = disease_free_state(problem), [], reproducing.solver
    monkeypatch.setattr(reproducing, "_CHEAP", 0)
    monkeypatch.setattr(reproducing, "solver", lambda each: solved.append(each.movement.nnz) or solver(each))
    new, transitions = (each.matrix.toarray() for each in operators(problem, state))
    dense = linalg.eigvals(linalg.solve(transitions, new)).real.max()
    assert principal(problem, state, with_left=True).value == pytest.approx(dense, rel=1e-9)
    assert any(solved) == (beta != 2)
