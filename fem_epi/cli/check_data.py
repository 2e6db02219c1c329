"""What `check` tells of a fit's data: the first and the last period of each series, to show a shift."""

from typing import Any

import numpy as np

from fem_epi.case.case import Case
from fem_epi.case.domain import as_path
from fem_epi.cli.common import print_table
from fem_epi.errors import InputError
from fem_epi.fitting.data import read_data
from fem_epi.fitting.rows import WHOLE, Rows
from fem_epi.fitting.settings import read_settings
from fem_epi.tables.dates import Calendar
from fem_epi.toml_tables import as_table
from fem_epi.words import typeset


def data_facts(case: Case) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns an entry for each fitted series, and the warnings. Only `fit` needs [fit] to be sound."""
    try:
        return _facts(case)
    except InputError as error:
        return [], [f"`fit` will refuse this case: {error}"]


def _facts(case: Case) -> tuple[list[dict[str, Any]], list[str]]:
    settings = read_settings(case)
    for entry in (as_table(entry, "fit.data") for entry in settings.data):
        if "table" in entry and not (path := as_path(entry["table"], "fit.data.table", case.folder)).exists():
            return [], [f"fit.data: {path} does not exist, so the data are not checked. `fit` needs it."]
    rows, notes = read_data(case, settings)
    fitted, calendar = rows[rows.seen_by(settings.until)], case.require_time().calendar
    facts = []
    for index, series in enumerate(rows.all_series):
        if not len(own := fitted[fitted.series == index]):
            notes.append(f"fit.data: '{series.name}' has no row up to fit.until, so it is not fitted.")
            continue
        facts.append(
            {
                "series": series.name,
                "rows": len(own),
                "regions": len(set(own.region.tolist()) - {WHOLE}),
                "sum": float(own.value.sum()) if series.adds_up else None,
                "first": _period(own, own.end.min(), series.adds_up, calendar),
                "last": _period(own, own.end.max(), series.adds_up, calendar),
            }
        )
    return facts, notes


def _period(rows: Rows, end: float, adds_up: bool, calendar: Calendar) -> dict[str, Any]:
    """The rows that end at `end` and begin as most of them do, summed over their regions."""
    rows = rows[rows.end == end]
    begins, counts = np.unique(np.nan_to_num(rows.begin), return_counts=True)
    rows = rows[np.nan_to_num(rows.begin) == begins[counts.argmax()]]
    times = [float(begins[counts.argmax()])] * adds_up + [float(end)]
    return {
        "from": times[0] if adds_up else None,
        "t": times[-1],
        "dates": calendar.texts(times) if calendar.start else None,
        "value": float(rows.value.sum()),
        "range": [float(rows.low.sum()), float(rows.high.sum())],
        "regions": int(np.sum(rows.region != WHOLE)),
    }


def print_data(facts: list[dict[str, Any]]) -> None:
    lines = []
    for series in facts:
        for which in ("first", "last"):
            period = series[which]
            times = [f"t = {t:g}" for t in (period["from"], period["t"]) if t is not None]
            value = " to ".join(dict.fromkeys(typeset(end, 7) for end in period["range"]))
            places = f" in {period['regions']:,} region(s)" * bool(period["regions"])
            lines.append([series["series"], which, " to ".join(period["dates"] or times), value + places])
        total = "" if series["sum"] is None else typeset(series["sum"], 7)
        lines.append([series["series"], "all", f"{series['rows']:,} fitted rows", total])
    if lines:
        dated = facts[0]["first"]["dates"]
        print("Data to fit" + (", where a date stands for the midnight that begins it:" if dated else ":"))
        print_table(["series", "period", "time", "value"], lines)
