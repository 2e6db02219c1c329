"""Running one solver in a process of its own."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.job import FINAL, REPORT, STARTED, Array, Settings
from fem_epi.files import cache_folder
from fem_epi.limits import usable_cores

ROOT = Path(__file__).resolve().parent.parent
CORES = usable_cores()
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# glibc otherwise returns NumPy's temporary arrays to the system at once, which can double a peer's time.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**32)}
# Ended by a timer: as a process, and as mpiexec passes it on.
_CAPPED = {code for number in (signal.SIGALRM, signal.SIGPROF) for code in (-number, 128 + number)}


class Failure(Exception):
    """A measured process failed."""


@dataclass(frozen=True)
class Cap:
    """Seconds of stepping after which a solver is stopped; 0 is never.

    With `from_start` the seconds also bound all that comes before the first step.
    """

    seconds: float = 0
    by_cpu: bool = False
    from_start: bool = False


def _peers_kernels() -> Path:
    """Named after their source, since Numba does not see a change in a function that a kernel calls."""
    source = b"".join((ROOT / f"benchmarks/peers/{name}.py").read_bytes() for name in ("stage", "kinetics"))
    return cache_folder(f"benchmarks/kernels-{hashlib.sha256(source).hexdigest()[:8]}")


def metered(
    command: Sequence[object],
    threads: int | None = None,
    may_be_capped: bool = False,
    cache: Path | None = None,
    log: Path | None = None,
    root: Path = ROOT,
) -> dict[str, Any]:
    """Wall seconds and peak bytes of a whole command. Only peers are given `threads`; we run on defaults.

    `root` is the checkout whose `fem_epi` and `benchmarks` are imported.
    """
    environment = {name: value for name, value in os.environ.items() if name not in _THREAD_VARIABLES}
    if cache:
        environment["FEM_EPI_CACHE"] = str(cache)
    if threads:
        environment |= dict.fromkeys(_THREAD_VARIABLES, str(threads)) | _KEEP_MEMORY
        environment["NUMBA_CACHE_DIR"] = str(_peers_kernels())
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "measured.json")
        meter = [sys.executable, "-I", "-S", ROOT / "benchmarks/meter.py", out, *command]
        done = subprocess.run(
            list(map(str, meter)), capture_output=True, text=True, cwd=root, env=environment
        )
        measured = json.loads(out.read_text()) if out.exists() else {"status": done.returncode}
    if log:
        log.write_text(done.stdout)
    status = measured.pop("status")
    if status and not (may_be_capped and status in _CAPPED):
        raise Failure(f"exit status {status}: {done.stderr.strip()[-1500:]}")
    return measured


def stepped(
    command: Sequence[str],
    source: Path,
    settings: Settings,
    cap: Cap,
    threads: int | None = None,
    **where: Any,
) -> tuple[dict[str, Any], Array | None]:
    """The measurements and final state of a process that follows `peers.job`; no state if it was capped."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        order = {"source": str(source), "scratch": name, "settings": settings}
        argument = json.dumps(
            order | {"cap": cap.seconds, "by_cpu": cap.by_cpu, "from_start": cap.from_start}
        )
        measured = metered([*command, argument], threads, may_be_capped=True, **where)
        if (scratch / REPORT).exists():
            return measured | json.loads((scratch / REPORT).read_text()), np.load(scratch / FINAL)
        stopped = {"capped": True, "command": measured["command"]}
        if (scratch / STARTED).exists():
            return stopped | {"stepping": cap.seconds}, None
        if not cap.from_start:
            raise Failure("ended before its first step")
        return stopped, None


def own_process(module: str, source: Path, **where: Any) -> dict[str, Any]:
    """The measurements of one of our modules that follows `peers.job`. `where` goes to `metered`."""
    return stepped([sys.executable, "-m", f"benchmarks.{module}"], source, {}, Cap(), **where)[0]
