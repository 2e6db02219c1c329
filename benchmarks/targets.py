"""Our targets, judged on the results of one run. What was not measured is never called met."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from benchmarks.references import ACCURACY, AGREEMENT
from benchmarks.solvers import PEERS, US

Results = dict[str, Any]
# CVODE is not a rival product but the library we chose not to step with, so it is judged apart.
RIVALS = [name for name in PEERS if name not in ("cvode", "rk4")]
_SPEED_UPS = {"front-250k": 5, "stiff-250k": 5, "front-25k": 1, "stiff-25k": 1}


@dataclass(frozen=True)
class Verdict:
    target: str
    measured: str = ""
    status: str = "not measured"


def _judged(target: str, measured: str, met: bool) -> Verdict:
    return Verdict(target, measured, "met" if met else "missed")


def timed_rows(results: Results, problem: str) -> dict[str, dict[str, Any]]:
    rows = results["problems"].get(problem, {}).get("solvers", {})
    return {name: row for name, row in rows.items() if "stepping" in row}


def verdicts(results: Results) -> list[Verdict]:
    return [
        _accuracy(results),
        *(_speed_up(results, problem, least) for problem, least in _SPEED_UPS.items()),
        *(verdict for family in ("front", "stiff") for verdict in _scaling(results, family)),
        *_extras({name: row for name, row in results["extras"].items() if "failed" not in row}),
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


def _speed_up(results: Results, problem: str, least: float) -> Verdict:
    """A peer that missed the accuracy still counts, since meeting it would only make it slower."""
    target = f"{problem}: at least {least}× as fast as the fastest peer"
    rows = timed_rows(results, problem)
    ran = [name for name in RIVALS if name in rows]
    if US not in rows or not ran:
        return Verdict(target)
    fastest = min(ran, key=lambda name: rows[name]["stepping"])
    ratio, bound = rows[fastest]["stepping"] / rows[US]["stepping"], rows[fastest].get("capped", False)
    measured = f"{'> ' * bound}{ratio:.2f}× {fastest}"
    if ratio >= least and len(ran) < len(RIVALS):
        return Verdict(target, f"{measured}; without {', '.join(n for n in RIVALS if n not in ran)}", "open")
    if ratio < least and (bound or rows[fastest]["error"] > ACCURACY):
        return Verdict(target, f"{measured}, which was capped or inaccurate", "open")
    return _judged(target, measured, ratio >= least)


def _scaling(results: Results, family: str) -> Iterator[Verdict]:
    small, large = (timed_rows(results, f"{family}-{size}").get(US) for size in ("25k", "250k"))
    for key, label, most in (("stepping", "stepping time", 15), ("memory", "peak memory", 11)):
        target = f"{family}: 10× the nodes costs at most {most}× the {label}"
        if not (small and large):
            yield Verdict(target)
            continue
        ratio = large[key] / small[key]
        measured = f"{ratio:.1f}× for {large['nodes'] / small['nodes']:.1f}× the nodes"
        if key == "stepping":
            measured += f"; whole command {large['command'] / small['command']:.1f}×"
        yield _judged(target, measured, ratio <= most)


def _extras(extras: Results) -> Iterator[Verdict]:
    target = "One million nodes with three compartments runs in 3 GB"
    if row := extras.get("million"):
        measured = f"{row['memory'] / 1e9:.2f} GB and {row['command']:.0f} s for {row['nodes']:,} nodes"
        yield _judged(target, measured, row["memory"] <= 3e9)
    else:
        yield Verdict(target)
    for kernel, label in (("residual", "right-hand side"), ("product", "Jacobian product")):
        yield _bandwidth(extras.get("bandwidth"), kernel, f"The {label} reaches half of the memory bandwidth")
    target, row = "A published 1D case takes under 3 s as a whole command", extras.get("published")
    yield _judged(target, f"{row['command']:.2f} s", row["command"] < 3) if row else Verdict(target)
    target = "Output takes under a fifth of the demo's time"
    if row := extras.get("output"):
        share = row["output"] / row["command"]
        yield _judged(target, f"{share:.0%}: {row['output']:.2f} of {row['command']:.2f} s", share < 0.2)
    else:
        yield Verdict(target)


def _bandwidth(row: Results | None, kernel: str, target: str) -> Verdict:
    if not row:
        return Verdict(target)
    ours, triad = (row["kernels"][k]["bytes"] / row["kernels"][k]["seconds"] / 1e9 for k in (kernel, "triad"))
    size = f"{row['kernels'][kernel]['bytes'] / 1e6:.0f} MB a call, {row['threads']} threads"
    return _judged(target, f"{ours / triad:.0%}: {ours:.1f} of {triad:.1f} GB/s; {size}", ours >= triad / 2)
