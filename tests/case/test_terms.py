"""Reading the terms: what is refused, what is warned of, and when the modes of one operator decide."""

import re
from pathlib import Path

import numpy as np
import pytest
import skfem

from fem_epi import InputError, load_case, make_case
from fem_epi.case import terms
from fem_epi.fem.system import System
from tests.builders import SIRS, SMALL_CASE, write_case

SQUARE = {"rectangle": [[0, 0], [1, 1]], "cells": [3, 3]}
ZERO, OUT = {"fixed": 0}, {"outflow": True}


def _case(diffusion=None, **tables):
    tables = {"initial": {"S": 1, "I": 1}, "time": {"end": 10}, "domain": SQUARE, **tables}
    return make_case(SIRS, diffusion={"S": 1, "I": 2, "R": 0, **(diffusion or {})}, **tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"advection": {"I": [1]}}, r"advection.I: .* needs 2 entries, but has 1. Write it as"),
        ({"advection": {"I": [1, 0, 0]}}, "needs 2 entries, but has 3"),
        ({"advection": {"I": ["1/x", 0]}}, "advection.I: NaN or infinite at x = 0"),
        ({"advection": {"J": [1, 0]}}, "advection.J: unknown key"),
        ({"advection": {"I": [1]}, "domain": None}, "advection.I: needs a mesh"),
        ({"diffusion": {"I": {"tensor": [[1, 2], [2, 1]]}}}, "I.tensor: not positive semidefinite. .* Keep"),
        ({"diffusion": {"I": {"tensor": [[1, "t/5"], ["t/5", 1]]}}}, "semidefinite at t = 6"),
        ({"diffusion": {"I": {"tensor": [[1, 0], ["x/2", 1]]}}}, "I.tensor: not symmetric at x"),
        ({"diffusion": {"I": {"tensor": [[1]]}}}, "needs 2 rows of 2"),
        ({"diffusion": {"I": {"relative_to": "x"}}}, "diffusion.I.rate: missing"),
        ({"diffusion": {"I": {"rate": 1, "relative_to": "x - 0.5"}}}, "I.relative_to: negative"),
        ({"cross_diffusion": {"S": {"S": 1}}}, r"Move it to \[diffusion\]"),
        ({"cross_diffusion": {"S": {"food": 1}}}, "cross_diffusion.S.food: unknown name 'food'"),
        ({"boundary": {"left": {"I": OUT}}}, "boundary.left.I: is an outflow, but no flow carries I"),
        ({"boundary": {"left": {"I": OUT}}, "advection": {"I": [1, 0]}}, "left.I: .* enters there at x = 0"),
        ({"boundary": {"left": {"I": OUT}}, "advection": {"I": ["t - 4.5", 0]}}, "enters there .* t = 5"),
        ({"boundary": {"left": {"I": {"outflow": 1}}}}, "expected true or false"),
        ({"boundary": {"left": {"I": {"fixed": -1}}}}, "left.I.fixed: negative"),
        ({"boundary": {"left": {"I": {"fixed": "S"}}}}, "uses the compartment S"),
        ({"boundary": {"left": {"I": {**ZERO, **OUT}}}}, "left.I.outflow: unknown key"),
        ({"forms": {"I": "u*v"}}, "forms.I: expected a skfem.BilinearForm"),
        ({"counts": {"new_infections": "I"}}, "Rename it"),
        ({"couplings": {"w": {"of": "I", "range": 1}}, "diffusion": {"I": "w"}}, "only reactions and counts"),
    ],
)
def test_bad_terms_name_the_key_and_the_mend(tables, message):
    with pytest.raises(InputError, match=message):
        _case(**tables)


@pytest.mark.parametrize(
    ("crossing", "words"),
    [
        ({"S": {"I": "2*S/(1 + S)"}}, []),
        ({"S": {"I": 2}}, ["can drive S negative"]),
        ({"S": {"I": "S"}, "I": {"S": "1.9*I"}}, []),
        ({"S": {"I": "S"}, "I": {"S": "2.1*I"}}, ["ill-posed"]),
    ],
)
def test_cross_diffusion_is_judged_before_the_run(crossing, words):
    warnings = _case(cross_diffusion=crossing).warnings
    assert len(warnings) == len(words) and all(map(str.__contains__, warnings, words))


def test_a_named_part_keeps_its_value_where_it_meets_the_rest():
    case = _case(boundary={"all": {"I": {"fixed": 3}}, "left": {"I": {"fixed": "y"}}})
    x, y, _ = case.mesh.points.T
    edge = (x == 1) | (y == 0) | (y == 1)
    assert case.initial[:, 1] == pytest.approx(np.where(x == 0, y, np.where(edge, 3, 1)))


def test_cross_diffusion_and_a_shared_tensor_or_zero_boundary_keep_the_modes():
    assert str(_case(cross_diffusion={"S": {"I": "2*S"}}).symbol.matrix[0, :]) == "Matrix([[1, 2*S, 0]])"
    shared = _case({"S": {"tensor": [[3, 0], [0, 1]]}, "I": {"rate": 2, "tensor": [[6, 0], [0, 2]]}}).symbol
    assert list(shared.matrix.diagonal()) == [2, 8, 0] and list(2 * shared.tensor) == [3, 0, 0, 1]
    held = _case(boundary={"left": {"S": ZERO, "I": ZERO}}).symbol
    assert held.zeroed == ("S", "I") and len(held.facets) == 3


@pytest.mark.parametrize(
    "tables",
    [
        {"advection": {"I": [1, 0]}},
        {"diffusion": {"I": {"tensor": [[3, 0], [0, 1]]}}},
        {"diffusion": {"I": {"rate": 1, "relative_to": "1 + x"}}},
        {"cross_diffusion": {"S": {"x": "S"}}},
        {"boundary": {"left": {"I": ZERO}}},
        {"boundary": {"left": {"I": ZERO}, "right": {"S": ZERO}}},
        {"boundary": {"left": {"I": ZERO, "S": {"fixed": 1}}}},
        {"boundary": {"left": {"I": "-I"}}},
    ],
)
def test_no_other_term_passes_for_the_modes_of_one_operator(tables):
    assert _case(**tables).symbol is None


@pytest.fixture
def shear(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    (tmp_path / "shear.py").write_text(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    monkeypatch.setattr(terms, "__path__", [*terms.__path__, str(tmp_path)])
    terms.sections.cache_clear()
    yield
    terms.sections.cache_clear()


def test_the_architecture_pages_new_term_is_one_file(shear, tmp_path, cli):
    square = "interval = [0, 10]\ncells = 40", "rectangle = [[0, 0], [1, 1]]\ncells = [4, 4]"
    folder = write_case(tmp_path / "case", SMALL_CASE + "[shear]\nI = 0.05\n", square)
    case, plain = load_case(folder), load_case(folder, {"shear.I": 0})
    grid = skfem.MeshTri(case.mesh.points.T[:2], case.mesh.cells.T)
    matrix = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v.grad[1]).assemble(
        skfem.Basis(grid, grid.elem())
    )
    state = np.random.default_rng(0).random(case.initial.shape)
    added = (System(case).rate(0, state) - System(plain).rate(0, state))[:, 1]
    assert added == pytest.approx(-0.05 * matrix @ state[:, 1] / case.mesh.node_measures)
    assert cli("run", folder).status == 0
    assert "shear.I" in cli("run", folder, "--resume", "--set", "shear.I=0.06").err
    assert "cannot use t" in cli("run", folder, "--overwrite", "--set", "shear.I=t/100").err
