import csv
import json
import shlex

import pytest

from fem_epi import InputError, load_result

CASE = """
title = "Costs $5 or $x^^ <b>"
model = "sis"
parameters = { beta = 1, gamma = 1 }
initial = { S = 3 }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def test_a_sweep_writes_its_files_and_replaces_only_its_own(cli, folder):
    document = cli("sweep", folder, "beta=1/4:1:4", "--json").json
    assert [(p["value"], p["R0"]) for p in document["points"]] == [(b / 4, 3 * b / 4) for b in (1, 2, 3, 4)]
    assert [(t["kind"], t["value"]) for t in document["thresholds"]] == [("R0=1", pytest.approx(1 / 3))]
    table = folder / "sweep" / "sweep.csv"
    last = list(csv.DictReader(table.read_text().splitlines()))[-1]
    assert (last["value"], last["kind"], last["verdict"], last["I"]) == ("1.0", "endemic", "stable", "2.0")
    assert (folder / "sweep" / "bifurcation.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (folder / "sweep" / "bifurcation.svg").read_text()

    assert cli("sweep", folder, "gamma=1:4:2").out.startswith("At gamma = 3 (R0=1)")
    edited = table.read_text() + "my own row\n"
    table.write_text(edited)
    outcome = cli("sweep", folder, "gamma=1:4:2")
    assert (outcome.status, table.read_text()) == (2, edited) and "left alone" in outcome.err


def test_a_newer_record_is_refused(cli, folder):
    (folder / ".fem-epi-sweep.json").write_text('{"format": 2}')
    assert "Upgrade" in cli("sweep", folder, "beta=0:1:2", "-o", folder).err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("beta", "NAME=FROM:TO:COUNT"),
        ("beta=0:1:0.1", "not the step"),
        ("beta=0:1:1e9", "10,000"),
        ("beta=1:1:3", "the same"),
        ("beta=0:1:3:log", "cannot reach 0"),
        ("beta=a:1:3", "FROM"),
        ("bet=0:1:3", "Did you mean 'beta'"),
        ("initial.S=-1:1:3", "with initial.S = -1"),
    ],
)
def test_a_bad_range_names_the_mend_and_writes_nothing(cli, folder, text, words):
    outcome = cli("sweep", folder, text)
    assert outcome.status == 2 and words in outcome.err
    assert not (folder / "sweep").exists()


ALLEN = """
model = "sis-allen"
domain = { interval = [0, 1], cells = 40 }
parameters = { beta = "1 + 0.8*cos(pi*x)", gamma = 1.1 }
diffusion = { S = 1, I = 0.1 }
initial = { S = 0.9, I = 0.1 }
time = { end = 5 }
"""


@pytest.mark.slow
def test_a_branch_in_space_is_stored_and_any_of_its_states_starts_a_run(cli, tmp_path):
    (tmp_path / "case.toml").write_text(ALLEN)
    document = cli("sweep", tmp_path, "diffusion.I=0.001:10:5:log", "--draw", "0.1", "--json").json
    assert [point["value"] for point in document["points"]] == [0.001, 0.01, 0.1, 1, 10]
    (threshold,) = document["thresholds"]
    assert (threshold["value"], threshold["direction"]) == (pytest.approx(0.3154, rel=1e-3), "supercritical")
    assert [[p["stable"] for p in b["points"]] for b in document["branches"]] == [
        [False] * 3 + [True] * 2,
        [True] * 3,
    ]
    folder = tmp_path / "sweep"
    assert (folder / "states.pdf").read_bytes().startswith(b"%PDF")
    row = list(csv.DictReader((folder / "branch-02.csv").read_text().splitlines()))[10]
    assert row["file"] in (folder / "branch-02.pvd").read_text()
    assert cli("run", tmp_path, *shlex.split(row["run"])[1:], "-o", tmp_path / "from").status == 0
    assert load_result(tmp_path / "from").totals["I"] == pytest.approx(float(row["mean.I"]), rel=1e-5)

    cli("sweep", tmp_path, "gamma=2:3:2")
    assert not list(folder.glob("branch*"))


def test_a_sweep_that_is_stopped_keeps_its_finished_branches(cli, folder, monkeypatch):
    def stop(*_):
        raise InputError("stopped")

    monkeypatch.setattr("fem_epi.analysis.sweeps.sweep.further_values", stop)
    assert cli("sweep", folder, "beta=1/4:1:4", "--branches").status == 2
    endemic = json.loads((folder / "sweep" / "branch-02.json").read_text())
    assert [point["mean"]["I"] for point in endemic["points"]] == pytest.approx([1, 5 / 3, 2])


@pytest.mark.slow
def test_two_ranges_give_a_diagram(cli, folder):
    document = cli("sweep", folder, "beta=0.1:1:3", "gamma=0.5:2:4:log", "--json").json
    (curve,) = document["curves"]
    assert curve["kind"] == "R0=1"
    assert [3 * beta / gamma for beta, gamma in curve["points"]] == pytest.approx([1] * len(curve["points"]))
    assert document["R0"][0] == pytest.approx([0.6, 3.3, 6])
    assert (folder / "sweep" / "diagram.pdf").exists()
