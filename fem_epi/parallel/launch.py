"""Whether this process is one of several that a launcher started. Needs no MPI library."""

import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

SWITCH = "FEM_EPI_MPI"  # 0: each process is a program of its own, whoever started it
MPICH, OPEN_MPI, SLURM = "MPICH", "Open MPI", "Slurm"
_LAUNCHERS = ("hydra_", "pmi_proxy", "mpiexec", "mpirun", "orte", "prte", "slurm", "srun")
_MOST_WRAPPERS = 6  # scripts between a launcher and us


@dataclass(frozen=True)
class Launch:
    rank: int
    size: int
    launcher: str  # MPICH stands for all that speak its protocol, such as Intel MPI and MVAPICH


def current_launch() -> Launch | None:
    launch = announced(os.environ)
    return None if launch is None or _inherited(launch) else launch


def announced(environment: Mapping[str, str]) -> Launch | None:
    """What the environment claims. mpiexec comes first, as it may itself run inside a Slurm step."""
    if environment.get(SWITCH) == "0":
        return None
    if launch := _read(environment, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", OPEN_MPI):
        return launch
    # A batch script has SLURM_NTASKS too, but only the tasks of srun have a step.
    step = _read(environment, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS", SLURM)
    if step is None or "MPI_LOCALNRANKS" in environment:
        return _read(environment, "PMI_RANK", "PMI_SIZE", MPICH)
    return step if step.size > 1 and "SLURM_PTY_PORT" not in environment else None


def _read(environment: Mapping[str, str], rank: str, size: str, launcher: str) -> Launch | None:
    texts = environment.get(rank, ""), environment.get(size, "")
    if not all(text.isdecimal() for text in texts) or int(texts[0]) >= int(texts[1]):
        return None
    return Launch(int(texts[0]), int(texts[1]), launcher)


def _inherited(launch: Launch) -> bool:
    """A program that an MPI job starts sees the job's variables, but the rank is already taken."""
    channel = os.environ.get("PMI_FD", "")
    if launch.launcher != OPEN_MPI and channel.isdecimal() and not _is_socket(int(channel)):
        return True
    process = os.getppid()
    try:
        for _ in range(_MOST_WRAPPERS):
            folder = Path("/proc", str(process))
            name, _, rest = (folder / "stat").read_text(errors="replace").partition("(")[2].rpartition(")")
            if name.startswith(_LAUNCHERS):
                break
            if b"/libmpi" in (folder / "maps").read_bytes():
                return True
            process = int(rest.split()[1])
    except OSError:  # no /proc, or another user's process
        pass
    return False


def _is_socket(descriptor: int) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    except (OSError, OverflowError):
        return False
