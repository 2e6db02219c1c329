"""Our targets, judged on the results of one run. What was not measured is never called met."""

from dataclasses import dataclass
from typing import Any

from benchmarks.measurements import ERRORS, seconds_at
from benchmarks.references import AGREEMENT
from benchmarks.solvers import US

Results = dict[str, Any]
RACES = ("cube-100k", "stiff-250k", "front-250k")  # where no peer should step faster at equal error
# For each measurement of the extras: its most, as a ratio to its yardstick if it has one, and the wording.
LIMITS = {
    "demo stepping": (1.15, "The demo's stepping, over the release's"),
    "first run": (2, "The demo with an empty cache, over its warm run"),
    "new compartments": (2, "The demo with a fifth compartment, first run over warm run"),
    "report": (2, "`report` on the demo, over its warm run"),
    "output": (150, "The demo's output, in MB"),
    "wide memory": (1, "64 compartments: a first run's memory, in GB"),
    "wide compiling": (1.5, "64 compartments: compiling, over that of four"),
    "wide step": (3, "64 compartments: a step's time for each unknown, over that of four"),
    "wide verdict": (1 / 3, "`stability` on a well-mixed SIRS of 16 groups, over the release's"),
    "starter": (1.8, "`run` on the starter case, over importing scipy.sparse.linalg, SymPy and scikit-fem"),
    "eigen": (0.8, "`eigen` on the demo, 20 modes, over its warm run"),
    "stability": (1, "`stability` on the demo, over its warm run"),
    "spatial stability": (3, "`stability` with spatial rates on Lombardy, over the demo's warm run"),
    "well mixed": (1, "A warm well-mixed `simulate`, over LSODA at equal error"),
    "switch": (1.5, "A warm `simulate` on one side of the switch to compiled kernels, over the other"),
    "million": (3, "A million nodes with three compartments, in GB"),
}


@dataclass(frozen=True)
class Verdict:
    target: str
    measured: str = ""
    status: str = "not measured"


def extra_rows(results: Results) -> dict[str, dict[str, Any]]:
    """The measurements of all extras, by name. An extra that failed as a whole is one of them."""
    return {
        name: row
        for extra, rows in results["extras"].items()
        for name, row in ({extra: rows} if "failed" in rows else rows).items()
    }


def verdicts(results: Results) -> list[Verdict]:
    extras = extra_rows(results)
    races = [_race(results, problem, error) for problem in RACES for error in ERRORS]
    return races + [_limit(name, extras.get(name, {})) for name in LIMITS]


def best_peer(solvers: dict[str, Any], error: float) -> tuple[str, float, bool] | None:
    """The quickest peer at an error, its time over ours, and whether that is only a lower bound."""
    times = {name: found for name, row in solvers.items() if (found := seconds_at(row, error))}
    if (ours := times.pop(US, None)) is None or ours[1] or not times:
        return None
    name = min(times, key=times.__getitem__)
    return name, times[name][0] / ours[0], times[name][1]


def _race(results: Results, problem: str, error: float) -> Verdict:
    target = f"{problem}: the best peer's stepping at an error of {error:g}, over ours: at least 1"
    entry = results["problems"].get(problem)
    if not entry or not (best := best_peer(entry["solvers"], error)):
        return Verdict(target)
    name, ratio, bound = best
    measured = f"{'> ' * bound}{ratio:.2f} ({name})"
    if entry["cross_check"] > AGREEMENT:
        return Verdict(target, f"{measured}, but no peer confirms our reference", "open")
    return Verdict(target, measured, "met" if ratio >= 1 else "open" if bound else "missed")


def _limit(name: str, row: dict[str, Any]) -> Verdict:
    most, wording = LIMITS[name]
    target = f"{wording}: at most {most:.3g}"
    if "ours" not in row:
        return Verdict(target)
    value = row["ours"] / row.get("yardstick", 1)
    if name == "switch":  # a jump either way
        value = max(value, 1 / value)
    measured = f"{value:.3g}"
    if "yardstick" in row:
        measured = f"{value:.2f}: {row['ours']:.3g} against {row['yardstick']:.3g} {row.get('unit', 's')}"
    if "release" in row:
        measured += f"; {row['ours'] / row['release']:.2f} of the release's {row['release']:.3g} s"
    if row.get("cut short"):
        return Verdict(target, f"{measured}, with its search cut short", "missed")
    return Verdict(target, measured, "met" if value <= most else "missed")
