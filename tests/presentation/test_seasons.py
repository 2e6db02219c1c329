"""Under seasons, the report and the sweep's files show the periodic R0, here mean(beta)/gamma."""

import csv

import pytest

from tests.builders import write_case
from tests.output.stored_runs import page_text

SEASONAL = """
model = { compartments = ["S", "I"], infected = ["I"], flows = ["S -> I: beta*S*I", "I -> S: I"] }
parameters = { b = 0.8, beta = "b*(1 + 0.5*cos(2*pi*t))" }
initial = { S = 0.9, I = 0.1 }
time = { end = 1 }
"""


def test_the_periodic_number_is_shown(cli, tmp_path, no_figures):
    cli("run", write_case(tmp_path, SEASONAL))
    cli("report", tmp_path)
    assert "Periodic R 0 0.8 " in page_text(tmp_path / "output")
    cli("sweep", tmp_path, "b=0.5:1.5:2", "-o", tmp_path / "sweep")
    rows = list(csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines()))
    assert [float(row["periodic_R0"]) for row in rows] == pytest.approx([float(row["value"]) for row in rows])
    drawn = (tmp_path / "sweep/bifurcation.svg").read_text()
    assert "periodic " in drawn and "at equilibrium" not in drawn
