"""Each solver's work-precision curve on a problem: its stepping time against the error that it achieves."""

import math
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

from benchmarks.peers.job import Settings
from benchmarks.peers.kinetics import KINETICS
from benchmarks.problems import MILLION, Problem
from benchmarks.processes import CORES, Cap, metered, stepped
from benchmarks.references import ACCURACY, as_exported, error
from benchmarks.solvers import Peer
from benchmarks.tuning import shipped

Row = dict[str, Any]
ERRORS = (ACCURACY, ACCURACY / 10)  # at which the solvers are compared
DEFAULT = 1e-3  # our tolerance
_LOOSER, _TIGHTER = (1e-2, 1e-1), (1e-4, 1e-5)
_TIGHTENING = {"rtol": 1 / 15, "steps": 3.5, "least steps": 2}  # each cuts the error at least tenfold
_MOST_POINTS = 3  # of a peer
_SMALL = 50_000  # nodes, below which a peer runs on one core too
_LEAST_CAP, _MOST_CAP = 3.0, 100.0
_PATIENCE = 1.5  # times our slowest point, at which a peer is stopped


def whole_command(case: Path, cache: Path | None = None) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        return metered(
            [sys.executable, "-m", "fem_epi", "run", case, "-o", Path(scratch, "out")], cache=cache
        )


def our_curve(problem: Problem) -> Row:
    """From our default, looser and tighter until the errors span `ERRORS`. The command runs on defaults."""

    def point(tolerance: float) -> Row:
        settings = {"tolerance": tolerance}
        measured, state = stepped([sys.executable, "-m", "benchmarks.ours"], problem.case, settings, Cap())
        assert state is not None
        return measured | {
            "settings": settings,
            "error": error(problem, "limited", as_exported(problem, state)),
        }

    points = [point(DEFAULT) | {"default": True}]
    for tolerance in _LOOSER:
        if max(each["error"] for each in points) < max(ERRORS):
            points.append(point(tolerance))
    for tolerance in _TIGHTER:
        if min(each["error"] for each in points) > min(ERRORS):
            points.append(point(tolerance))
    return {"points": points, **whole_command(problem.case)}


def cap_for(ours: Row) -> float:
    """The seconds of stepping after which a peer is behind at every error."""
    slowest = max((point["stepping"] for point in ours.get("points", ())), default=math.inf)
    return min(max(_PATIENCE * slowest, _LEAST_CAP), _MOST_CAP)


def peer_curve(problem: Problem, peer: Peer, cap: float) -> Row:
    """From its tuned settings, tighter until it meets all `ERRORS` or is stopped."""
    if not peer.available:
        return {"absent": "not installed"}
    if not peer.can_solve(problem):
        return {"absent": "no grid fits"}
    settings = shipped(problem, peer)
    if not peer.on_grid:  # fills its caches, and stops at the first step; py-pde has none
        peer.solve(
            problem if problem.nodes < _SMALL else Problem(f"{problem.family}-4k"), settings, Cap(1e-3)
        )

    def point(settings: Settings, cores: int) -> Row:
        measured, state = peer.solve(problem, settings, Cap(cap), cores)
        found = {} if state is None else {"error": error(problem, "grid" if peer.on_grid else "plain", state)}
        return measured | found | {"settings": settings, "cores": cores}

    first = point(settings, CORES)
    if problem.nodes < _SMALL and "error" in first:
        first = min(first, point(settings, 1), key=lambda each: each["stepping"])
    points, ladder = [first | {"default": True}], peer.ladder(settings)
    while points[-1].get("error", 0) > min(ERRORS) and len(points) < _MOST_POINTS:
        settings = settings | {ladder: _tightened(ladder, settings[ladder], points[-1], problem)}
        points.append(point(settings, first["cores"]))
    return {"points": points, "command": first["command"], "capped": "error" not in first}


def _tightened(ladder: str, rung: float, last: Row, problem: Problem) -> float:
    if ladder == "least steps":  # stability may have asked for more
        rung = max(rung, last.get("steps", 0) / len(KINETICS[problem.family][1]))
    return rung * _TIGHTENING[ladder] if ladder == "rtol" else round(rung * _TIGHTENING[ladder])


def seconds_at(row: Row, wanted: float) -> tuple[float, bool] | None:
    """A solver's stepping time at an error, and whether that is only a lower bound; None without points.

    Between two points it is interpolated in the logarithms. A curve is never extended.
    """
    points = row.get("points", ())
    curve = sorted((point["error"], point["stepping"]) for point in points if "error" in point)
    found = [seconds for achieved, seconds in curve if achieved <= wanted]
    for (fine, slow), (coarse, quick) in pairwise(curve):
        if 0 < fine <= wanted < coarse:
            found.append(slow * (quick / slow) ** (math.log(wanted / fine) / math.log(coarse / fine)))
    if found:
        return min(found), False
    if not points:
        return None
    stopped = [point["stepping"] for point in points if "error" not in point]
    if stopped and curve:  # it would have passed the wanted error before it stopped, for all that we know
        return max(seconds for _, seconds in curve), True
    return max(point["stepping"] for point in points), True


def million() -> Row:
    whole_command(Problem("front-25k").case)  # warms the kernels
    measured = whole_command(Problem(MILLION).case)
    return {"million": {"ours": measured["memory"] / 1e9}}
