"""Public meshes from other projects, in the folder that FEM_EPI_MESH_CORPUS names."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest

from fem_epi import make_case, read_mesh, simulate

FOLDER = Path(os.environ.get("FEM_EPI_MESH_CORPUS", ""))
TABLE = FOLDER / "expected.tsv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines(), delimiter="\t")) if TABLE.is_file() else []

pytestmark = pytest.mark.parametrize("row", ROWS, ids=[row["file"] for row in ROWS])


def test_domain(row):
    mesh = read_mesh(FOLDER / row["file"])
    assert (mesh.dimension, mesh.components) == (int(row["dimension"]), int(row["components"]))
    assert mesh.measure == pytest.approx(float(row["measure"]), rel=1e-6)


def test_a_short_outbreak_keeps_sign_and_people(row):
    mesh = read_mesh(FOLDER / row["file"])
    widest = mesh.points[:, np.ptp(mesh.points, axis=0).argmax()]
    case = make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: 2*S*I", "I -> S: I"]},
        domain=mesh,
        diffusion=dict.fromkeys("SI", 0.01 * np.ptp(widest) ** 2),
        initial={"S": 1, "I": 0.1 * (widest <= np.median(widest))},
        time={"end": 0.2, "every": 0.2},
    )
    result = simulate(case)
    people = result.totals["S"] + result.totals["I"]
    assert result.totals["S"][0] == pytest.approx(float(row["measure"]), rel=1e-6)
    assert people[-1] == pytest.approx(people[0], rel=1e-8)
    assert result.totals["I"][-1] > result.totals["I"][0]
    assert result.state(-1).min() >= 0
