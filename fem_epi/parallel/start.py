"""Starts MPI and PETSc, after checks for the mismatches that would crash them or run N copies."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.errors import InputError
from fem_epi.limits import usable_cores
from fem_epi.parallel.launch import MPICH, OPEN_MPI, SLURM, SWITCH, Launch

if TYPE_CHECKING:
    from fem_epi.parallel.ranks import Ranks

_INSTALL = (
    f"`bash scripts/install-mpi.sh {sys.prefix}` in fem_epi's source folder, or on a cluster with "
    '`pip install "fem-epi[mpi]"`; see docs/reference/mpi.md'
)


def connect(launch: Launch) -> "Ranks":
    """Raises the same InputError on every rank if they cannot work together."""
    _share_cores()
    mpi = _libraries(launch)
    library = OPEN_MPI if mpi.get_vendor()[0] == OPEN_MPI else MPICH
    if launch.launcher not in (library, SLURM):
        raise _mismatch(launch, mpi.get_vendor()[0])
    mpi.Init_thread(mpi.THREAD_FUNNELED)
    if mpi.COMM_WORLD.size != launch.size:
        raise _mismatch(launch, mpi.get_vendor()[0])
    import petsc4py

    # A .petscrc can load libraries, and might come with a stranger's case.
    petsc4py.init(["fem-epi", "-skip_petscrc", "-no_signal_handler"])
    from fem_epi.parallel.ranks import Ranks

    return Ranks()


def _share_cores() -> None:
    """MPICH's ranks spin while they wait, which stalls a machine that has too few free cores."""
    here = os.environ.get("MPI_LOCALNRANKS", "")
    if here.isdecimal() and max(int(here), os.getloadavg()[0] - 1) > usable_cores():
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _libraries(launch: Launch) -> Any:
    """mpi4py's MPI, with PETSc loaded beside it and neither started."""
    try:
        import mpi4py
        import petsc4py.lib

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI

        petsc4py.lib.ImportPETSc()
    except (ImportError, RuntimeError, OSError, ValueError, AttributeError) as error:
        raise InputError(
            f"started on {launch.size} ranks, but the extra `mpi` (mpi4py and petsc4py) is missing or broken "
            f"({str(error).strip().partition(chr(10))[0]}). Install it with {_INSTALL}. Or leave out the "
            f"launcher, or set {SWITCH}=0 if each process is meant to run a case of its own."
        ) from error
    maps = Path("/proc/self/maps")
    loaded = set(
        re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps.read_text(errors="replace") if maps.exists() else "")
    )
    if len(loaded) > 1:
        raise InputError(
            f"mpi4py and PETSc use different MPI libraries ({' and '.join(sorted(loaded))}). "
            f"Install both against one, with {_INSTALL}."
        )
    return MPI


def _mismatch(launch: Launch, library: str) -> InputError:
    own = Path(sys.prefix, "bin", "mpiexec")
    mend = f"Start it with {own}" if own.exists() else "Start it with that library's mpiexec"
    if launch.launcher == SLURM:
        mend += ", or give srun its protocol (--mpi=pmi2 or --mpi=pmix)"
    return InputError(
        f"started on {launch.size} ranks by a launcher of {launch.launcher}, which the installed {library} "
        f"library cannot join, so each rank would run the whole case. {mend}. To keep this launcher, "
        "install mpi4py and petsc4py against its library; see docs/reference/mpi.md."
    )
