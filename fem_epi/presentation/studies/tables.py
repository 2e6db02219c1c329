"""The tables of the studies, for the terminal and the page."""

from collections.abc import Mapping
from typing import Any

from fem_epi.studies.control.optimum import BEFORE, OPTIMUM, SHARED
from fem_epi.studies.scenarios import BASELINE
from fem_epi.studies.sensitivity import MEASURES
from fem_epi.studies.wording import number, span

Table = tuple[list[str], list[list[str]]]
SCHEDULES = {OPTIMUM: "optimum", BEFORE: "before", SHARED: "by population"}
TITLES = {"prcc": "PRCC", "first": "first-order", "total": "total"}


def outcome_table(summary: Mapping[str, Any]) -> Table:
    """Returns a row for each outcome of each scenario."""
    scenarios = summary["scenarios"]
    outcomes = dict.fromkeys(name for each in scenarios.values() for name in each)
    rows = [
        [outcome, name, *_cells(each[outcome], name, summary)]
        for outcome in outcomes
        for name, each in scenarios.items()
        if outcome in each
    ]
    return ["outcome", "scenario", *_header(summary)], rows


def part_table(summary: Mapping[str, Any], key: str, outcome: str) -> Table:
    """Returns one outcome in each of the "regions" or "groups"."""
    parts = dict.fromkeys(part for each in summary[key].values() for part in each)
    rows = [
        [part, name, *_cells(each[part][outcome], name, summary)]
        for part in parts
        for name, each in summary[key].items()
        if outcome in each.get(part, ())
    ]
    return ["district" if key == "regions" else "group", "scenario", *_header(summary)], rows


def _header(summary: Mapping[str, Any]) -> list[str]:
    return [
        cell for name in ("value", "change") for cell in [name, "95% interval"][: 1 + bool(summary["draws"])]
    ]


def _cells(entry: Mapping[str, Any], scenario: str, summary: Mapping[str, Any]) -> list[str]:
    own = [number(entry["value"], 4), span(entry["interval"], digits=4)]
    change = [
        "+" * ((entry["change"] or 0) > 0) + number(entry["change"], 4),
        span(entry["change_interval"], digits=4),
    ]
    cells = own + (["", ""] if scenario == BASELINE else change)
    return cells if summary["draws"] else cells[::2]


def drawn_from(summary: Mapping[str, Any]) -> str:
    """Says where a comparison's intervals come from."""
    if not summary["draws"]:
        return "These are single runs. For intervals, add an [uncertain] table, or compare a fit's folder."
    sources = " and ".join(
        {"fit": "the fit", "uncertain": "[uncertain]"}[each] for each in summary["drawn_from"]
    )
    return (
        f"Values are at the case's own parameters. The intervals come from {summary['draws']:,} draws from "
        f"{sources}, the same in every scenario."
    )


def index_table(summary: Mapping[str, Any]) -> Table:
    """Returns a row for each outcome and parameter, the weightiest parameter first."""
    entries = [(outcome, *pair) for outcome, own in summary["outcomes"].items() for pair in _ranked(own)]
    keys = [key for key in MEASURES if any(entry[key] is not None for *_, entry in entries)]
    rows = [[outcome, name, *(_index(entry, key) for key in keys)] for outcome, name, entry in entries]
    return ["outcome", "parameter", *(TITLES[key] for key in keys)], rows


def _ranked(entries: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return sorted(entries.items(), key=lambda pair: (-(pair[1]["total"] or 0), -abs(pair[1]["prcc"] or 0)))


def _index(entry: Mapping[str, Any], key: str) -> str:
    if entry[key] is None:
        return "-"
    error = entry[f"{key}_error"]
    return f"{round(entry[key], 3) + 0.0:{'+' * (key == 'prcc')}.3f}" + (
        "" if error is None else f" ± {error:.3f}"
    )


def schedule_table(summary: Mapping[str, Any]) -> Table:
    """Returns the cost and each outcome of the optimum, and of the schedules beside it."""
    outcomes = summary["outcomes"]
    costs = [summary["cost" if name == OPTIMUM else f"cost_{name}"] for name in outcomes]
    rows = [[name, *(number(each[name], 4) for each in outcomes.values())] for name in outcomes[OPTIMUM]]
    return ["", *(SCHEDULES[name] for name in outcomes)], [
        ["cost", *(number(cost, 4) for cost in costs)],
        *rows,
    ]


def limit_table(summary: Mapping[str, Any]) -> Table:
    """Returns a row for each limit."""
    rows = [
        [name, number(entry["limit"], 4), number(entry["used"], 4), number(entry["price"])]
        for name, entry in summary["limits"].items()
    ]
    return ["limit", "at most", "used", "price"], rows


def prices(summary: Mapping[str, Any]) -> list[str]:
    """Says what a little more of each limit would buy. Away from an optimum, a price means nothing."""
    return [
        f"A slightly higher limit on {name} would lower the cost by {number(entry['price'])} a unit."
        if entry["price"]
        else f"The limit on {name} does not bind, so more would buy nothing."
        for name, entry in summary["limits"].items()
        if summary["converged"]
    ]


def searched(summary: Mapping[str, Any]) -> str:
    """Says how the optimum was sought."""
    starts = "one start" if summary["starts"] == 1 else f"{summary['starts']} starts"
    gradients = "the adjoint" if summary["gradients"] == "adjoint" else "differences"
    return f"{summary['values']:,} values were chosen from {starts}, with gradients by {gradients}."
