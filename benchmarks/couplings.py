"""Times a step of the Lombardy demo with each coupling, and a kernel's sum beside the direct one.

Run `python -m benchmarks.couplings` in the checkout, or with `steps` or `kernels` for one table.
"""

import csv
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from fem_epi import Case, load_case
from fem_epi.case.couplings.kernels import Profile
from fem_epi.fem.couplings.multipole import Multipole
from fem_epi.files import shipped_folder
from fem_epi.stepping.integrator import Integrator, Snapshot

T = TypeVar("T")
DEMO = shipped_folder() / "cases/lombardy-outbreak"
END = 50.0  # days, when contacts are cut
TOLERANCE = 1e-3
DIRECT_ROWS = 100  # from which the time and the error of the direct sum are taken
KERNELS: dict[str, Profile] = {
    "exp(-r/0.1)": lambda r: np.exp(-r / 0.1),
    "exp(-r/0.005)": lambda r: np.exp(-r / 0.005),
    "exp(-(r/0.1)^2)": lambda r: np.exp(-((r / 0.1) ** 2)),
    "1/(1 + r/0.01)^3": lambda r: (1 + r / 0.01) ** -3.0,
    "r < 0.05": lambda r: 1.0 * (r < 0.05),
}
SUMS = [
    (2, 25_000, "exp(-r/0.1)"),
    *((2, 250_000, name) for name in KERNELS),
    (3, 250_000, "exp(-(r/0.1)^2)"),
    (3, 250_000, "exp(-r/0.1)"),
]


def timed(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def demo_with(coupling: dict[str, Any] | None) -> Case:
    """The coupling takes the place of the infectious share."""
    if coupling is None:
        return load_case(DEMO)
    flows = ["S -> E: beta*S*share", "E -> I: sigma*E", "I -> R: gamma*I"]
    return load_case(DEMO, {"model.flows": flows, "couplings": {"share": coupling}})


def stepping(case: Case) -> tuple[int, float]:
    """After the first day, which holds the set-up and any compiling."""
    with Integrator(case, Snapshot(0.0, case.initial)) as integrator:
        snapshots = integrator.snapshots([1.0, END])
        first = next(snapshots)
        last, seconds = timed(next, snapshots)
    return last.counts.steps - first.counts.steps, seconds


def write_trips(path: Path) -> None:
    mesh = demo_with(None).mesh
    assert mesh is not None
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ([a, b, 100 if a == b else 1] for a in mesh.regions for b in mesh.regions)
        csv.writer(file).writerows([["origin", "destination", "count"], *rows])


def steps_table(folder: Path) -> None:
    write_trips(folder / "trips.csv")
    couplings: dict[str, dict[str, Any] | None] = {
        "none": None,
        "range = 5": {"of": "I/N", "range": 5},
        'over = "region"': {"of": "I/N", "over": "region"},
        "commuting": {"of": "I", "among": "N", "commuting": str(folder / "trips.csv")},
        "delay = 3": {"of": "I/N", "delay": 3},
        "delay = 0.05": {"of": "I/N", "delay": 0.05},
    }
    print("| Coupling | Steps | CPU ms a step | Ratio |\n|---|---|---|---|")
    plain = 0.0
    for name, coupling in couplings.items():
        steps, seconds = stepping(demo_with(coupling))
        plain = plain or seconds / steps
        print(
            f"| `{name}` | {steps} | {1e3 * seconds / steps:.1f} | {seconds / steps / plain:.1f} |",
            flush=True,
        )


def kernel_row(dimension: int, count: int, name: str) -> str:
    rng, kernel = np.random.default_rng(0), KERNELS[name]
    points, loads = rng.random((count, dimension)), rng.random(count)
    tracemalloc.start()
    matrix, building = timed(Multipole, points, kernel, TOLERANCE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sums, seconds = timed(matrix.__matmul__, loads)
    exact, direct = timed(lambda: kernel(cdist(points[:DIRECT_ROWS], points)) @ loads)
    error = np.abs(sums[:DIRECT_ROWS] / exact - 1).max()
    return (
        f"| `{name}` | {count:,} in {dimension}D | {building:.1f} | {seconds:.2f} | "
        f"{direct * count / DIRECT_ROWS / seconds:.0f} | {peak / 2**30:.1f} | {error:.0e} |"
    )


def main(tables: list[str]) -> None:
    if "steps" in tables:
        with tempfile.TemporaryDirectory() as folder:
            steps_table(Path(folder))
    if "kernels" in tables:
        print("| Kernel | Nodes | Set-up, CPU s | One sum, CPU s | Times faster than direct | GB | Error |")
        print("|---|---|---|---|---|---|---|")
        for problem in SUMS:
            print(kernel_row(*problem), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main(sys.argv[1:] or ["steps", "kernels"])
