"""Output is never lost, mixed or torn, and a run can always go on."""

import csv
import errno
import json
import shutil
import signal
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from fem_epi import load_case, load_result, make_case, simulate
from fem_epi.domain.shapes import interval
from fem_epi.output import series
from fem_epi.output.folder import locked
from fem_epi.simulation import Listener, run
from tests.builders import SMALL_CASE, start_program, write_case


def _contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _listed_steps(folder):
    """Reads every file that solution.pvd lists, with another library's reader."""
    entries = list(ElementTree.parse(folder / "solution.pvd").iter("DataSet"))
    return {float(entry.get("timestep")): meshio.read(folder / entry.get("file")) for entry in entries}


def _assert_same_run(folder, expected):
    result = load_result(folder)
    assert result.summary["status"] == "complete"
    assert list(_listed_steps(folder)) == result.times.tolist() == expected.times.tolist()
    assert len((folder / "totals.csv").read_text().splitlines()) == len(expected.times) + 1
    for name in expected.compartments:
        assert result.fields[name] == pytest.approx(expected.fields[name], rel=1e-3, abs=1e-9)


def test_the_files_hold_what_the_run_computed(cli, tmp_path):
    summary = cli("run", write_case(tmp_path), "--json").json
    folder, expected = tmp_path / "output", simulate(load_case(tmp_path))
    assert summary == json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["status"], summary["t"]) == (1, "complete", 10)
    assert summary["minimum"]["I"] == expected.fields["I"].min()
    rows = list(csv.DictReader((folder / "totals.csv").read_text().splitlines()))
    assert [float(row["I"]) for row in rows] == expected.totals["I"].tolist()
    assert _listed_steps(folder)[10].point_data["I"].tolist() == expected.final[:, 1].tolist()


def test_results_are_replaced_only_on_request_and_other_files_never(cli, tmp_path):
    folder = write_case(tmp_path) / "output"
    assert cli("run", tmp_path).status == 0
    mine = [folder / "notes.txt", folder / "steps" / "mine.vtu", folder / "steps" / "step_000900.vtu"]
    for path in mine:
        path.write_text("mine")
    before = _contents(folder)
    assert "--overwrite" in cli("run", tmp_path).err
    assert cli("run", tmp_path, "--overwrite", "--set", "diffusion.I=-1").status == 2
    assert _contents(folder) == before
    assert cli("run", tmp_path, "--overwrite", "--set", "time.end=2").status == 0
    assert len(list((folder / "steps").iterdir())) == 3 + 2
    assert [path.read_text() for path in mine] == ["mine"] * 3


@pytest.mark.parametrize("name", ["totals.csv", "summary.json", "solution.pvd"])
def test_a_users_file_under_one_of_our_names_survives_overwrite(cli, tmp_path, name):
    (write_case(tmp_path) / name).write_text("{}")
    assert cli("run", tmp_path, "-o", tmp_path, "--overwrite").status == 2
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.parametrize("link", ["output", "output/steps"])
def test_a_link_in_a_case_does_not_lead_the_output_elsewhere(cli, tmp_path, link):
    case, elsewhere = write_case(tmp_path / "case"), tmp_path / "elsewhere"
    elsewhere.mkdir()
    (case / link).parent.mkdir(exist_ok=True)
    (case / link).symlink_to(elsewhere)
    assert cli("run", case, "--overwrite").status == 2
    assert not list(elsewhere.iterdir())


def test_a_second_run_in_the_same_folder_is_refused(cli, tmp_path):
    with locked(write_case(tmp_path) / "output"):
        outcome = cli("run", tmp_path, "--overwrite")
    assert outcome.status == 2 and "another run" in outcome.err


