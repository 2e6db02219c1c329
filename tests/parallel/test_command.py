"""`mpiexec -n N fem-epi run`, as a user types it."""

import json
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import fem_epi
from tests.parallel import mpi_jobs
from tests.parallel.mpi_jobs import FEM_EPI, MPIEXEC, assert_same_run, finish, mpiexec, start, write_case

IN_PARAVIEW = """
import json, sys
from paraview import servermanager, simple
reader = simple.PVDReader(FileName=sys.argv[1])
integrals, rows = simple.IntegrateVariables(Input=reader), []
for t in reader.TimestepValues:
    integrals.UpdatePipeline(t)
    arrays = servermanager.Fetch(integrals).GetPointData()
    cells = reader.GetDataInformation().GetNumberOfCells()
    rows.append([t, cells, *(arrays.GetArray(name).GetValue(0) for name in "SIR")])
print(json.dumps(rows))
"""


@pytest.fixture
def case(tmp_path):
    mpi_jobs.require_mpi()
    return write_case(tmp_path, "front")


def test_two_ranks_give_the_serial_result_and_one_document(case):
    outcome = mpiexec(2, "run", case, "--json", "--set", "time.end=4")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.json["solver"]["method"].endswith("on 2 ranks")
    assert_same_run(case / "output", fem_epi.simulate(fem_epi.load_case(case, {"time.end": 4})))
    names = sorted(path.name for path in (case / "output" / "steps").glob("step_000001*"))
    assert names == ["step_000001.pvtu", "step_000001_0000.vtu", "step_000001_0001.vtu"]


def test_bad_input_gets_one_message(case):
    outcome = mpiexec(2, "run", case, "--set", "parameters.gamma=oops")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert "parameters.gamma" in outcome.err


@pytest.fixture(scope="module")
def relay(tmp_path_factory):
    """One run, carried on by 2 ranks, by no MPI, by 3 ranks and by 1."""
    case = write_case(tmp_path_factory.mktemp("relay"), "front")
    for ranks, end in ((2, 4), (None, 8), (3, 12), (1, 16)):
        arguments = "run", case, "--resume", "--set", f"time.end={end}"
        outcome = mpiexec(ranks, *arguments) if ranks else finish(start(*FEM_EPI, *arguments))
        assert (outcome.status, outcome.err, outcome.out.count("in ParaView")) == (0, "", 1)
    return case


@pytest.mark.slow
def test_resumes_with_any_number_of_ranks_or_none(relay):
    result = assert_same_run(relay / "output", fem_epi.simulate(fem_epi.load_case(relay)))
    assert result.summary["solver"]["method"].endswith("on 1 rank")
    assert abs(result.summary["balance"]["imbalance"]) < 1e-8


@pytest.mark.slow
def test_paraview_opens_it_as_one_series(relay, tmp_path):
    mpi_jobs.require(shutil.which("pvpython"), "ParaView's pvpython")
    (tmp_path / "read.py").write_text(IN_PARAVIEW)
    outcome = finish(
        start("pvpython", tmp_path / "read.py", relay / "output" / "solution.pvd", PATH="/usr/bin:/bin")
    )
    times, cells, *totals = np.array(json.loads(outcome.out.splitlines()[-1])).T
    assert times.tolist() == [0, 4, 8, 12, 16]
    assert (cells == 80 * 6 * 2).all()
    np.testing.assert_allclose(totals, list(fem_epi.load_result(relay / "output").totals.values()), 1e-10)


@pytest.mark.slow
def test_overwriting_removes_every_piece_and_nothing_else(relay, tmp_path, cli):
    folder = shutil.copytree(relay / "output", tmp_path / "output")
    (folder / "steps" / "step_000009.pvtu").write_text("mine")
    assert cli("run", relay, "-o", folder, "--overwrite", "--set", "time.end=4").status == 0
    names = sorted(path.name for path in (folder / "steps").iterdir())
    assert names == ["step_000000.vtu", "step_000001.vtu", "step_000009.pvtu"]


@pytest.mark.slow
def test_a_missing_piece_is_noticed(relay, tmp_path):
    folder = shutil.copytree(relay / "output", tmp_path / "output")
    (folder / "steps" / "step_000003_0001.vtu").unlink()
    with pytest.raises(fem_epi.InputError, match=r"step_000003_0001\.vtu: no such file"):
        fem_epi.load_result(folder).state(3)


@pytest.mark.slow
def test_ctrl_c_leaves_a_run_that_resumes(case):
    endless = "--set", "time.end=50000", "--set", "time.every=1"
    process = start(MPIEXEC, "-n", 2, *FEM_EPI, "run", case, *endless)
    deadline = time.monotonic() + mpi_jobs.TIMEOUT
    while not (case / "output" / "steps" / "step_000002.pvtu").exists() and time.monotonic() < deadline:
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    outcome = finish(process)
    assert (outcome.status, outcome.err.count("fem-epi: interrupted"), "Traceback" in outcome.err) == (
        130,
        1,
        False,
    )
    stopped = fem_epi.load_result(case / "output")
    assert stopped.summary["status"] == "interrupted"
    later = fem_epi.load_case(case, {"time.end": stopped.times[-1] + 2, "time.every": 1})
    fem_epi.simulate(later, case / "output", resume=True)
    assert_same_run(case / "output", fem_epi.simulate(later))


@pytest.mark.slow
def test_a_well_mixed_case_runs_on_one_rank(tmp_path):
    (tmp_path / "case.toml").write_text(
        'model = "sir"\nparameters = { beta = 0, gamma = 1 }\ninitial = { I = 1 }\ntime = { end = 1 }'
    )
    outcome = mpiexec(2, "run", tmp_path, "--json")
    assert (outcome.status, outcome.err.count("one rank runs it")) == (0, 1)
    assert outcome.json["totals"]["I"] == pytest.approx(np.exp(-1), 1e-3)


@pytest.mark.slow
def test_one_node_for_each_rank_is_enough(case):
    tiny = {"domain.cells": [1, 1], "time.end": 4}
    flags = [f"--set={key}={value}" for key, value in tiny.items()]
    outcome = mpiexec(4, "run", case, "--json", "--estimate-error", *flags)
    assert outcome.json["solver"]["method"].endswith("on 4 ranks")
    assert outcome.json["error_estimate"]["nodes"] == 9
    assert_same_run(case / "output", fem_epi.simulate(fem_epi.load_case(case, tiny)))


@pytest.mark.slow
def test_ranks_that_were_given_different_cases_refuse(case):
    second = ":", "-n", 1, *FEM_EPI, "run", case, "--set", "parameters.gamma=1"
    outcome = mpiexec(1, "run", case, *second)
    assert (outcome.status, outcome.err.count("different cases")) == (2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"},
        {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"},
    ],
)
def test_a_launcher_that_the_library_cannot_join_is_named(case, variables):
    outcome = finish(start(*FEM_EPI, "run", case, **variables))
    assert (outcome.status, outcome.err.count("\n"), outcome.err.count("cannot join")) == (2, 1, 1)
    assert not (case / "output").exists()


@pytest.mark.slow
def test_a_child_of_an_mpi_program_is_no_rank_but_one_of_a_script_is():
    code = 'from fem_epi.parallel.launch import *; print(current_launch() is None, end="")'
    ask = f"{sys.executable} -c '{code}'"
    program = sys.executable, "-c", "from mpi4py import MPI; import os, sys; os.system(sys.argv[1])"
    assert mpiexec(2, ask, program=program).out == "TrueTrue"
    assert mpiexec(2, f"{ask}; true", program=("sh", "-c")).out == "FalseFalse"
