import numpy as np
import pytest

from fem_epi import load_case, make_case, stability
from fem_epi.analysis.linear import rightmost
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spatial import accuracy, growth
from fem_epi.cli.stability_details import print_details
from fem_epi.domain.mesh import Mesh
from fem_epi.files import shipped_folder
from tests.analysis.local_cases import in_space
from tests.analysis.spatial.test_terms import HOSTILE, sis

ALGERIA = shipped_folder() / "cases/hiv-algeria"


def test_a_town_in_a_desert_has_the_growth_rate_of_the_dense_method(monkeypatch):
    tables = load_case(ALGERIA).document
    people = "1e-9 + 1000*exp(-(x^2 + y^2)/400)"
    case = make_case(
        "hiv-aids",
        domain={"rectangle": [[0, 0], [300, 200]], "cells": [15, 10]},
        parameters=tables["parameters"] | {"Q0": f"mu*({people})"},
        diffusion=tables["diffusion"],
        initial={"S": people},
    )
    endemic = in_space(case, explained=False).equilibria[-1]
    assert (endemic.kind, endemic.verdict) == ("endemic", "stable")
    monkeypatch.setattr(growth, "MOST_DENSE", 0)
    monkeypatch.setattr(rightmost, "MOST_SHARP", 0)
    found = growth.rightmost(Problem(case, 0.0), endemic.profile)
    assert found.value.real == pytest.approx(endemic.growth, rel=1e-3)


@pytest.mark.slow
def test_hiv_in_algeria(capsys):
    case = load_case(ALGERIA)
    found = stability(case)
    # S/N is 1 without infection, so the infected see constant coefficients however the births vary.
    new = np.outer([1, 0, 0], 0.9 * np.array([0.2 * 3, 0.08 * 2, 0.02]))
    transitions = np.array([[0.27, 0, 0], [-0.15, 0.17, 0], [-0.1, -0.15, 0.32]])
    stays = np.linalg.solve(transitions, [1, 0, 0])
    assert pytest.approx(new[0] @ stays, rel=1e-8) == found.R0
    free, endemic = found.equilibria
    assert (free.verdict, endemic.kind, endemic.verdict) == ("unstable", "endemic", "stable")
    assert free.growth == pytest.approx(np.linalg.eigvals(new - transitions).real.max(), rel=1e-6)
    # Diffusion drops out of the totals: births balance deaths, and each stage holds its share.
    people = case.mesh.node_measures @ case.mesh.point_fields["population"] / case.mesh.measure
    means = endemic.densities
    assert means.sum() + 0.3 / 0.02 * means[3] == pytest.approx(people, rel=1e-7)
    np.testing.assert_allclose(means[1:] / means[1], stays / stays[0], rtol=1e-7)
    print_details(case, found)
    assert "cut short" not in capsys.readouterr().out


def test_the_printout_of_many_pieces_withholds_no_steady_state(capsys):
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    points = np.vstack([corners + np.array([2 * piece, 0]) for piece in range(12)])
    case = make_case(
        "sis-allen",
        domain=Mesh(points, np.arange(36).reshape(12, 3)),
        parameters={"beta": "0.5 + x/100", "gamma": 1},
        diffusion={"S": 1, "I": 1},
        initial={"S": 1},
    )
    found = stability(case)
    print_details(case, found)
    assert len(found.pieces) == 12
    assert "equilibria of pieces" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_large_mesh_is_refined_when_the_verdict_could_hang_on_it(monkeypatch):
    monkeypatch.setitem(accuracy._MOST_NODES, 1, 0)
    # The true R0 is beta/(1 + π²/10), and 8 cells give 0.6% more.
    near, far = (
        in_space(sis({"interval": [0, 1], "cells": 8}, force=f"{beta}*I", boundary=HOSTILE))
        for beta in (1.98, 3)
    )
    assert (near.R0 < 1, near.disease_free.verdict) == (True, "marginal")
    assert far.R0_error is None
    assert "that of this mesh" in far.notes[0]
