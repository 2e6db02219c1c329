"""`fem-epi fit`, its folder, and the shipped cases."""

import csv
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from fem_epi import InputError, fit, load_case
from fem_epi.fitting import journal
from fem_epi.stepping.batch.explicit import Explicit
from tests.builders import SMALL_CASE, write_case
from tests.fitting.outbreaks import CASES, SCHOOL
from tests.parallel.mpi_jobs import mpiexec

ON_A_LINE = f"""{SMALL_CASE}
[fit]
free = ["beta", "gamma"]
starts = 1
data = {{ table = "ill.csv", time_column = "t", column = "<b>$ill$", observed = "I", noise = "normal" }}
"""


@pytest.fixture
def school(tmp_path):
    return shutil.copytree(SCHOOL, tmp_path / "school", ignore=shutil.ignore_patterns("fit", "output"))


@pytest.fixture
def line(tmp_path):
    folder = write_case(tmp_path / "line", ON_A_LINE, ("cells = 40", "cells = 4"))
    (folder / "ill.csv").write_text("t,<b>$ill$\n2,0.2\n4,0.33\n6,0.6\n8,0.95\n10,1.4\n")
    return folder


def rows_of(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_the_folder_is_the_fitted_case_with_its_tables_and_page(cli, school):
    done = cli("fit", school, "--profile", "--sample", "--backtest", "--set", "time.end=16")
    assert done.status == 0
    assert done.out.startswith("The fit converged.\n")
    folder = school / "fit"
    summary = json.loads((folder / "fit.json").read_text())
    assert summary["format"] == 1
    assert [row["name"] for row in rows_of(folder / "parameters.csv")] == ["beta", "gamma", "size", "R0"]
    assert len(rows_of(folder / "draws.csv")) == summary["posterior"]["draws"]
    assert len(rows_of(folder / "backtest.csv")) == 10
    fitted = rows_of(folder / "fitted.csv")
    assert [row["part"] for row in fitted] == ["fit"] * 14 + ["forecast"] * 2

    assert cli("run", folder, "--set", "time.every=1").status == 0
    ill = [float(row["I"]) for row in rows_of(folder / "output" / "totals.csv")][1:]
    assert ill == pytest.approx([float(row["fitted"]) for row in fitted], rel=3e-3)
    assert cli("stability", folder, "--json").json["R0"] == pytest.approx(summary["R0"]["value"])
    again = fit(load_case(folder))
    assert again.log_likelihood == pytest.approx(summary["log_likelihood"])
    page = (folder / "fit.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert "://" not in page


def test_a_changed_file_is_never_replaced(cli, school):
    (school / "fit").mkdir()
    (school / "fit" / "case.toml").write_text("mine")
    assert cli("fit", school).status == 2
    assert cli("fit", school, "-o", school).status == 2
    assert (school / "fit" / "case.toml").read_text() == "mine"


def test_an_interrupted_fit_goes_on_to_the_same_result(cli, school, monkeypatch):
    calls, solve, stop_at = [], Explicit.solve, [12]

    def counted(engine, group, together):
        if len(calls) == stop_at[0]:
            raise KeyboardInterrupt
        calls.append(group)
        return solve(engine, group, together)

    monkeypatch.setattr(Explicit, "solve", counted)
    stopped = cli("fit", school)
    assert stopped.status == 130
    assert "--resume" in stopped.err
    changed = cli("fit", school, "--resume", "--set", "initial.I=2")
    assert changed.status == 2
    assert "initial" in changed.err

    stored = school / "fit" / journal.NAME
    stored.write_bytes(stored.read_bytes()[:-9])  # as a kill would tear the last record
    calls[:], stop_at[0] = [], None
    resumed, needed = cli("fit", school, "--resume", "--json").json, len(calls)
    calls.clear()
    assert resumed == json.loads(json.dumps(fit(load_case(school)).summary))
    assert needed == len(calls) - 10  # less the torn one, and the first, which only tries the lanes


@pytest.mark.parametrize("regions", [[], [["A", 1, 0]]])
def test_a_journal_of_the_first_format_is_resumed_but_not_its_solves_by_district(tmp_path, regions):
    before = {"the mesh's regions": regions, "initial.S": [1.0, 0.0], "initial": "typed"}
    now = before | ({"initial.S": [1.1, 0.0]} if regions else {})
    with journal.Journal(tmp_path, before, False) as first:
        first.add("fit", [{"beta": 0.3}], np.ones(2))
    path = tmp_path / journal.NAME
    path.write_bytes(path.read_bytes().replace(b'"format": 2', b'"format": 1'))
    with pytest.raises(InputError, match="began: initial"):
        journal.Journal(tmp_path, now | {"initial": "retyped"}, True)
    with journal.Journal(tmp_path, now, True) as resumed:
        assert (resumed.get("fit", [{"beta": 0.3}]) is None) == bool(regions)


def test_a_log_gets_the_progress(cli, school):
    assert "] fitting; 0 of " in cli("fit", school, "--set", "fit.free=['beta']").err


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_is_told_with_the_file(cli, school):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, before[1]))
    try:
        failed = cli("fit", school)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert failed.status == 2
    assert f"error: {school / 'fit' / journal.NAME}: " in failed.err


def test_a_case_without_a_fit_table_is_told_what_to_add(cli, tmp_path):
    refused = cli("fit", write_case(tmp_path))
    assert refused.status == 2
    assert "[[fit.data]]" in refused.err
    assert not (tmp_path / "fit").exists()


@pytest.mark.slow
def test_cores_and_ranks_give_the_result_of_one_process(cli, line, monkeypatch):
    alone = cli("fit", line, "--json").json
    assert alone["converged"]
    assert "<b>" not in (line / "fit" / "fit.html").read_text(encoding="utf-8")
    monkeypatch.setenv("FEM_EPI_THREADS", "2")
    assert cli("fit", line, "--json").json == alone

    done = mpiexec(2, "fit", line, "--json")
    assert done.json == alone
    assert "ranks" not in done.err


@pytest.mark.slow
def test_the_simulated_districts_give_back_their_rates(cli, tmp_path):
    found = cli("fit", CASES / "sardinia-simulated", "-o", tmp_path, "--json", "--set", "fit.starts=1").json
    assert found["converged"]
    for name, truth in {"beta[1]": 0.45, "beta[2]": 0.12, "D": 4, "seed": 30}.items():
        assert found["parameters"][name]["interval"][0] < truth < found["parameters"][name]["interval"][1]
    assert found["R0"]["value"] == pytest.approx(5 * found["parameters"]["beta[1]"]["value"], rel=1e-4)
    assert (
        load_case(tmp_path).mesh.regions.keys() == load_case(CASES / "sardinia-simulated").mesh.regions.keys()
    )


@pytest.mark.slow
def test_lombardy_from_the_published_file(cli, tmp_path, need, monkeypatch):
    monkeypatch.delenv("FEM_EPI_THREADS")
    data = need(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA, a folder with the Civil Protection's file")
    assert cli("new", tmp_path, "--from", "lombardy-2020").status == 0
    shutil.copy(Path(data, "dpc-covid19-ita-province.csv"), tmp_path)
    found = cli("fit", tmp_path, "--json").json
    assert found["converged"]
    assert found["rows"] == 12 * 18
    assert len(found["parameters"]) + len(found["noise"]) <= 45
    assert found["r_squared"] >= 0.88
    assert "Monza e della Brianza 2020-03-07" in " ".join(found["notes"])
