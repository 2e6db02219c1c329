"""What each speed device of the compiled solver buys: python -m benchmarks.devices [PROBLEM ...]

Prints the stepping time with one device switched off, over that with all. One that stays under 1.1 on every
problem is not worth its lines.
"""

import subprocess
import sys
from importlib import import_module
from typing import Any

import numpy as np

import fem_epi
from benchmarks.ours import timed_run
from benchmarks.problems import STANDARD, Problem

_REPEATS = 3
# For each device, the names in stepping/compiled/ and the values that switch it off.
DEVICES: dict[str, dict[str, Any]] = {
    "none": {},
    "skipping GMRES": {"richardson._SHORTFALL": 0.0},
    "incomplete factors": {"preconditioner._MOST_NEIGHBOURS": 0},
    "interleaved order": {"ordering.interleaved": lambda system, team: np.arange(len(system.mass))},
    "coarse grids": {"multigrid._MILD": np.inf, "multigrid._MILD_IN_SOLIDS": np.inf},
    "threads": {"team._LEAST_SHARE": 10**9},
}


def seconds(device: str, problem: str) -> float:
    """The least of a few runs, without assembly. It changes this process for good."""
    for place, value in DEVICES[device].items():
        module, name = place.split(".")
        setattr(import_module(f"fem_epi.stepping.compiled.{module}"), name, value)
    case = fem_epi.load_case(Problem(problem).case)
    return min(timed_run(case)[1]["stepping"] for _ in range(_REPEATS))


def _in_own_process(device: str, problem: str) -> float:
    code = f"from benchmarks.devices import seconds; print(seconds({device!r}, {problem!r}))"
    return float(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    for problem in sys.argv[1:] or STANDARD:
        found = {device: _in_own_process(device, problem) for device in DEVICES}
        whole = found.pop("none")
        print(
            f"{problem}, {whole:.2f} s:",
            ", ".join(f"{n} {s / whole:.2f}" for n, s in found.items()),
            flush=True,
        )
