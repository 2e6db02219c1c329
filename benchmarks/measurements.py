"""The comparison on each problem. Every solver is warmed, and small problems repeated, by the same rules."""

import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fem_epi
from benchmarks.commands import commands
from benchmarks.problems import MILLION, Problem
from benchmarks.processes import CORES, Cap, metered, own_process
from benchmarks.references import as_exported, error
from benchmarks.solvers import US, Peer
from benchmarks.targets import asked_of
from benchmarks.tuning import shipped

Row = dict[str, Any]
_SMALL = 50_000  # nodes, below which the best of three runs counts
_LEAST_CAP, _MOST_CAP = 4.0, 100.0
_MARGIN = 1.1  # beyond what a target asks, at which a peer is stopped


def whole_command(case: Path, inspect: Callable[[Path], Row] = lambda _: {}) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "output")
        return metered([sys.executable, "-m", "fem_epi", "run", case, "-o", output]) | inspect(output)


def best_of(rows: list[Row]) -> Row:
    finished = [row for row in rows if not row.get("capped")] or rows
    command = min(row["command"] for row in finished)
    return min(finished, key=lambda row: row.get("stepping", 0)) | {"command": command}


def our_row(problem: Problem) -> Row:
    """Stepping comes first, and so leaves the caches warm. The error is that of the files written."""

    def accuracy(output: Path) -> Row:
        state = as_exported(problem, fem_epi.load_result(output).final)
        return {"error": error(problem, "limited", state), "nodes": state.shape[1]}

    def once() -> Row:
        return own_process("ours", problem.case) | whole_command(problem.case, accuracy)

    rows = [once()]
    if problem.nodes < _SMALL:
        rows += [once(), once()]
    return {"solver": US, "settings": {}, **best_of(rows)}


def cap_for(problem: Problem, peer: Peer, ours: Row | None) -> Cap:
    """A peer is stopped once it is well behind. RKC is the one to beat, so it may finish."""
    if not ours or "stepping" not in ours or peer.name == "rkc":
        return Cap(_MOST_CAP)
    asked = asked_of(problem.name, peer.name)
    seconds = _MARGIN * max(ours["command"], asked.get("stepping", 1) * ours["stepping"])
    # py-pde compiles for a minute or so in every run: we only wait where a target needs its stepping.
    from_start = peer.on_grid and set(asked) == {"command"}
    return Cap(math.ceil(min(max(seconds, _LEAST_CAP), _MOST_CAP)), from_start=from_start)


def peer_row(problem: Problem, peer: Peer, cap: Cap) -> Row:
    """The last repeat on a small problem is on one core, which may be the quicker."""
    row: Row = {"solver": peer.name, "settings": shipped(problem, peer)}
    if not peer.available:
        return row | {"absent": "not installed"}
    if not peer.can_solve(problem):
        return row | {"absent": "needs a box and plain diffusion"}

    def once(cores: int) -> Row:
        measured, state = peer.solve(problem, row["settings"], cap, cores)
        kind = "grid" if peer.on_grid else "plain"
        return measured if state is None else measured | {"error": error(problem, kind, state)}

    if not peer.on_grid:  # fills its caches, and stops at the first step; py-pde has none
        twin = problem if problem.nodes < _SMALL else Problem(f"{problem.family}-4k")
        peer.solve(twin, row["settings"], Cap(1e-3))
    rows = [once(CORES)]
    if problem.nodes < _SMALL and not rows[0].get("capped"):
        rows += [once(CORES), once(1)]
    return row | best_of(rows)


def calls() -> Row:
    return own_process("calls", Path())["pairs"]


def million() -> Row:
    whole_command(Problem("front-25k").case)  # warms the kernels
    measured = whole_command(Problem(MILLION).case)
    return {"million": {"ours": measured["memory"] / 1e9, "command": measured["command"]}}


EXTRAS: dict[str, Callable[[], Row]] = {"commands": lambda: commands() | calls(), "million": million}
