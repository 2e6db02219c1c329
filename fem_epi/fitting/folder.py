"""The files of a fit's folder, but for its page and picture."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.fitting import futures
from fem_epi.fitting.result import Fit
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.study_folder import StudyFolder, case_text, csv_file, moved
from fem_epi.strict_json import dumps

PAGE, PICTURE = "fit.html", "fit.png"
_TABLES = ("parameters.csv", "fitted.csv", "draws.csv", "backtest.csv")
FIT_FOLDER = StudyFolder("fit", "fit", ("case.toml", "fit.json", *_TABLES, futures.NAME, PAGE, PICTURE))


def stored_files(fit: Fit, folder: Path) -> dict[str, bytes]:
    """Returns the contents of each file, by name."""
    heading = f"Written by `fem-epi fit`, with the fitted values. {fit.summary['headline']}"
    files = {
        "case.toml": case_text(moved(fit.case.document, fit.case.folder, folder), heading),
        "fit.json": f"{dumps(fit.summary)}\n".encode(),
        "parameters.csv": _parameters(fit),
        "fitted.csv": _fitted(fit),
    }
    if fit.draws is not None and fit.weights is not None:
        columns = [*fit.draws.values(), fit.weights]
        files["draws.csv"] = csv_file([*fit.draws, "(weight)"], zip(*columns, strict=True))
    if fit.backtest is not None:
        files["backtest.csv"] = _backtest(fit)
    if (ahead := fit.futures) is not None:
        entries, fitted = moved([ahead.entries, ahead.fitted], fit.case.folder, folder)
        files[futures.NAME] = replace(ahead, entries=entries, fitted=fitted).stored()
    return files


def _parameters(fit: Fit) -> bytes:
    summary = fit.summary
    remarks = dict.fromkeys(summary["undetermined"], "undetermined") | dict.fromkeys(
        summary["on_bound"], "on a bound"
    )
    entries = [(name, entry, remarks.get(name)) for name, entry in summary["parameters"].items()]
    entries += [(name, entry, "of the noise") for name, entry in summary["noise"].items()]
    entries += [("R0", summary["R0"], "derived")] if summary["R0"] else []
    rows = (
        [name, entry["value"], entry["error"], *entry["interval"], remark] for name, entry, remark in entries
    )
    return csv_file(["name", "value", "error", "low", "high", "remark"], rows)


def _fitted(fit: Fit) -> bytes:
    curves, bands = fit.curves, fit.curves.bands
    part = ["fit" if fitted else "forecast" for fitted in curves.fitted]
    values = {"observed": curves.rows.value, "fitted": bands.middle, "low": bands.low, "high": bands.high}
    more: dict[str, Any] = {"residual": curves.residuals, "part": part}
    if (rows := curves.rows).ranged.any():  # a suppressed count has no value, but a range
        values["observed"] = np.where(rows.ranged, np.nan, rows.value)
        more |= {"observed_low": rows.low, "observed_high": rows.high}
    return _of_rows(fit, rows, values | more)


def _backtest(fit: Fit) -> bytes:
    assert fit.backtest is not None
    rows, forecasts = fit.backtest
    names = (
        "origin",
        "ahead",
        "observed",
        "model",
        "low",
        "high",
        "last_again",
        "trend",
        "wis",
        "wis_last_again",
    )
    columns = {name: [getattr(each, name) for each in forecasts] for name in names}
    return _of_rows(fit, rows[[each.row for each in forecasts]], columns)


def _of_rows(fit: Fit, rows: Rows, values: Mapping[str, Any]) -> bytes:
    calendar = fit.case.require_time().calendar
    columns = {
        "series": [rows.all_series[index].name for index in rows.series],
        "region": list(map(fit.curves.place, rows.region)),
        "from": rows.begin,
        "t": rows.end,
        **values,
        **({"date": calendar.texts(rows.end)} if calendar.start else {}),
    }
    return csv_file(list(columns), zip(*columns.values(), strict=True))
