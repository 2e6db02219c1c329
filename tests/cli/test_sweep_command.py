import csv

import pytest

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
        ("beta=a:1:3", "FROM"),
        ("bet=0:1:3", "Did you mean 'beta'"),
        ("initial.S=-1:1:3", "with initial.S = -1"),
    ],
)
def test_a_bad_range_names_the_mend_and_writes_nothing(cli, folder, text, words):
    outcome = cli("sweep", folder, text)
    assert outcome.status == 2 and words in outcome.err
    assert not (folder / "sweep").exists()
