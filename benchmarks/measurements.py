"""The comparison on each problem, and the measurements that concern us alone."""

import math
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import fem_epi
from benchmarks.problems import DEMO, MILLION, Problem
from benchmarks.processes import CORES, Cap, Failure, metered, stepped
from benchmarks.references import as_exported, error
from benchmarks.solvers import US, Peer
from benchmarks.tuning import shipped
from fem_epi.files import shipped_folder

Row = dict[str, Any]
PUBLISHED = "djebara-et-al-table-1-pde-1"
_LEAST_CAP, _MOST_CAP = 10.0, 100.0
_BEHIND = 1.1  # times the fastest rival so far, at which another is stopped
_EXPLICIT_FIRST = ["rkc", "rk4", "cvode", "py-pde", "scipy-rk45", "dolfinx"]
_IMPLICIT_FIRST = ["rkc", "rk4", "cvode", "dolfinx", "py-pde", "scipy-rk45"]


def whole_command(case: Path, inspect: Callable[[Path], Row] = lambda _: {}) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "output")
        return metered([sys.executable, "-m", "fem_epi", "run", case, "-o", output]) | inspect(output)


def _own_process(module: str, case: Path, measure: str = "") -> Row:
    return stepped([sys.executable, "-m", f"benchmarks.{module}"], case, {"measure": measure}, Cap())[0]


def our_row(problem: Problem) -> Row:
    """Stepping comes first, and so leaves the caches warm. The error is that of the files written."""

    def accuracy(output: Path) -> Row:
        state = as_exported(problem, fem_epi.load_result(output).final)
        return {"error": error(problem, "limited", state), "nodes": state.shape[1]}

    row = _own_process("ours", problem.case, "stepping") | whole_command(problem.case, accuracy)
    return {"solver": US, "settings": {}, **row}


def peer_row(problem: Problem, peer: Peer, cap: float, cores: int) -> Row:
    row: Row = {"solver": peer.name, "settings": shipped(problem, peer)}
    if not peer.available:
        return row | {"absent": "not installed"}
    if not peer.can_solve(problem):
        return row | {"absent": "has no grid for this domain"}
    try:
        if peer.needs == "dolfinx":  # compiles its forms into its cache, and stops at the first step
            peer.solve(
                problem if problem.family == DEMO else Problem(f"{problem.family}-1k"),
                row["settings"],
                Cap(1e-3),
            )
        measured, state = peer.solve(problem, row["settings"], Cap(cap), cores)
    except Failure as failure:
        return row | {"failed": str(failure)}
    if state is not None:
        measured["error"] = error(problem, "grid" if peer.on_grid else "plain", state)
    return row | measured


def peer_rows(problem: Problem, peers: Sequence[Peer], cap: float | None) -> Iterator[Row]:
    """Likely winners go first, so that the rest can be stopped once they are behind.

    Each may use all cores. The fastest runs again on one, and comes a second time if that was better;
    py-pde is spared this, since it chooses its threads by the grid's size and is slow to compile.
    """
    fastest: Row | None = None
    order = _IMPLICIT_FIRST if problem.family in ("stiff", DEMO) else _EXPLICIT_FIRST
    for peer in sorted(peers, key=lambda peer: order.index(peer.name)):
        behind = _MOST_CAP if fastest is None else max(_LEAST_CAP, _BEHIND * fastest["stepping"])
        yield (row := peer_row(problem, peer, cap or math.ceil(min(behind, _MOST_CAP)), CORES))
        if peer.name != "cvode" and "error" in row and (not fastest or row["stepping"] < fastest["stepping"]):
            fastest, winner = row, peer
    if fastest and fastest["threads"] > 1 and not winner.on_grid:
        again = peer_row(problem, winner, fastest["stepping"], 1)
        if "error" in again:
            yield again


def million() -> Row:
    whole_command(Problem("front-25k").case)  # warms the kernels
    return whole_command(Problem(MILLION).case, lambda out: {"nodes": len(fem_epi.load_result(out).final)})


def bandwidth() -> Row:
    measured = _own_process("bandwidth", Problem(MILLION).case)
    return {name: measured[name] for name in ("nodes", "threads", "kernels")}


def published() -> Row:
    case = shipped_folder() / "cases/published" / PUBLISHED
    _, *warm = (whole_command(case)["command"] for _ in range(4))
    return {"case": PUBLISHED, "command": statistics.median(warm)}


def output() -> Row:
    whole_command(Problem(DEMO).case)
    measured = _own_process("ours", Problem(DEMO).case, "output")
    return {"output": measured["output"], "command": measured["command"]}


EXTRAS: dict[str, Callable[[], Row]] = {f.__name__: f for f in (published, output, bandwidth, million)}
