"""Public meshes from other projects, in the folder that FEM_EPI_MESH_CORPUS names."""

import csv
import os
from pathlib import Path

import pytest

from fem_epi import read_mesh

FOLDER = Path(os.environ.get("FEM_EPI_MESH_CORPUS", ""))
TABLE = FOLDER / "expected.tsv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines(), delimiter="\t")) if TABLE.is_file() else []

pytestmark = pytest.mark.parametrize("row", ROWS, ids=[row["file"] for row in ROWS])


def test_domain(row):
    mesh = read_mesh(FOLDER / row["file"])
    assert (mesh.dimension, mesh.components) == (int(row["dimension"]), int(row["components"]))
    assert mesh.measure == pytest.approx(float(row["measure"]), rel=1e-6)
