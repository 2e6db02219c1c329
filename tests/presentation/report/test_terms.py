"""`check` and `report` on every kind of term, condition and coupling."""

from dataclasses import replace

import numpy as np
import pytest
import skfem

from fem_epi import load_case, load_result, make_case, simulate
from fem_epi.domain.vtu import write_mesh
from fem_epi.presentation.report.stored_case import stored_case
from tests.builders import SMALL_CASE, write_case
from tests.output.stored_runs import RECOVERY, halves, page_text

EVERYTHING = """
[model]
compartments = ["S", "I", "R", "B"]
infected = ["I", "B"]
flows = ["S -> I: S*(beta*met + 0.01*(near + far + level + past))", "I -> R: gamma*I", "-> B: I", "B ->: B"]

[domain]
mesh = "m.vtu"

[parameters]
beta = { table = "rates.csv", column = "beta", time_column = "date" }
gamma = 0.2
chi = 0.001
q = 0.1
tau = 2
slope = "x"

[diffusion]
S = { rate = 0.03, relative_to = "1 + x" }
I = { tensor = [[0.04, 0], [0, "chi"]] }
R = { regions = { West = 0.01 }, default = 0 }
B = 0.05

[advection]
B = ["q", 0]

[cross_diffusion]
S = { I = "chi*S", slope = "-chi*S" }

[boundary.left]
B = { fixed = 0.5 }
I = 0

[boundary.right]
B = { outflow = true }
R = "-0.1*R"

[couplings]
near = { of = "I", range = 0.5 }
far = { of = "B", kernel = "exp(-r/0.7)/2" }
level = { of = "I + B", over = "region" }
met = { of = "I", among = "S + I + R", commuting = "trips.csv" }
past = { of = "I", delay = "tau", history = 0 }

[counts]
cases = "0.5*gamma*I"

[initial]
S = "1 + x"
I = "0.01*(x < 1)"

[time]
start = 2020-02-23
end = 2020-02-24
every = 0.5
"""


@pytest.fixture
def everything(tmp_path):
    mesh = halves((6, 3))
    write_mesh(
        replace(mesh, regions=dict(zip(("West", "East"), mesh.regions.values(), strict=True))),
        tmp_path / "m.vtu",
    )
    (tmp_path / "rates.csv").write_text("date,beta\n2020-02-23,0.6\n2020-03-20,0.2\n")
    (tmp_path / "trips.csv").write_text("origin,destination,count\nWest,West,9\nWest,East,1\nEast,East,1\n")
    return write_case(tmp_path, EVERYTHING)


def test_check_shows_each_term_condition_and_coupling(cli, everything):
    printed = " ".join(cli("check", everything).out.split())
    expected = [
        "S' +∇·(0.03 (1 + x) ∇(S/(1 + x)))",
        "S' +∇·(chi*S ∇I)",
        "S' +∇·((-chi*S) ∇slope)",
        "I' +∇·([[0.04, 0], [0, chi]] ∇I)",
        "R' +∇·(d_R ∇R)",
        "d_R regions = (West = 0.01), default = 0",
        "B' +0.05 ΔB",
        "B' −∇·([q, 0] B)",
        "left: B = 0.5 (held",
        "left: inward flux of I = 0 (no flux: nobody crosses. To hold I at 0, write I = { fixed = 0 })",
        "right: outflow of B",
        "near − 0.5² Δnear = I",
        "far = ∫ (exp(-r/0.7)/2) B dy",
        "level = mean of (I + B) (over the region)",
        "/(Σₖ Cₖⱼ ∫ₖ (S + I + R))",
        "past = I at t − tau (at the same place; before t = 0, I is 0)",
        "cases = ∫ 0.5*gamma*I dt",
        "(2020-02-23 to 2020-02-24)",
    ]
    assert [words for words in expected if words not in printed] == []


def test_the_report_shows_them_and_rebuilds_the_case(cli, everything, no_figures):
    assert cli("run", everything).status == 0
    assert cli("report", everything, "--no-stability", "--json").json["changed"] == []
    text = page_text(everything / "output").replace(" ", "")
    expected = ["∇·(0.03(1+x)∇(S/(1+x)))", "∇·((0.0400χ)∇I)", "−∇·((q0)B)", "∇·(χS∇I)", "leftB=0.5held"]
    expected += ["near−0.5²Δnear=I", "past=Iatt−τ", "fromtrips.csv", "(2020-02-24)"]
    assert [words for words in expected if words not in text] == []

    case, rebuilt = load_case(everything), stored_case(load_result(everything / "output"), everything)
    assert rebuilt.expressions == case.expressions and np.array_equal(rebuilt.initial, case.initial)

    (everything / "rates.csv").write_text("date,beta\n2020-02-23,0.7\n2020-03-20,0.2\n")
    outcome = cli("report", everything, "--json")
    assert (
        outcome.json["changed"] == ["beta"] and "the table of beta has changed since the run" in outcome.err
    )


def test_a_form_given_in_python_is_shown_but_not_analysed(cli, tmp_path, no_figures):
    case = make_case(
        RECOVERY,
        domain=halves((4, 2)),
        parameters={"gamma": 1},
        diffusion={"S": 0, "I": np.ones(15), "R": 0},
        initial={"I": 1},
        forms={"I": skfem.BilinearForm(lambda u, v, _: u * v)},
        time={"end": 0.1, "every": 0.1},
    )
    simulate(case, tmp_path)
    assert cli("report", tmp_path).status == 0
    text = page_text(tmp_path)
    assert "∇·(dI∇I)−AII" in text.replace(" ", "") and "<BilinearForm given in Python>" in text
    assert "no verdict on stability" in text


def test_check_says_that_nobody_crosses_by_default(cli, tmp_path):
    assert "Boundary: nobody crosses it." in cli("check", write_case(tmp_path, SMALL_CASE)).out
