"""Our targets, judged on the results of one run. What was not measured is never called met."""

from dataclasses import dataclass
from typing import Any

from benchmarks.problems import DEMO, Problem
from benchmarks.references import ACCURACY, AGREEMENT
from benchmarks.solvers import PEERS, US

Results = dict[str, Any]
_LIBRARIES, _ALL = ("dolfinx", "py-pde", "cvode"), tuple(PEERS)


@dataclass(frozen=True)
class Race:
    """Each of `peers` that can solve `problem` takes at least `least` times our `measure`."""

    problem: str
    measure: str
    peers: tuple[str, ...]
    least: float
    wording: str


RACES = (
    Race("front-25k", "command", _ALL, 1, "whole command ahead of every peer"),
    Race(DEMO, "command", _ALL, 1, "whole command ahead of every peer"),
    Race("stiff-25k", "command", _ALL, 1 / 1.5, "whole command within 1.5× of every peer"),
    Race("stiff-25k", "stepping", ("rkc",), 1, "stepping level with RKC"),
    Race("front-250k", "stepping", _LIBRARIES, 5, "stepping 5× as fast as DOLFINx, py-pde and CVODE"),
    Race("stiff-250k", "stepping", _LIBRARIES, 5, "stepping 5× as fast as DOLFINx, py-pde and CVODE"),
    Race("front-250k", "stepping", ("rkc",), 3, "stepping 3× as fast as RKC"),
    Race("stiff-250k", "stepping", ("rkc",), 3, "stepping 3× as fast as RKC"),
    Race("cube-100k", "stepping", _ALL, 1, "stepping ahead of every peer"),
    Race("cube-100k", "command", _ALL, 1, "whole command ahead of every peer"),
)
# For each measurement of the extras: its most, as a ratio to its yardstick if it has one, and the wording.
LIMITS = {
    "starter": (1.8, "`run` on the starter case: {}× importing scipy.sparse.linalg, SymPy and scikit-fem"),
    "first run": (2, "The demo with an empty cache: {}× its warm run"),
    "new compartments": (2, "The demo's first run with a fifth compartment: {}× its warm run"),
    "eigen": (0.8, "`eigen` on the demo, 20 modes: {}× the demo's warm run"),
    "stability": (1, "`stability` on the demo: {}× its warm run"),
    "report": (2, "`report` on the demo: {}× its warm run"),
    "spatial stability": (3, "`stability` with spatial rates on Lombardy: {}× the demo's warm run"),
    "output": (150, "The demo's output: {} MB"),
    "well mixed": (1, "A warm well-mixed `simulate`: {}× LSODA's time at equal error"),
    "switch": (1.5, "A warm `simulate` just under and just over the switch to compiled kernels: {}× apart"),
    "million": (3, "A million nodes with three compartments: {} GB"),
}


@dataclass(frozen=True)
class Verdict:
    target: str
    measured: str = ""
    status: str = "not measured"


def _judged(target: str, measured: str, met: bool) -> Verdict:
    return Verdict(target, measured, "met" if met else "missed")


def asked_of(problem: str, peer: str) -> dict[str, float]:
    """How many times our time the targets ask this peer to take, by measure."""
    return {race.measure: race.least for race in RACES if race.problem == problem and peer in race.peers}


def timed_rows(results: Results, problem: str, measure: str = "stepping") -> dict[str, dict[str, Any]]:
    rows = results["problems"].get(problem, {}).get("solvers", {})
    return {name: row for name, row in rows.items() if measure in row}


def extra_rows(results: Results) -> dict[str, dict[str, Any]]:
    """The measurements of all extras, by name. An extra that failed as a whole is one of them."""
    return {
        name: row
        for extra, rows in results["extras"].items()
        for name, row in ({extra: rows} if "failed" in rows else rows).items()
    }


def verdicts(results: Results) -> list[Verdict]:
    extras = extra_rows(results)
    return [
        _accuracy(results),
        *(_race(results, race) for race in RACES),
        *(_limit(name, extras.get(name, {})) for name in LIMITS),
    ]


def _accuracy(results: Results) -> Verdict:
    target = f"Our error is at most {ACCURACY:g} on each problem run"
    rows = [entry["solvers"][US] for entry in results["problems"].values() if US in entry["solvers"]]
    if not rows:
        return Verdict(target)
    worst = max(row.get("error", float("inf")) for row in rows)
    if doubtful := [name for name, entry in results["problems"].items() if entry["cross_check"] > AGREEMENT]:
        return Verdict(
            target, f"{worst:.1e}, but no peer confirms the reference of {', '.join(doubtful)}", "open"
        )
    return _judged(target, f"{worst:.1e} at worst", worst <= ACCURACY)


def _race(results: Results, race: Race) -> Verdict:
    """A peer that was stopped or inaccurate can lose, since finishing well would take longer, but not win."""
    target, rows = f"{race.problem}: {race.wording}", timed_rows(results, race.problem, race.measure)
    peers = [name for name in race.peers if PEERS[name].can_solve(Problem(race.problem))]
    if US not in rows or not rows.keys() & peers:
        return Verdict(target)
    ratios = {name: rows[name][race.measure] / rows[US][race.measure] for name in peers if name in rows}
    ahead = [name for name in ratios if ratios[name] < race.least]
    winners = [name for name in ahead if rows[name].get("error", float("inf")) <= ACCURACY]
    fastest = min(winners or ratios, key=ratios.__getitem__)
    measured = f"{fastest} takes {'> ' * rows[fastest].get('capped', False)}{ratios[fastest]:.2f}× our time"
    if winners:
        return _judged(target, measured, False)
    if ahead:
        return Verdict(target, f"{measured}, but was stopped or inaccurate", "open")
    if missing := [name for name in peers if name not in rows]:
        return Verdict(target, f"{measured}; without {', '.join(missing)}", "open")
    if rows[US]["error"] > ACCURACY:
        return Verdict(target, f"{measured}, but our error is too large", "open")
    return _judged(target, measured, True)


def _limit(name: str, row: dict[str, Any]) -> Verdict:
    most, wording = LIMITS[name]
    target = wording.format(f"at most {most:g}")
    if "ours" not in row:
        return Verdict(target)
    if "yardstick" not in row:
        took = f", in {row['command']:.0f} s" if "command" in row else ""
        return _judged(target, f"{row['ours']:.3g}{took}", row["ours"] <= most)
    ratio = row["ours"] / row["yardstick"]
    if name == "switch":  # a jump either way
        ratio = max(ratio, 1 / ratio)
    measured = f"{ratio:.2f}×: {row['ours']:.3g} s against {row['yardstick']:.3g} s"
    if row.get("cut short"):
        return _judged(target, f"{measured}, with its search cut short", False)
    return _judged(target, measured, ratio <= most)
