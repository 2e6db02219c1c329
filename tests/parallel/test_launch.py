"""Who counts as launched, and what happens without the extra. None of this needs MPI."""

import os
import sys

import pytest

from fem_epi.parallel.launch import MPICH, OPEN_MPI, SLURM, Launch, announced, current_launch
from tests.parallel.mpi_jobs import finish, start, write_case

VARIABLES = {
    MPICH: ("PMI_RANK", "PMI_SIZE"),
    OPEN_MPI: ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    SLURM: ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
}
ONE_TASK = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}


@pytest.fixture
def launched(monkeypatch):
    """Makes this process look like a rank, on a machine without the extra."""

    def pretend(rank, size, launcher=MPICH):
        for name, value in zip(VARIABLES[launcher], (rank, size), strict=True):
            monkeypatch.setenv(name, str(value))

    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    return pretend


@pytest.mark.parametrize(
    ("environment", "launch"),
    [
        ({}, None),
        ({"PMI_RANK": "1", "PMI_SIZE": "4"}, Launch(1, 4, MPICH)),
        ({"PMI_RANK": "1", "PMI_SIZE": "4", "FEM_EPI_MPI": "0"}, None),
        ({"PMI_RANK": "", "PMI_SIZE": "many"}, None),
        ({"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4"}, Launch(3, 4, SLURM)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "16"}, None),  # the batch script itself
        (ONE_TASK, None),
        (ONE_TASK | {"PMI_RANK": "0", "PMI_SIZE": "1"}, None),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, None),  # srun --pty bash
        (ONE_TASK | {"PMI_RANK": "2", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}, Launch(2, 4, MPICH)),
        (ONE_TASK | {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}, Launch(1, 2, OPEN_MPI)),
    ],
)
def test_reads_the_launchers_variables(environment, launch):
    assert announced(environment) == launch


def test_a_process_without_the_launchers_channel_is_no_rank(launched, monkeypatch):
    launched(1, 2)
    assert current_launch() == Launch(1, 2, MPICH)
    monkeypatch.setenv("PMI_FD", "999")
    assert current_launch() is None


@pytest.mark.parametrize("launcher", VARIABLES)
def test_without_the_extra_rank_0_says_what_to_install_and_nobody_runs(cli, launched, tmp_path, launcher):
    case = write_case(tmp_path, "front")
    launched(0, 2, launcher)
    first = cli("run", case, "--json")
    launched(1, 2, launcher)
    second = cli("run", case, "--json")
    assert (first.status, first.out, first.err.count("\n")) == (2, "", 1)
    assert "install-mpi.sh" in first.err
    assert "fem-epi[mpi]" in first.err
    assert (second.status, second.out, second.err) == (0, "", "")
    assert not (case / "output").exists()


def test_one_rank_without_the_extra_runs_serially(cli, launched, tmp_path):
    launched(0, 1)
    outcome = cli("run", write_case(tmp_path, "lyapunov"), "--json", "--set", "time.end=0.01")
    assert outcome.json["status"] == "complete"
    assert "PETSc" not in outcome.json["solver"]["method"]


@pytest.mark.parametrize("arguments", [["models"], ["--version"], ["run", "--help"], ["run", "--wrong"]])
def test_only_rank_0_does_anything_else(cli, launched, arguments):
    alone = cli(*arguments)
    launched(0, 3)
    first = cli(*arguments)
    launched(2, 3)
    last = cli(*arguments)
    assert (first.status, first.out) == (alone.status, alone.out)
    assert first.err.endswith(alone.err)
    assert (last.status, last.out, last.err) == (0, "", "")


def test_a_serial_run_never_imports_mpi(tmp_path):
    code = (
        "import sys; from fem_epi.cli.main import main; assert main(sys.argv[1:]) == 0; "
        "assert not {'mpi4py', 'petsc4py'} & set(sys.modules)"
    )
    case = write_case(tmp_path, "front")
    outcome = finish(start(sys.executable, "-c", code, "run", case, "--set", "time.end=0.1"))
    assert outcome.status == 0, outcome.err
