"""The results as Markdown."""

from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.references import ACCURACY
from benchmarks.solvers import US
from benchmarks.targets import Results, extra_rows, timed_rows, verdicts

_COLUMNS = (
    "solver", "stepping (s)", "ratio to us", "command (s)", "error", "memory (MB)", "threads (busy)",
    "settings",
)  # fmt: skip
_METHOD = """\
- Stepping includes the set-up of preconditioners, but not assembly or compiling. `>` marks a run that was
  stopped once it was well behind. Each solver first runs untimed, to fill its caches. Below 50,000 nodes each
  runs three times and the least times count; a peer's third run is on one core.
- Our command reads the case, assembles and writes every output. A peer's is handed the matrices and their
  spectral radius (DOLFINx the mesh) and saves only its last state. py-pde's includes compiling, which it
  cannot cache.
- Peers' steps and tolerances are tuned to each problem against its reference. We run on defaults.
- Peers run with glibc's allocator set to keep freed memory, which speeds them up. We run without that.
- Error is the largest relative L2 error of a compartment at the end, against a tight solution of the
  solver's own discrete problem. On the larger meshes that solution is RK4's own, whose error then shows as 0;
  the line under each table holds it against ours.
- Busy threads are CPU time over wall time. DOLFINx's threads are MPI ranks."""


def markdown(results: Results) -> str:
    machine = results["machine"]
    lines = [
        f"{machine['processor']}, {machine['cores']} cores; load {machine['load']:.1f} at the start.",
        "",
    ]
    for name in results["problems"]:
        lines += [*_problem(results, name), ""]
    if results["problems"]:
        lines += [_METHOD, ""]
    rows = [(verdict.target, verdict.measured, verdict.status) for verdict in verdicts(results)]
    lines += ["## Targets", "", *_table(("target", "measured", "status"), rows)]
    failed = {name: row["failed"] for name, row in extra_rows(results).items() if "failed" in row}
    return "\n".join([*lines, *(f"\n{name} FAILED: {_last_line(text)}" for name, text in failed.items())])


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    for row in (header, ["---"] * len(header), *rows):
        yield f"| {' | '.join(row)} |"


def _problem(results: Results, name: str) -> Iterator[str]:
    entry, ours = results["problems"][name], timed_rows(results, name).get(US)
    yield f"## {name}: {entry['nodes']:,} nodes\n"
    yield from _table(_COLUMNS, [cells(row, ours) for row in entry["solvers"].values()])
    yield (
        f"\nA peer's tight solution of our problem differs from our own by {entry['cross_check']:.1e}; "
        f"without the limiter, by {entry['limiter_gap']:.1e}."
    )


def _last_line(text: str) -> str:
    return text.splitlines()[-1].replace("|", "/")


def cells(row: dict[str, Any], ours: dict[str, Any] | None = None) -> list[str]:
    if row.get("capped") and "stepping" not in row:
        return [row["solver"], "", "", f"> {row['command']:.3g}", "", "", "", "stopped while compiling"]
    if "stepping" not in row:
        return [row["solver"], *[""] * 6, row.get("absent") or f"FAILED: {_last_line(row['failed'])}"]
    bound = "> " if row.get("capped") else ""
    ratio = f"{bound}{row['stepping'] / ours['stepping']:.2f}" if ours else ""
    times = [f"{bound}{row['stepping']:.3g}", ratio, f"{bound}{row['command']:.3g}"]
    settings = ", ".join(f"{name} {value}" for name, value in row["settings"].items()) or "defaults"
    if bound:
        return [row["solver"], *times, "", "", "", settings]
    error = f"{row['error']:.1e}" + (" **too large**" if row["error"] > ACCURACY else "")
    threads = f"{row['threads']} ({row['stepping_cpu'] / row['stepping']:.1f})"
    steps = f"; {row['steps']} steps" if row.get("steps") else ""
    return [row["solver"], *times, error, f"{row['memory'] / 1e6:.0f}", threads, settings + steps]
