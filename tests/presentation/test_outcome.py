"""What `run` and the report say happened, against closed forms."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from fem_epi import load_result, make_case, simulate
from fem_epi.presentation.outcome import course, people
from fem_epi.presentation.report.findings import analysed
from fem_epi.presentation.sentences import error_estimate
from tests.builders import write_case
from tests.output.stored_runs import EAST, WEST, halves, page_text

SIR = """
model = { compartments = ["S", "I", "R"], infected = ["I"], flows = ["S -> I: S*I/2000", "I -> R: I/5"] }
initial = { S = 990, I = 10 }
time = { start = 2020-02-23, end = 200, every = 0.25, tolerance = 1e-7 }
"""
INFECTION = ["S -> I: S*I", "I -> R: I"]


def test_run_closes_with_the_peak_and_the_final_size(cli, tmp_path, no_figures):
    printed = cli("run", write_case(tmp_path, SIR)).out
    escaped = brentq(lambda S: np.log(990 / S) - (1000 - S) / 400, 1, 400)
    peak = 1000 - 400 * (1 + np.log(990 / 400))
    assert (
        f"{100 - escaped / 10:.1f}% of the population were ever infected: {1000 - escaped:.1f} of 1,000."
        in printed
    )
    day, date, size = re.search(r"\(I\) peaked at t = (\S+) days \((\S+)\): ([\d.]+),", printed).groups()
    assert float(size) == pytest.approx(peak, rel=1e-3)
    assert np.datetime64(date) == np.datetime64("2020-02-23") + int(float(day))
    assert "drift" not in printed and printed.splitlines()[-1].split()[:2] == ["fem-epi", "report"]

    found = analysed(result := load_result(tmp_path / "output"), tmp_path, None)
    assert found.effective.values == pytest.approx(
        np.interp(found.frames.times, result.times, result.totals["S"]) / 400
    )
    assert cli("report", tmp_path, "--at", "2020-03-01").status == 0
    assert f"a case causes {escaped / 400:.3f} more on average: too few" in page_text(tmp_path / "output")


@pytest.mark.parametrize(
    ("more", "names", "once"),
    [
        (["-> B: I", "B ->: B"], "SIR", True),
        (["R -> S: R"], "SIR", False),
        (["-> S: 1"], "SIR", False),
        (["I -> B: I"], "SIRB", True),
    ],
    ids=["pathogen", "waning", "births", "a second stage"],
)
def test_who_counts_as_the_population(more, names, once):
    model = {"compartments": list("SIRB"), "infected": ["I", "B"], "flows": INFECTION + more}
    group = people(simulate(make_case(model, initial={"S": 1, "I": 0.1}, time={"end": 0.1, "every": 0.1})))
    assert ("".join(group.names), group.once, "B" in group.infected) == (names, once, "B" in names)


def test_each_district_has_its_arrival_and_attack_rate():
    """Nobody moves or recovers, so the odds of being infected grow as exp(t) at each node."""
    case = make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: S*I"]},
        domain=halves((4, 2)),
        diffusion={"S": 0, "I": 0},
        initial={"S": "1 - I", "I": "1e-9*(1 + 9*x)"},
        time={"end": 12, "every": 3, "tolerance": 1e-7},
    )
    result = simulate(case)
    for name, start in ((WEST, 5.5e-9), (EAST, 14.5e-9)):
        assert course(result, name).arrival == pytest.approx(np.log(1e-5 / start), rel=1e-4)
        assert course(result, name).attack == pytest.approx(start * np.exp(12), rel=5e-3)


def test_the_parts_of_an_error_are_given_apart():
    assert error_estimate({"error": 0.03, "time": 0.01, "mesh": 0.02}).endswith(
        "3%: 1% from the time steps, 2% from the mesh."
    )
    assert error_estimate({"error": 0.03}).endswith("is 3%.")


def test_a_run_stored_by_the_first_release_gets_a_report(cli, tmp_path, only_svg):
    case = shutil.copytree(Path(__file__).parent.parent / "output" / "format_1", tmp_path / "case")
    assert cli("report", case, "-o", case / "stored", "--json").json["changed"] == []
    text = page_text(case / "stored")
    assert "a case causes" in text and "no verdict" not in text and "New infections" not in text