def test_regions_sum_to_the_totals_and_their_names_stay_text(tmp_path):
    names = ["=SUM(A1)", '<b>"L\'Aquila",\né']
    mesh = replace(
        interval([0, 1], 10), regions=dict(zip(names, [np.arange(3), np.arange(3, 10)], strict=True))
    )
    tables = {"parameters": {"beta": 1}, "diffusion": {"S": 1, "I": 1}, "initial": {"S": "x", "I": 1}}
    result = simulate(make_case("si", domain=mesh, time={"end": 1, "every": 0.5}, **tables), tmp_path)
    with (tmp_path / "regions.csv").open(newline="", encoding="utf-8") as stream:
        assert [row["region"] for row in csv.DictReader(stream)][:2] == ["'=SUM(A1)", names[1]]
    assert result.regions[names[0]]["S"][0] == pytest.approx(0.3**2 / 2)
    assert sum(result.regions[name]["I"] for name in names) == pytest.approx(result.totals["I"], rel=1e-14)


def test_resume_extends_a_finished_run(cli, tmp_path):
    assert cli("run", write_case(tmp_path), "--set", "time.end=4").status == 0
    for _ in range(2):
        assert cli("run", tmp_path, "--resume", "--set", "parameters.beta=1/2").status == 0
        _assert_same_run(tmp_path / "output", simulate(load_case(tmp_path)))


def test_resume_extends_a_well_mixed_run(tmp_path):
    def decay(end):
        model = {"compartments": ["U"], "flows": ["U ->: U"]}
        return make_case(model, initial={"U": 1}, time={"end": end, "every": 1})

    simulate(decay(2), tmp_path)
    result = simulate(decay(5), tmp_path, resume=True)
    assert result.totals["U"] == pytest.approx(np.exp(-np.arange(6)), rel=1e-3)
    assert result.summary["balance"]["outflow"] == pytest.approx(1 - np.exp(-5), rel=1e-3)
    assert not (tmp_path / "solution.pvd").exists()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (["parameters.beta=0.6"], "parameters.beta"),
        (["domain.cells=41"], "the mesh"),
        (["diffusion.R=0"], "diffusion.R"),
        (["initial.S=2"], "initial.S"),
        (["model=sirs", "parameters.eta=1"], "model.flows"),
        (["time.end=5"], "time.end"),
    ],
)
def test_resume_refuses_a_changed_case_and_names_the_change(cli, tmp_path, changes, named):
    assert cli("run", write_case(tmp_path)).status == 0
    before = _contents(tmp_path / "output")
    outcome = cli("run", tmp_path, "--resume", *(f"--set={change}" for change in changes))
    assert outcome.status == 2 and named in outcome.err
    assert _contents(tmp_path / "output") == before


def test_a_full_disk_leaves_a_series_that_opens_and_resumes(cli, tmp_path, monkeypatch):
    write = series.write_atomically

    def until_full(path, *chunks):
        if path.name == "step_000004.vtu":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *chunks)

    with monkeypatch.context() as patch:
        patch.setattr(series, "write_atomically", until_full)
        outcome = cli("run", write_case(tmp_path))
    assert outcome.status == 3 and "No space left" in outcome.err and "--resume" in outcome.err
    assert list(_listed_steps(tmp_path / "output")) == [0, 1, 2, 3]
    assert cli("run", tmp_path, "--resume").status == 0
    _assert_same_run(tmp_path / "output", simulate(load_case(tmp_path)))


def test_a_failed_run_exits_3_and_keeps_its_output(cli, tmp_path):
    model = (
        'model = { compartments = ["S", "I", "R"], equations = { S = "beta*gamma*3*S^2", I = "0", R = "0" } }'
    )
    outcome = cli("run", write_case(tmp_path, SMALL_CASE, ('model = "sir"', model)), "--json")
    assert (outcome.status, outcome.json["status"]) == (3, "failed")
    assert "S blows up at t = 3.333" in outcome.err
    assert list(_listed_steps(tmp_path / "output")) == [0, 1, 2, 3]


def _rows(folder):
    path = folder / "output" / "totals.csv"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def _stop_after(folder, rows, delay, how):
    process = start_program("run", folder, "--resume")
    while _rows(folder) < rows and process.poll() is None:
        time.sleep(0.001)
    time.sleep(delay)
    process.send_signal(how)
    process.communicate()
    return process.returncode


