"""The results as Markdown."""

from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.measurements import ERRORS, seconds_at
from benchmarks.solvers import US
from benchmarks.targets import Results, extra_rows, verdicts


def markdown(results: Results) -> str:
    machine, problems = results["machine"], results["problems"]
    where = f"{machine['processor']}; cores: {machine['cores']}; load at the start: {machine['load']:.1f}"
    lines = [f"All from one run ({where}).", ""]
    if problems:
        lines += [*_stepping(problems), "", *_commands(problems), ""]
    judged = [verdict for verdict in verdicts(results) if verdict.measured]
    lines += _table(
        ("Target", "Measured", ""), [(each.target, each.measured, each.status) for each in judged]
    )
    return "\n".join(
        [*lines, *(f"\n{name} FAILED: {text.splitlines()[-1]}" for name, text in failures(results))]
    )


def failures(results: Results) -> list[tuple[str, str]]:
    """The name and the message of each measurement that failed."""
    rows = extra_rows(results)
    for problem, entry in results["problems"].items():
        rows |= {f"{name} on {problem}": row for name, row in entry["solvers"].items()}
    return [(name, row["failed"]) for name, row in rows.items() if "failed" in row]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    for row in (header, ["---"] * len(header), *rows):
        yield f"| {' | '.join(row)} |"


def _peers(problems: dict[str, Any]) -> list[str]:
    """Those that ran on any problem."""
    ran = (name for entry in problems.values() for name, row in entry["solvers"].items() if "points" in row)
    return [name for name in dict.fromkeys(ran) if name != US]


def ratio(theirs: tuple[float, bool] | None, ours: tuple[float, bool] | None) -> str:
    """Of two times, each with whether it is only a lower bound. A loss is in bold."""
    if theirs is None or ours is None or ours[1]:
        return "–"
    value = theirs[0] / ours[0]
    return f"> {value:.2f}" if theirs[1] else f"**{value:.2f}**" if value < 1 else f"{value:.2f}"


def _stepping(problems: dict[str, Any]) -> Iterator[str]:
    rows, peers = [], _peers(problems)
    for name, entry in problems.items():
        for error in ERRORS:
            ours, *others = (seconds_at(entry["solvers"].get(each, {}), error) for each in (US, *peers))
            seconds = "–" if ours is None else f"{'> ' * ours[1]}{ours[0]:.2f}"
            rows.append((name, f"{error:g}", seconds, *(ratio(other, ours) for other in others)))
    yield from _table(("Stepping", "At an error of", f"{US}, s", *peers), rows)


def _commands(problems: dict[str, Any]) -> Iterator[str]:
    rows, peers = [], _peers(problems)
    for name, entry in problems.items():
        ours, *others = (entry["solvers"].get(each, {}) for each in (US, *peers))
        if "command" in ours:
            own = f"{ours['points'][0]['error']:.0e}", f"{ours['command']:.1f}", f"{ours['memory'] / 1e6:.0f}"
            times = [(row["command"], row["capped"]) if "command" in row else None for row in others]
            rows.append((name, *own, *(ratio(time, (ours["command"], False)) for time in times)))
    yield from _table(("Whole command", "Our error", f"{US}, s", "MB", *peers), rows)
