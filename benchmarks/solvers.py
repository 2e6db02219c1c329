"""The peers: how each is started, and the settings that tuning may choose from."""

import importlib.util
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from benchmarks.exports import exported
from benchmarks.peers.job import Array, Settings
from benchmarks.problems import Problem
from benchmarks.processes import Cap, stepped

US = "fem-epi"
_SYSTEM_PYTHON, _SYSTEM_MPIEXEC = "/usr/bin/python3", "/usr/bin/mpiexec"  # Debian's, as DOLFINx is

# Each ladder runs from cheap to accurate.
_STEPS = [round(2 ** (n / 3)) for n in range(6, 52)]
LADDERS: dict[str, list[Any]] = {
    "rtol": [float(f"{m}e-{e}") for e in range(1, 10) for m in (5, 2, 1)][2:],
    "steps": _STEPS,
    "least steps": _STEPS[::2],
}
_ATOL = (1e-4, 1e-8, 1e-6, 1e-2, 1)


@dataclass(frozen=True)
class Peer:
    """Attributes:
    needs: the module that it imports.
    choices: the values of each setting that has no ladder; the first is where tuning starts.
    start: the rung where tuning starts, on each ladder that it may use.
    """

    name: str
    module: str
    needs: str
    choices: dict[str, tuple[Any, ...]]
    start: Settings = field(default_factory=lambda: {"rtol": 1e-4})

    @cached_property
    def available(self) -> bool:
        if self.needs != "dolfinx":
            return importlib.util.find_spec(self.needs) is not None
        check = "import importlib.metadata as m; assert m.version('fenics-dolfinx').startswith('0.5.')"
        try:
            return not subprocess.run([_SYSTEM_PYTHON, "-c", check], capture_output=True).returncode
        except OSError:
            return False

    @property
    def on_grid(self) -> bool:
        return self.needs == "pde"

    def can_solve(self, problem: Problem) -> bool:
        return not self.on_grid or not problem.uneven

    def ladder(self, settings: Settings) -> str:
        """The setting that trades time for accuracy."""
        if self.on_grid:
            return "rtol" if settings["method"] == "scipy" else "least steps"
        return next(iter(self.start))

    def solve(
        self, problem: Problem, settings: Settings, cap: Cap, cores: int = 1
    ) -> tuple[dict[str, Any], Array | None]:
        command = [sys.executable, "-m", f"benchmarks.peers.{self.module}"]
        if self.needs == "dolfinx":
            ranks = [_SYSTEM_MPIEXEC, "--allow-run-as-root", "--oversubscribe", "-n", str(cores)]
            command, cores = [*(ranks if cores > 1 else []), _SYSTEM_PYTHON, *command[1:]], 1
        return stepped(command, exported(problem, self.on_grid), settings, cap, cores)


PEERS = {
    peer.name: peer
    for peer in (
        Peer("rkc", "rkc", "numba", {}, {"steps": 512}),
        Peer("rk4", "rk4", "numba", {}, {"least steps": 102}),
        Peer("scipy-rk45", "scipy_ivp", "scipy", {"atol/rtol": _ATOL}),
        Peer(
            "dolfinx",
            "dolfinx_newton",
            "dolfinx",
            {
                "scheme": ("BDF4", "BDF5", "BDF3", "Crank-Nicolson"),
                "preconditioner": ("ilu", "hypre"),
                "jacobian every": (10, 40, 3, 1),
                "gmres rtol": (1e-2, 1e-3, 1e-1),
            },
            {"steps": 64},
        ),
        Peer(
            "py-pde",
            "py_pde",
            "pde",
            {"method": ("runge-kutta", "scipy", "euler", "adams-bashforth")},
            {"least steps": 102, "rtol": 1e-3},
        ),
        Peer(
            "cvode",
            "cvode",
            "sksundae",
            {"preconditioner": ("multigrid", "gauss-seidel", "none"), "atol/rtol": _ATOL},
        ),
    )
}