def test_ctrl_c_exits_130_and_can_be_resumed(cli, tmp_path):
    write_case(tmp_path, SMALL_CASE, ("every = 1", "every = 0.05"))
    assert _stop_after(tmp_path, 5, 0, signal.SIGINT) == 130
    result = load_result(tmp_path / "output")
    assert (result.summary["status"], len(result.times) + 1) == ("interrupted", _rows(tmp_path))
    assert cli("run", tmp_path, "--resume").status == 0
    _assert_same_run(tmp_path / "output", simulate(load_case(tmp_path)))


@pytest.mark.slow
def test_twenty_kills_lose_and_repeat_nothing(cli, tmp_path):
    write_case(tmp_path, SMALL_CASE, ("every = 1", "every = 0.0125"))
    for delay in np.random.default_rng(20).uniform(0, 0.01, 20):
        assert _stop_after(tmp_path, _rows(tmp_path) + 3, delay, signal.SIGKILL) == -signal.SIGKILL
        assert len(_listed_steps(tmp_path / "output")) >= _rows(tmp_path) - 2
    assert cli("run", tmp_path, "--resume").status == 0
    _assert_same_run(tmp_path / "output", simulate(load_case(tmp_path)))
    assert not list((tmp_path / "output").rglob("*partial"))


def test_no_state_is_kept_for_past_outputs(tmp_path):
    class ArraysAtTheEnd(Listener):
        def reached(self, t):
            if t > 0.999:
                traces = tracemalloc.take_snapshot().traces
                self.size = sum(trace.size for trace in traces if trace.domain == np.lib.tracemalloc_domain)

    def held(outputs):
        case = load_case(
            write_case(tmp_path), {"domain.cells": 2000, "time.end": 1, "time.every": 1 / outputs}
        )
        options = dict.fromkeys(["resume", "overwrite", "estimate_error"], False)
        tracemalloc.start()
        run(case, tmp_path / str(outputs), arrays := ArraysAtTheEnd(), **options)
        tracemalloc.stop()
        return arrays.size

    state = 2001 * 3 * 8
    assert state < held(105) < held(5) + 10 * state  # keeping them would take about 100 more


def test_output_of_format_1_still_opens_and_resumes(cli, tmp_path):
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path, dirs_exist_ok=True)
    assert load_result(tmp_path / "stored").totals["S"][0] == pytest.approx(10)
    assert cli("run", tmp_path, "-o", tmp_path / "stored", "--resume", "--set", "time.end=4").status == 0
    _assert_same_run(tmp_path / "stored", simulate(load_case(tmp_path, {"time.end": 4})))


def test_output_of_format_3_still_opens_and_resumes(cli, tmp_path):
    shutil.copytree(Path(__file__).parent / "format_3", tmp_path, dirs_exist_ok=True)
    assert load_result(tmp_path / "stored").summary["format"] == 3
    assert cli("run", tmp_path, "-o", tmp_path / "stored", "--resume", "--set", "time.end=4").status == 0
    resumed = load_result(tmp_path / "stored")
    east = resumed.regions["East"]["I"]  # where nobody is infected, and nobody comes
    assert east == pytest.approx(east[0] * np.exp(-np.arange(5) / 5), rel=1e-3)
    assert resumed.fields["I"] == pytest.approx(
        simulate(load_case(tmp_path, {"time.end": 4})).fields["I"], rel=1e-3
    )


def test_output_of_format_2_still_opens_and_resumes(cli, tmp_path):
    shutil.copytree(Path(__file__).parent / "format_2", tmp_path, dirs_exist_ok=True)
    assert load_result(tmp_path / "stored").regions["East"]["I"][0] == pytest.approx(0.025)
    assert cli("run", tmp_path, "-o", tmp_path / "stored", "--resume", "--set", "time.end=4").status == 0
    resumed, whole = load_result(tmp_path / "stored"), simulate(load_case(tmp_path, {"time.end": 4}))
    assert resumed.fields["I"] == pytest.approx(whole.fields["I"], rel=1e-3)
    for name in ("new_infections", "recoveries"):
        assert resumed.incidence[name] == pytest.approx(whole.incidence[name], rel=2e-3)
