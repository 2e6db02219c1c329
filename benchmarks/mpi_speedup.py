"""The speed-up of `fem-epi run` on MPI ranks, and the memory of each.

    python benchmarks/mpi_speedup.py [--nodes 250000] [--ranks 2] [--repeats 3]

Needs the extra `mpi`, and a quiet machine with a core for each rank.
"""

import argparse
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from fem_epi.limits import usable_cores

PROBLEMS = {
    "front": """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = ["S -> I: 0.9*S*I/(S + I + R)", "I -> R: 0.2*I", "R -> S: 0.01*R"]
[domain]
rectangle = [[0, 0], [100, 100]]
[diffusion]
S = 0.5
I = 0.25
R = 0.5
[initial]
S = "1 + 0.5*cos(pi*x/50)*cos(pi*y/50)"
I = "0.05*exp(-((x - 30)^2 + (y - 40)^2)/8)"
[time]
end = 60
every = 60
""",
    "stiff": """
model = "si-saturated"
parameters = { beta = "7/12", alpha = "13/4", k = "1/2", sigma = "9/4", Lambda = "33/4", mu = "5/4" }
domain = { rectangle = [[0, 0], [10, 10]] }
diffusion = { S = 3, I = 2 }
initial = { S = "0.2 + cos(x)*cos(y)/10", I = "0.6 + sin(x)*sin(y)/10" }
time = { end = 1, every = 1 }
""",
}


def one_process(notes: Path, arguments: list[str]) -> int:
    """`fem-epi`, which also notes its peak memory and the time from its first step to its last."""
    from fem_epi.cli.main import main
    from fem_epi.cli.progress import Terminal

    steps: list[float] = []
    Terminal.reached = lambda self, t: steps.append(time.perf_counter())  # type: ignore[method-assign]
    status = main(arguments)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    note = {"stepping": steps[-1] - steps[0] if steps else None, "memory": megabytes}
    (notes / f"{os.getpid()}.json").write_text(json.dumps(note))
    return status


def measure(problem: str, nodes: int, launcher: list[str], threads: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.toml").write_text(PROBLEMS[problem])
        command = [*launcher, sys.executable, __file__, "--process", name, "run", name, "--json"]
        command += ["--set", f"domain.cells={round(math.sqrt(nodes)) - 1}"]
        environment, start = os.environ | {"FEM_EPI_THREADS": str(threads)}, time.perf_counter()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        whole = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        notes = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    first, *others = sorted(notes, key=lambda note: note["stepping"] is None)
    memory = f"{first['memory']:.0f}" + (f" / {max(n['memory'] for n in others):.0f}" if others else "")
    return {"stepping": first["stepping"], "whole": whole, "memory": memory, **json.loads(done.stdout)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=250_000)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    options = parser.parse_args()
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpiexec is None:
        sys.exit("No mpiexec. Install the extra with: bash scripts/install-mpi.sh .venv")
    ways = {
        "1 rank": ([mpiexec, "-n", "1"], 1),
        f"{options.ranks} ranks": ([mpiexec, "-n", str(options.ranks)], 1),
        "no MPI, 1 thread": ([], 1),
        f"no MPI, {options.ranks} threads": ([], options.ranks),
    }
    print(f"{options.nodes:,} nodes, {usable_cores()} cores, load {os.getloadavg()[0]:.1f} at the start\n")
    print("| Problem | Run | Stepping, s | Speed-up | Command, s | MB per rank | Iterations | Difference |")
    print("|---" * 8 + "|")
    for problem in PROBLEMS:
        (
            measure(problem, 10_000, [mpiexec, "-n", "1"], 1),
            measure(problem, 10_000, [], 1),
        )  # compiles the kernels
        base = None
        for way, settings in ways.items():
            runs = [measure(problem, options.nodes, *settings) for _ in range(options.repeats)]
            best = min(runs, key=lambda run: run["stepping"])
            base = base or best
            difference = max(abs(best["totals"][name] / total - 1) for name, total in base["totals"].items())
            cells = [problem, way, f"{best['stepping']:.1f}", f"{base['stepping'] / best['stepping']:.2f}"]
            cells += [f"{best['whole']:.1f}", best["memory"], str(best["solver"]["linear_iterations"])]
            print("| " + " | ".join([*cells, f"{difference:.0e}" if difference else "0"]) + " |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--process"]:
        sys.exit(one_process(Path(sys.argv[2]), sys.argv[3:]))
    main()
